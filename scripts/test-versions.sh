#!/usr/bin/env bash
# Runs the tests in a fresh environment for one Python, with the oldest or the newest NumPy and
# SciPy that pyproject.toml allows.
#
#     scripts/test-versions.sh python3.11 oldest [pytest options]
set -euo pipefail
cd "$(dirname "$0")/.."
python=${1:?name a Python}
age=${2:?say oldest or newest}
shift 2
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

pins=()
if [ "$age" = oldest ]; then
    mapfile -t pins < <(sed -nE 's/^ *"(numpy|scipy)>=([0-9.]+)",$/\1==\2/p' pyproject.toml)
fi
"$python" -m venv "$scratch"
"$scratch/bin/pip" install --quiet -e '.[test,dask]' "${pins[@]}"
"$scratch/bin/python" -c 'import sys, numpy, scipy; print(sys.version, numpy.__version__, scipy.__version__)'
"$scratch/bin/python" -m pytest -q -n auto --maxprocesses 8 "$@"
