# make run ARGS="lshape -N 7" RANKS=4
# make setup DOLFINX=conda      make setup DOLFINX=wheel      make setup PYTHON=/path/to/python3.12
BIN := .venv/bin
RANKS ?= 1
MPIRUN = $(if $(filter 1,$(RANKS)),,$(BIN)/mpirun -n $(RANKS))
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal
BENCHMARKS := budget builtins costs faults fine forward hosts inputs ranks replay rules scaling statistics work
# `make run` alone does not wait for the tools of the tests.
EXTRAS := $(if $(filter-out run,$(MAKECMDGOALS)),dev) $(filter bench,$(MAKECMDGOALS))

.PHONY: run setup test test-all lint demos bench coverage traps $(BENCHMARKS)

run: setup
	@$(MPIRUN) $(BIN)/python -m mifem_dolfinx.run $(ARGS)

setup:
	@DOLFINX="$(DOLFINX)" PYTHON="$(PYTHON)" sh scripts/setup.sh $(EXTRAS) >&2

test: setup
	$(PYTEST) -m "not slow" $(ARGS)

test-all: setup
	$(PYTEST) $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

demos: setup
	$(BIN)/python -m scripts.notebooks $(ARGS)

bench: setup
	status=0; for name in samples peer fields; do \
		$(BIN)/python -m benchmarks.$$name || status=1; \
	done; exit $$status

coverage traps: setup
	$(MPIRUN) $(BIN)/python -m benchmarks.$@ $(ARGS)

$(BENCHMARKS): setup
	$(BIN)/python -m benchmarks.$@ $(ARGS)
