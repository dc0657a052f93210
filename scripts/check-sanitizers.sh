#!/usr/bin/env bash
# Builds the engine with sanitizers, in a scratch folder, and runs its tests: AddressSanitizer and
# UBSan on each instruction set that this processor has, and ThreadSanitizer on the widest. Specialized
# code is built with the first two as well. It needs GCC, and an environment that `make test` has
# set up.
#
#     scripts/check-sanitizers.sh PYTHON [pytest options]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${1:?name the Python of the environment}
shift
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# An environment that has the packages but not the editable install, whose hook would win.
"$python" -m venv --without-pip "$scratch/venv"
packages=$("$python" -c 'import sysconfig; print(sysconfig.get_path("purelib"))')

build() {
    CXX=g++ GMC_REQUIRE_ENGINE=ON "$python" -m pip install --quiet --no-deps --target "$scratch/$1" \
        -C cmake.define.GMC_SANITIZE="$2" -C install.strip=false .
    grep -q "__$1" "$scratch/$1"/gmc/engine/_native*
}

# Python never frees all that it allocates, and its own allocator would hide small overruns.
# ThreadSanitizer cannot follow BLAS's threads, and needs addresses that are not randomized.
sanitized() {
    local library=$1
    shift
    setarch -R env \
        LD_PRELOAD="$(g++ -print-file-name="lib$library.so") $(g++ -print-file-name=libstdc++.so)" \
        ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc PYTHONSAFEPATH=1 \
        TSAN_OPTIONS="halt_on_error=1 die_after_fork=0 ignore_noninstrumented_modules=1" \
        GMC_REQUIRE=engine GMC_TEST_EXAMPLES="${GMC_TEST_EXAMPLES:-50}" \
        PYTHONPATH="$scratch/$library:$packages" "$scratch/venv/bin/python" "$@"
}
pytest=(-m pytest -q -n auto --maxprocesses 8 --capture=sys -p no:cacheprovider)
# For specialized code. The last two save compile time, and AddressSanitizer still sees every bad pointer.
checks="-fsanitize=address,undefined -fno-sanitize-recover=all"
checks+=" -fno-sanitize=null,pointer-overflow,object-size --param=asan-instrumentation-with-call-threshold=0"

build asan address,undefined
for set in $(sanitized asan -c 'import gmc; print(gmc.engine.native.INSTRUCTION_SETS)'); do
    echo "AddressSanitizer and UBSan, $set"
    GMC_ENGINE=$set sanitized asan "${pytest[@]}" tests/engine/test_{kernels,stacks,module,pivots,scan}.py "$@"
done
echo "AddressSanitizer and UBSan, structure and specialized code"
sanitized asan "${pytest[@]}" tests/structured tests/{planner,tracing}/test_structure.py tests/tracing/test_questions.py "$@"
CC="env -u LD_PRELOAD gcc $checks" sanitized asan "${pytest[@]}" tests/specializing/test_{results,accuracy}.py "$@"

build tsan thread
echo "ThreadSanitizer"
sanitized tsan "${pytest[@]}" tests/engine/test_threads.py "$@"
