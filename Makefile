PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
export PATH := $(BIN):$(PATH)
# Without cached bytecode, every process that a test starts would compile the package again.
unexport PYTHONDONTWRITEBYTECODE

KERNELS := $(shell find pyscf_ext -name '*.pyx' -o -name '*.pxd' -o -name '*.pxi')
HEADERS := $(shell find pyscf_ext -name '*.h')
BENCHMARKS := $(filter-out benchmarks/page.py,$(wildcard benchmarks/[a-z]*.py))
# The tests are small, so one process per core is faster than threads. Threads have their own tests.
TEST_THREADS ?= 1
PYTEST := OMP_NUM_THREADS=$(TEST_THREADS) OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto

PIP := $(BIN)/python -m pip install --quiet

.PHONY: kernels install demo test test-all lint docs bench release-check clean

kernels: $(VENV)/.built

install: $(VENV)/.installed $(VENV)/.built

# The build tools stay in the environment, so that a later build compiles only what has changed.
$(VENV)/.environment: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) 'setuptools>=77' 'Cython>=3.1' scipy
	$(PIP) --no-build-isolation --editable .
	touch $@

$(VENV)/.built: $(VENV)/.environment setup.py $(KERNELS) $(HEADERS)
	$(BIN)/python setup.py --quiet build_ext --inplace
	touch $@

$(VENV)/.installed: $(VENV)/.environment
	$(PIP) --no-build-isolation --editable '.[dev]'
	$(BIN)/python -m pyscf_ext config
	touch $@

demo: kernels
	$(BIN)/python -m pyscf_ext demo

test: install
	$(PYTEST)

test-all: install
	$(PYTEST) -m 'slow or not slow' --timeout 7200

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $(KERNELS)
	$(BIN)/mypy

docs: install
	$(PIP) --no-build-isolation --editable '.[docs]'
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench: install
	set -e; for script in $(BENCHMARKS); do $(BIN)/python $$script --write; done
	$(BIN)/python benchmarks/page.py

release-check: install
	bash .ci/release-check

clean:
	rm -rf build dist *.egg-info $(VENV)/.environment
	find pyscf_ext -name '*.so' -delete
