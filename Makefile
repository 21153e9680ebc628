PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs notebooks benchmark-env clean

demo: .venv/has-base
	$(BIN)/python -m tests.readme

test: .venv/has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-docs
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
