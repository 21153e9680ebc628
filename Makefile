PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -n auto --maxprocesses 4
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-oldest test-newest lint docs notebooks benchmark-env clean

demo: .venv/has-base
	$(BIN)/python -m tests.readme

test: .venv/has-test
	$(ONE_THREAD) $(BIN)/python $(PYTEST)

OLDEST_PYTHON ?= python3.10
NEWEST_PYTHON ?= python3.13
LOWER_BOUNDS = $(shell sed -n '/^install_requires/,/^$$/s/>=/==/p' setup.cfg)

# Later releases of pyarrow do not work with the oldest NumPy and pandas.
test-oldest:
	$(OLDEST_PYTHON) -m venv build/oldest
	build/oldest/bin/python -m pip install -q -e ".[test]" $(LOWER_BOUNDS) "pyarrow<16"
	$(ONE_THREAD) build/oldest/bin/python $(PYTEST)

test-newest:
	$(NEWEST_PYTHON) -m venv build/newest
	build/newest/bin/python -m pip install -q --upgrade --upgrade-strategy eager -e ".[test]"
	$(ONE_THREAD) build/newest/bin/python $(PYTEST)

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
	$(ONE_THREAD) $(BIN)/python -m docs.outputs
	$(BIN)/python -m sphinx -W --keep-going -q -b html docs docs/_build/html

# Runs the notebooks into build/. To refresh their committed outputs: make notebooks INTO=notebooks
INTO ?= build/notebooks
notebooks: .venv/has-docs
	$(BIN)/python docs/run_notebooks.py $(INTO)

benchmark-env: .venv/has-benchmarks

clean:
	rm -rf .venv build docs/_build docs/_generated

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/has-%: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
