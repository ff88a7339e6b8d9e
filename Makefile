PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv/oldest
QUICK := tests/problem tests/grids tests/storage tests/solution tests/api tests/cli tests/steppers/implicit
PYTEST := -m pytest -n 2 --dist worksteal

.PHONY: demo test test-slow test-oldest lint experiments calibration gallery benchmark

demo: $(VENV)/.demo  ## Solve the paper's problem by branching on a local cluster; leave a store and a plot in output/
	$(BIN)/bsde solve pipelines/problems/sine.toml --set problem.dimension=4 --set solver.stepper=branching \
		--set solver.grid.level=4 --set solver.tolerance=1e-2 --workers 2 --store output/demo.zarr --overwrite
	$(BIN)/bsde plot output/demo.zarr -o output/demo.png

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev  ## The long runs
	$(BIN)/python $(PYTEST) -m slow

test-oldest: $(OLDEST)/.installed  ## The quick tests, with each dependency at its lower bound. Use Python 3.11.
	$(OLDEST)/bin/python $(PYTEST) -m "not slow" $(QUICK)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

experiments calibration gallery benchmark: $(VENV)/.dev
	$(BIN)/python -m pipelines.$@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[plot]"
	$(BIN)/python -m pipelines.benchmark.kernels  # compiles them, once
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[dashboard,dev,gateway,kubernetes,plot,s3]"
	touch $@

$(OLDEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -n '/^dependencies/,/^dev =/p' pyproject.toml | grep -oE '[a-z0-9-]+>=[0-9.]+' | sed 's/>=/==/' > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/bounds.txt --editable ".[dashboard,gateway,plot,s3]" \
		"aiobotocore[boto3]" flask flask-cors hypothesis ipykernel "moto[s3]" pytest pytest-xdist QuantLib
	touch $@
