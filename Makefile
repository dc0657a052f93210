PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
REV ?= HEAD

.PHONY: bench paper smoke applications regress test lint plans peers

# Each stamp stands for one set of extras in the environment.
$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gmc needs Python 3.11 or later.")'
	$(PYTHON) -m venv $(VENV)
$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@
$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[test,dask]'
	touch $@ $(VENV)/.base
$(VENV)/.lint: $(VENV)/.test
	$(BIN)/python -m pip install --quiet -e '.[lint]'
	touch $@
$(VENV)/.peers: $(VENV)/.base
	$(BIN)/python -m pip install --quiet -e '.[peers]'
	touch $@

bench: $(VENV)/.base
	$(BIN)/gmc-bench run configs/default.toml $(ARGS)

paper smoke applications: $(VENV)/.base
	$(BIN)/gmc-bench run configs/$@.toml $(ARGS)

regress: $(VENV)/.base
	$(BIN)/gmc-bench regress $(REV) $(ARGS)

plans: $(VENV)/.base
	$(BIN)/gmc-bench plans $(ARGS)

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 8 $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

peers: $(VENV)/.peers
	scripts/install-peers.sh
	$(BIN)/gmc-bench peers
