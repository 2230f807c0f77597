# make run ARGS="lshape -N 7" RANKS=4       make setup PYTHON=/path/to/python3.12
BIN := .venv/bin
RANKS ?= 1

.PHONY: run setup test lint bench

run: setup
	@$(if $(filter 1,$(RANKS)),,$(BIN)/mpirun -n $(RANKS)) $(BIN)/python -m mifem_dolfinx.run $(ARGS)

setup: .venv/ready

.venv/ready: pyproject.toml scripts/setup.sh
	@PYTHON="$(PYTHON)" sh scripts/setup.sh >&2
	@touch $@

test: setup
	$(BIN)/python -m pytest $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: setup
	$(BIN)/python -m benchmarks.samples $(ARGS)
