#!/usr/bin/env bash
# Compiles standalone C for a Cortex-M4, and holds its frames to the stack that the header states.
#
#     scripts/check-cortex-m4.sh GMC ZIG
set -euo pipefail
gmc=${1:?name the gmc command} zig=${2:?name the zig command}
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
# A build that comes from the cache prints no figures.
export ZIG_GLOBAL_CACHE_DIR=$scratch/cache ZIG_LOCAL_CACHE_DIR=$scratch/cache

# Zig has no math.h for a bare board, so musl's headers stand in.
compile() {
    "$zig" cc -target thumb-linux-musleabihf -mcpu=cortex_m4+vfp4d16sp -fno-sanitize=all -std=c99 \
        -Wall -Wextra -Wdouble-promotion -pedantic -Werror "$@" -c "$scratch/step.c" -o "$scratch/step.o"
}

for case in "4 2 float32" "12 6 float32" "12 6 float64"; do
    read -r states sensors dtype <<<"$case"
    sed "s/^states = .*/states = $states/; s/^sensors = .*/sensors = $sensors/" \
        "$root/examples/kalman_filter.gmc" >"$scratch/step.gmc"
    "$gmc" emit "$scratch/step.gmc" --to c --standalone --name step --dtype "$dtype" \
        --out "$scratch" --force >/dev/null
    stated=$(sed -n 's/^#define step_STACK_BYTES (\([0-9]*\).*/\1/p' "$scratch/step.h")
    for level in -Os -O2; do
        # With no room allowed, the compiler gives the size of each frame.
        compile "$level" -Wframe-larger-than=0 -Wno-error=frame-larger-than 2>"$scratch/log" ||
            { cat "$scratch/log"; exit 1; }
        used=$(awk -F '[()]' '/warning: stack frame size/ { n += $2 } END { print n + 0 }' "$scratch/log")
        echo "Cortex-M4, order $states, $dtype, $level: $used of $stated bytes of stack"
        ((0 < used && used <= stated))
    done
done
