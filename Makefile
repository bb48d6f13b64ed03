PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-oldest paper benchmark

demo: .venv/.has-package
	$(BIN)/jaxnsfd basins mutualism --grid 1024 --out out/demo --force

test: .venv/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m "not slow"

test-all: test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder -m slow

# Each floor in pyproject.toml becomes the exact version.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '[a-z-]+>=[0-9.]+' pyproject.toml | grep -v hatchling | sed 's/>=/==/' | sort -u > .venv-oldest/floors.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/floors.txt --editable ".[test]"
	.venv-oldest/bin/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

paper: .venv/.has-package
	$(BIN)/python -m experiments.paper

benchmark: .venv/.has-benchmark
	$(BIN)/python -m experiments.benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

# pip leaves an editable package uncompiled, and where Python may not write bytecode each command would compile it anew.
.venv/.has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@$(BIN)/python -m compileall -q jaxnsfd
	@touch $@

.venv/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@$(BIN)/python -m compileall -q jaxnsfd
	@touch $@
