# Each target makes the environment that it needs, under .venv/.
PYTHON ?= python3
FILE ?=

C := mojette_ecc/kernel/c
C_FILES := $(wildcard $(C)/*.[ch] $(C)/loops/*)
BUILD_FILES := pyproject.toml setup.py $(C_FILES)
TEST := .venv/test/bin
SANITIZED := build/sanitized

# The tests start Python hundreds of times, and each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test soak mutate servers lint sanitize thorough fuzz bench aarch64 packages windows clean

demo: .venv/demo/ready
	@.venv/demo/bin/python examples/demo.py $(if $(FILE),"$(FILE)")

# Each worker takes a run of neighbouring tests, which share servers, and none ends long before another.
test: .venv/test/ready
	$(TEST)/python -m pytest -n auto --dist worksteal

soak: .venv/test/ready
	MOJETTE_HISTORIES=5000 $(TEST)/python -m pytest -n auto tests/operations/histories \
		tests/operations/test_histories.py
	MOJETTE_HISTORIES=500 $(TEST)/python -m pytest -n auto tests/sidecar/histories \
		tests/sidecar/test_histories.py
	$(TEST)/python -m tests.shards.salvage_trials 10000
	$(TEST)/python -m tests.shards.search_trials 10000

# ONLY takes patterns, such as 'mojette_ecc.gate.*'. `mutmut show NAME` prints a survivor.
mutate: .venv/test/ready
	$(TEST)/pip install --quiet 'mutmut>=3.10'
	$(TEST)/mutmut run $(if $(ONLY),'$(ONLY)')
	$(TEST)/mutmut results

servers: .venv/test/ready
	MOJETTE_SERVERS=installed $(TEST)/python -m pytest tests/backends

lint: .venv/test/ready
	$(TEST)/ruff check .
	$(TEST)/ruff format --check .
	$(TEST)/mypy
	$(TEST)/lint-imports

sanitize: .venv/test/ready $(SANITIZED)/_native.so $(SANITIZED)/fuzz_small
	$(SANITIZED)/fuzz_small 20000 53
	sh tests/kernel/sanitize.sh $(TEST)/python $(SANITIZED)/_native.so

thorough: sanitize
	MOJETTE_THOROUGH=1 $(TEST)/python -m pytest -n auto tests/kernel/test_small.py \
		tests/operations/test_crashes.py tests/operations/recode/test_killed_recodes.py
	$(SANITIZED)/fuzz_small 2000000 1

fuzz: .venv/test/ready
	$(TEST)/pip install --quiet atheris
	$(TEST)/python -m tests.shards.fuzz_reader -max_total_time=$(or $(SECONDS),120) -timeout=20 -len_control=0 -max_len=200
	$(TEST)/python -m tests.sidecar.fuzz_parser -max_total_time=$(or $(SECONDS),120) -timeout=20 -len_control=0 -max_len=200

aarch64: .venv/test/ready
	$(TEST)/python -m tests.kernel.cross aarch64-linux-gnu-gcc qemu-aarch64

packages: .venv/test/ready
	$(TEST)/python -m tests.installs

windows: .venv/test/ready
	$(TEST)/pip install --quiet uv
	$(TEST)/python -m tests.windows $(or $(TESTS),-n auto --dist worksteal)

bench: .venv/bench/ready
	.venv/bench/bin/python -m bench $(PARTS)

clean:
	rm -rf .venv build dist *.egg-info mojette_ecc/kernel/_native*.so

PIP = $(@D)/bin/pip --disable-pip-version-check

# A module left by a build for one version of Python would be imported before the new one.
.venv/demo/ready: $(BUILD_FILES)
	@echo "Setting up $(@D) ..."
	@rm -f mojette_ecc/kernel/_native.cpython-*.so
	@$(PYTHON) -m venv $(@D)
	@$(PIP) install --quiet -e .
	@touch $@

# The tests import a small part of what they install, and Python compiles that part as it goes.
.venv/test/ready: PIP_FLAGS := --no-compile

.venv/%/ready: $(BUILD_FILES)
	@echo "Setting up $(@D) ..."
	@rm -f mojette_ecc/kernel/_native.cpython-*.so
	@$(PYTHON) -m venv $(@D)
	@$(PIP) install --quiet $(PIP_FLAGS) -e '.[$*]'
	@touch $@

# The sanitized kernel needs no environment, so `make -j` builds it while pip installs.
SANITIZING_GCC := gcc -fPIC -O1 -g1 -Wall -Werror -fsanitize=address,undefined -fno-sanitize-recover=all
PYTHON_HEADERS = $(shell $(PYTHON) -c 'import sysconfig; print(sysconfig.get_paths()["include"])')
OBJECTS := $(patsubst $(C)/%.c,$(SANITIZED)/%.o,$(sort $(wildcard $(C)/*.c)))

sanitize thorough: export ASAN_OPTIONS := detect_leaks=0:malloc_context_size=0

# The unrolled loops come from one template and are slow to instrument, so two sizes stand for all.
$(SANITIZED)/copied: $(C_FILES) Makefile
	@rm -rf $(@D) && mkdir -p $(@D) && cp -R $(C) $(@D)/c
	@sed 's/^#define FOR_USUAL_ROWS(DO) .*/#define FOR_USUAL_ROWS(DO) DO(4) DO(10)/' \
		$(C)/loops/field.h > $(@D)/c/loops/field.h
	@touch $@

$(OBJECTS): $(SANITIZED)/%.o: $(SANITIZED)/copied
	$(SANITIZING_GCC) --param asan-instrumentation-with-call-threshold=0 \
		-I"$(PYTHON_HEADERS)" -c $(@D)/c/$*.c -o $@

$(SANITIZED)/_native.so: $(OBJECTS)
	$(SANITIZING_GCC) -shared $^ -o $@

$(SANITIZED)/fuzz_small: tests/kernel/fuzz_small.c $(patsubst %,$(SANITIZED)/%.o,small portable avx2 avx512)
	$(SANITIZING_GCC) -I$(@D)/c $^ -o $@
