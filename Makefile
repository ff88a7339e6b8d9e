PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint experiments calibration benchmark

demo: $(VENV)/.demo  ## Solve a problem on a local cluster; leave a store and a plot in output/
	$(BIN)/bsde solve pipelines/problems/counterparty.toml --set solver.tolerance=2e-3 --store output/demo.zarr --overwrite
	$(BIN)/bsde plot output/demo.zarr -o output/demo.png

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

experiments calibration benchmark: $(VENV)/.dev
	$(BIN)/python -m pipelines.$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dashboard,dev,gateway,kubernetes,plot,s3]"
	touch $@ $(VENV)/.demo
