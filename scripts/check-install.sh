#!/usr/bin/env bash
# Installs gmc as a user would, outside the checkout, and tries it: from a built wheel, and from
# this repository's last commit by its git URL.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --quiet --no-deps --wheel-dir wheels "$root"
cp "$root/examples/kalman_filter.gmc" .
printf 'processes = 1\nroofline_order = 64\n[chains]\ncount = 2\nmax_size = 100\n' > tiny.toml

for source in wheels/*.whl "git+file://$root"; do
    venv/bin/pip uninstall --quiet --yes gmc-linalg 2>/dev/null
    venv/bin/pip install --quiet "$source"
    venv/bin/gmc explain kalman_filter.gmc | grep Total
    venv/bin/gmc emit kalman_filter.gmc --to c | grep evaluate
    venv/bin/python - <<'PYTHON'
from importlib.resources import files

import numpy as np

import gmc

assert "site-packages" in gmc.__file__
assert files("gmc").joinpath("py.typed").is_file()
assert files("gmc_baselines").joinpath("drivers", "driver.h").is_file()
solve = gmc.jit(lambda A, b: np.linalg.inv(A) @ b, A="SPD")
np.testing.assert_allclose(solve(4 * np.eye(2), np.ones(2)), 0.25)
PYTHON
    venv/bin/gmc-bench run tiny.toml | grep "is fastest on"
    echo "Works when installed from $source"
done
