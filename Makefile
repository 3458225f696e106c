# Every target sets up what it needs in .venv. ARGS is passed on: make bench ARGS=--quick

PYTHON ?= python3
VENV := .venv
PY := $(VENV)/bin/python
BASE := $(VENV)/.base
DEV := $(VENV)/.dev
# The CUDA compiler needs an older jax, so it has an environment of its own.
T4 := $(VENV)/t4

.DEFAULT_GOAL := help
.PHONY: help run test lint bench t4 paper notebooks clean

help:
	@echo "make run        solve 10,000 channels of two kinds; show the first and the warm time"
	@echo "make test       run the tests, and the examples in docstrings and docs"
	@echo "make lint       check style, formatting, types and the layers"
	@echo "make bench      measure speed and memory against the targets and the peers"
	@echo "make t4         compile every solver for a T4 GPU, on Linux; no GPU is needed"
	@echo "make paper      reproduce the paper's tables, which takes much longer"
	@echo "make notebooks  execute the notebooks at small sizes"
	@echo "make clean      remove the virtual environment, builds and caches"

run: $(BASE)
	$(PY) -m benchmarks.demo $(ARGS)

# One worker takes a whole file, whose tests share compiled solvers. BLAS threads would only
# compete with the other workers, and the compiler is faster if glibc keeps the memory that it frees.
test: $(DEV)
	OPENBLAS_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=1000000000 MALLOC_MMAP_THRESHOLD_=33554432 \
		GLIBC_TUNABLES=glibc.malloc.tcache_count=65535:glibc.malloc.mxfast=0:glibc.malloc.hugetlb=1 \
		$(PY) -m pytest -n auto --maxprocesses 8 --dist loadfile $(ARGS)

lint: $(DEV)
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy
	$(VENV)/bin/lint-imports --no-cache --no-logo

bench: $(DEV)
	$(PY) -m benchmarks $(ARGS)

t4: $(T4)/.installed
	$(T4)/bin/python -m benchmarks.t4 $(ARGS)

paper: $(BASE)
	$(PY) -m benchmarks.speed.paper $(ARGS)

notebooks: $(DEV)
	$(PY) tests/notebooks.py $(ARGS)

clean:
	rm -rf $(VENV) build dist *.egg-info .hypothesis .mypy_cache .pytest_cache .ruff_cache

$(BASE): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: name one with PYTHON=")'
	test -x $(VENV)/bin/pip || $(PYTHON) -m venv $(VENV)
	$(PY) -m pip install --quiet --editable .
	@touch $@

$(DEV): $(BASE)
	$(PY) -m pip install --quiet --editable '.[dev]'
	@touch $@

$(T4)/.installed: pyproject.toml
	test -x $(T4)/bin/pip || $(PYTHON) -m venv $(T4)
	$(T4)/bin/python -m pip install --quiet --editable '.[t4]'
	@touch $@
