# Every target makes its own virtual environment.
PYTHON ?= python3
VENV ?= .venv
BUDGET ?= 20s
BIN := $(VENV)/bin
# CmdStan is the one that CMDSTAN names, or else one from conda-forge in a folder of its own.
CONDA ?= $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))) conda)
export CMDSTAN ?= $(CURDIR)/.venv-cmdstan/bin/cmdstan
PYTEST := $(BIN)/pytest -n 2 --dist worksteal --durations 15

# Packages are installed uncompiled, so Python must keep the bytecode of what it does import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-extras test-distributions test-lowest lint bench coverage sbc cmdstan seaweedfs

demo: $(VENV)/.has-core
	@mkdir -p build
	@set -e; store=build/faithful-$$(date +%Y%m%d-%H%M%S); \
	$(BIN)/cpm-dask run mixture examples/data/faithful.csv --sd 6 --bounds 40 100 \
		--budget $(BUDGET) --store $$store.zarr; \
	$(BIN)/cpm-dask report $$store.zarr -o $$store.html

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow and not extras" $(TESTS)

test-slow: $(VENV)/.has-test $(VENV)/.has-test-slow seaweedfs
	$(PYTEST) -m "slow and not extras" -rfEs

test-extras: $(VENV)/.has-test $(VENV)/.has-test-extras cmdstan
	$(PYTEST) -m "extras and not exhaustive" $(TESTS)

test-distributions: $(VENV)/.has-test $(VENV)/.has-test-extras cmdstan
	$(PYTEST) -m "extras and exhaustive" $(TESTS)

test-lowest: $(VENV)/.has-lowest cmdstan
	$(PYTEST) -m "extras and not exhaustive" $(TESTS)

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.has-bench cmdstan seaweedfs
	@# It asks for an older NumPy than it needs, so it cannot be listed with the other peers.
	$(BIN)/pip install --quiet --no-deps particles==0.4
	$(BIN)/python -m tests.benchmarks.bench $(ARGS)

coverage: $(VENV)/.has-core
	$(BIN)/python -m tests.benchmarks.calibration $(ARGS)

sbc: $(VENV)/.has-test-extras
	$(BIN)/python -m tests.benchmarks.calibration.simulation_based $(ARGS)

cmdstan:
	@test -x "$(CMDSTAN)/bin/stanc" || \
		$(CONDA) create --yes --quiet --prefix "$(CURDIR)/.venv-cmdstan" --channel conda-forge cmdstan

# The S3 server of the tests across hosts.
seaweedfs:
	@test -x .venv-seaweedfs/bin/weed || \
		$(CONDA) create --yes --quiet --prefix "$(CURDIR)/.venv-seaweedfs" --channel conda-forge seaweedfs

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

# The lowest versions that the extras allow: PyMC 5 and ArviZ 0.x. Give it a VENV of its own.
# That bambi cannot predict with a newer formulae, and does not say so.
$(VENV)/.has-lowest: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[test,test-extras]" "formulae<0.6" \
		$$(grep -E '^(arviz|bambi|numpyro|pymc) = ' $< | grep -oE '[a-z]+>=[0-9.]+' | tr '>' '=')
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint .ci/constraints.txt \
		--editable ".$(if $(filter core,$*),,[$*])"
	@touch $@
