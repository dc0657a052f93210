PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
REV ?= HEAD

ENGINE := $(shell find gmc/engine -name '*.h' -o -name '*.cpp')
BUILD := pyproject.toml CMakeLists.txt $(ENGINE)

.PHONY: bench paper smoke applications small recurrences functions regress test test-slow test-all lint plans peers

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gmc needs Python 3.11 or later.")'
	$(PYTHON) -m venv $(VENV)
$(VENV)/.base: $(BUILD) | $(BIN)/python
	@echo "Installing gmc and compiling its engine, which takes a minute or two."
	CXX="$$(scripts/find-compiler.sh $(BIN)/python)" $(BIN)/python -m pip install --quiet -e .
	$(BIN)/gmc --version
	touch $@
# Each stamp stands for one extra. Naming it to pip would compile the engine again.
$(VENV)/.extra-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$*"], sep="\n")' > $@.txt
	$(BIN)/python -m pip install --quiet -r $@.txt
	mv $@.txt $@
TESTING := $(VENV)/.base $(VENV)/.extra-test $(VENV)/.extra-dask

bench: $(VENV)/.base
	$(BIN)/gmc-bench run configs/default.toml $(ARGS)

paper smoke applications: $(VENV)/.base
	$(BIN)/gmc-bench run configs/$@.toml $(ARGS)

small: $(VENV)/.base $(VENV)/.extra-peers
	$(BIN)/gmc-bench small $(ARGS)

recurrences: $(VENV)/.base $(VENV)/.extra-peers
	$(BIN)/gmc-bench run configs/$@.toml $(ARGS)

functions: $(VENV)/.base $(VENV)/.extra-packages
	$(BIN)/gmc-bench run configs/$@.toml $(ARGS)

regress: $(VENV)/.base
	$(BIN)/gmc-bench regress $(REV) $(ARGS)

plans: $(VENV)/.base
	$(BIN)/gmc-bench plans $(ARGS)

PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 8

test: $(TESTING)
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(TESTING)
	$(PYTEST) -m slow $(ARGS)

test-all: test test-slow

lint: $(TESTING) $(VENV)/.extra-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run --Werror $(ENGINE)

peers: $(VENV)/.base $(VENV)/.extra-peers
	scripts/install-peers.sh
	$(BIN)/gmc-bench peers
