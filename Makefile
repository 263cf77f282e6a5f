PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-slow lint docs bench

demo: $(VENV)/.has-core
	$(BIN)/brant demo demo-output

test: $(VENV)/.has-test
	$(BIN)/pytest -m "not slow"

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -m slow

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-core
	$(BIN)/python docs/make_reference.py > docs/reference.md

bench: $(VENV)/.has-bench
	$(BIN)/python benchmarks/voxelwise.py $(CASES)

$(VENV)/.has-core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV); this takes a minute."
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: $(VENV)/.has-core
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
