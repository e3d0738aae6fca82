PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bench bench-all coverage studies gallery outputs signatures

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,cluster]"
	touch $@

.venv/installed-bench: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[bench]"
	touch $@

demo: .venv/installed
	mkdir -p results
	$(BIN)/mcq run configs/demo.toml -o results/demo.nc --plot results/demo.png

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --dist loadfile

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed

bench-all: bench
	$(BIN)/python -m benchmarks.departures --repeats 3
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.find

coverage: .venv/installed-bench
	$(BIN)/python -m benchmarks.coverage

studies: .venv/installed
	for study in sweeps/[a-z]*.py; do $(BIN)/python $$study || exit 1; done

gallery outputs signatures: .venv/installed
	$(BIN)/python docs/scripts/$@.py
