#!/usr/bin/env bash
# Installs the peers that Debian packages: Armadillo, Eigen, Octave, LAPACKE and Julia.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
    echo "This script needs Debian or Ubuntu. 'gmc-bench peers' says what to install." >&2
    exit 2
fi
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

packages=(g++ libarmadillo-dev libeigen3-dev liblapacke-dev libopenblas-dev octave debootstrap
    debian-archive-keyring)
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

# Debian 11 was the last release to package Julia. It is unpacked beside the system, and runs
# without a chroot. The host's libraries come first, because its loader needs its own libc.
if ! command -v julia >/dev/null; then
    root=/opt/gmc/julia
    libraries=lib/$(gcc -print-multiarch)
    if [ ! -x "$root/usr/bin/julia" ]; then
        as_root debootstrap --variant=minbase --include=julia bullseye "$root"
    fi
    # With a newer libunwind, this Julia crashes on the first exception.
    as_root mkdir -p "$root/preferred"
    as_root ln -sf "$root/usr/$libraries"/libunwind*.so.* "$root/preferred"
    as_root tee /usr/local/bin/julia >/dev/null <<EOF
#!/bin/sh
export LD_LIBRARY_PATH=$root/preferred:/usr/$libraries:$root/usr/$libraries:$root/usr/$libraries/julia:$root/$libraries
exec $root/usr/bin/julia "\$@"
EOF
    as_root chmod +x /usr/local/bin/julia
fi
julia --version
