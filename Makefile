PYTHON ?= python3
BIN := .venv/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist worksteal

.PHONY: bytecode demo test test-programs lint bench soak sanitised predictions invariants gains

demo: .venv/installed
	$(BIN)/farstate demo

test: .venv/installed-dev bytecode
	$(PYTEST) --numprocesses logical -m "not programs"

# These mostly wait, so there are more workers than cores. Each worker imports only the files that have any.
test-programs: .venv/installed-dev bytecode
	$(PYTEST) --numprocesses 4 -m programs $$(grep -rl --include='test_*.py' mark.programs tests | sort)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench bytecode
	$(BIN)/python -m benchmarks

soak: .venv/installed bytecode
	$(BIN)/python -m benchmarks.soak

# The compiled decoder reads what anyone may send, so its fuzzing is also run under the address sanitiser.
sanitised: .venv/installed-dev
	rm -rf build/sanitised && mkdir -p build/sanitised && cp -r runtime setup.py build/sanitised
	$(BIN)/pip install --quiet Cython setuptools
	cd build/sanitised && CFLAGS=-fsanitize=address ../../$(BIN)/python setup.py -q build_ext --inplace --force
	cd build/sanitised && LD_PRELOAD=$$(cc -print-file-name=libasan.so) ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		../../$(BIN)/python -m pytest -q --noconftest -c /dev/null -p no:cacheprovider ../../tests/runtime/test_compiled_wire.py

predictions: .venv/installed
	$(BIN)/python -m benchmarks.predictions

invariants: .venv/installed
	$(BIN)/python -m benchmarks.invariants

gains: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.gains

# As an install would. Where PYTHONDONTWRITEBYTECODE is set, each process would otherwise take twice as long to start.
bytecode: | $(BIN)/pip
	$(BIN)/python -m compileall -q farstate runtime sensor_node channel_emulator estimator_node

# Each of these installs the project, which compiles its kernels.
SOURCES := pyproject.toml setup.py $(wildcard runtime/*.pxi runtime/estimation/kernels/*.pyx runtime/estimation/kernels/*.pxi runtime/wire/*.pyx)

.venv/installed: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-%: $(SOURCES) | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@ .venv/installed

$(BIN)/pip:
	$(PYTHON) -m venv .venv
