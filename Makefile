PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-versions gpu-check bench bench-all coverage studies gallery outputs signatures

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
	$(BIN)/pytest -q -n auto --dist loadfile -m "not slow"

test-slow: .venv/installed
	$(BIN)/pytest -q -n auto --dist loadfile -m slow

test-versions:
	.ci/test-versions

# XLA's GPU compiler runs without a card. It is kept apart, or JAX would try to load it in every run.
GPU := .venv/gpu-compiler

$(GPU)/installed: .venv/installed
	rm -rf $(GPU)
	$(BIN)/pip install --quiet --no-deps --target $(GPU) \
		jax-cuda13-pjrt==$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") \
		$$(command -v ptxas > /dev/null || echo "nvidia-cuda-nvcc<14 nvidia-nvvm<14")
	touch $@

ifeq ($(shell uname),Linux)
gpu-check: $(GPU)/installed
	PYTHONPATH=$(GPU) CUDA_ROOT=$${CUDA_ROOT:-$(GPU)/nvidia/cu13} \
		$(BIN)/python -m benchmarks.gpu.check --cache $(GPU)/compiled
else
gpu-check:
	@echo "NOT CHECKED: XLA's GPU compiler is published for Linux only."
endif

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks.speed

bench-all: bench
	$(BIN)/python -m benchmarks.departures --repeats 3
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.precision
	$(BIN)/python -m benchmarks.rare
	$(BIN)/python -m benchmarks.find

coverage: .venv/installed-bench
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.rare --coverage 200

studies: .venv/installed
	for study in sweeps/[a-z]*.py; do $(BIN)/python $$study || exit 1; done

gallery outputs signatures: .venv/installed
	$(BIN)/python docs/scripts/$@.py
