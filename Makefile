PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench soak predictions

demo: .venv/installed
	$(BIN)/farstate demo

test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks

soak: .venv/installed
	$(BIN)/python -m benchmarks.soak

predictions: .venv/installed
	$(BIN)/python -m benchmarks.predictions

# Each of these installs the project, which compiles its kernels.
SOURCES := pyproject.toml setup.py $(wildcard runtime/estimation/kernels/*.pyx runtime/estimation/kernels/*.pxi)

.venv/installed: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv
