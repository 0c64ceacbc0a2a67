# PSI4 chooses a Psi4 when VENV is first made: its path, "conda" or "debian".
# WERROR=ON fails on C++ warnings.
VENV ?= .venv
WERROR ?= OFF
TESTS ?= tests
# The sweep's first seed and its length. SWEEP takes its other flags.
SEED ?= 0
MINUTES ?= 10

BIN := $(abspath $(VENV))/bin
# Tests run side by side, so a waiting thread must give up its core.
PYTEST := OMP_WAIT_POLICY=passive $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
ENVIRONMENT := $(VENV)/environment.stamp
PACKAGE := $(VENV)/package-werror-$(WERROR).stamp
# The other Python files are used in place; these are compiled or copied.
SOURCES := CMakeLists.txt __init__.py pymodule.py $(wildcard diagccmc_psi4/*pp) \
           $(wildcard diagccmc_core/kernel/*pp diagccmc_core/kernel/*/*pp)

.PHONY: environment install run test test-slow sweep lint clean

install: $(PACKAGE)

environment: $(ENVIRONMENT)

run: install
	$(BIN)/psi4 --nthread $$(nproc 2>/dev/null || getconf _NPROCESSORS_ONLN) input.dat

test: install
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: install
	$(PYTEST) -m slow $(TESTS)

sweep: install
	PATH="$(BIN):$$PATH" PYTHONPATH=tests/helpers \
	$(BIN)/python -m sweep --seed $(SEED) --minutes $(MINUTES) $(SWEEP)

lint: $(ENVIRONMENT)
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache --no-logo

clean:
	rm -rf $(VENV)

$(ENVIRONMENT): pyproject.toml tools/setup.sh
	bash tools/setup.sh $(VENV)
	@touch $@

# The stamp is dated before the build, so that a file saved during it is compiled next time.
$(PACKAGE): $(ENVIRONMENT) $(SOURCES)
	@rm -f $(VENV)/package-*.stamp && touch $@.new
	PATH="$(BIN):$$PATH" SKBUILD_BUILD_DIR=$(VENV)/build \
	SKBUILD_CMAKE_DEFINE=DIAGCCMC_WERROR=$(WERROR) \
	$(BIN)/python -m pip install --quiet --no-build-isolation --no-deps --editable .
	@mv $@.new $@
