# Every target works on a fresh clone: the first one to run creates .venv and fills it.

VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
export PATH := $(abspath $(BIN)):$(PATH)
export OMP_NUM_THREADS := 1

.PHONY: demo docs pictures test lint bench bench-quick clean

demo: $(READY)
	$(BIN)/python demos/demo_morph.py

test: lint
	$(BIN)/python -m pytest -q -n 2 --dist worksteal
	$(BIN)/mpirun -n 2 $(BIN)/python -m pytest -q -p no:cacheprovider

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning --keep-going docs build/docs
	@echo "Open build/docs/index.html"

pictures: $(READY)
	$(BIN)/python docs/site/pictures.py

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/bench.py

bench-quick: $(VENV)/.bench
	$(BIN)/python benchmarks/bench.py --quick

clean:
	rm -rf $(VENV) output build docs/generated

$(READY): pyproject.toml
	sh .ci/setup $(VENV)
	touch $@

$(VENV)/.bench: $(READY)
	$(BIN)/python -m pip install --quiet --editable ".[bench]"
	touch $@
