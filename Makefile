PYTHON ?= python3
# More than two cores would suggest, since tests of faults mostly wait.
JOBS ?= 4
BENCH ?= speed
BIN := .venv/bin
# pip would spend half of an install on bytecode for modules that nothing imports. Python writes it
# on first import instead, which this variable would prevent.
unexport PYTHONDONTWRITEBYTECODE
# Once, and not in each of the test processes. The ranker's kernels compile on a second core.
WARM_UP := $(BIN)/python -c 'import sys; from ripplerec.incremental import warm_up; getattr(warm_up, sys.argv[1])()'
WARM_UP_DECODING := $(BIN)/python -c 'from ripplerec.stream.impressions import chunks; chunks.compile_decoding_kernels()'
WARM_UP_READERS := $(BIN)/python -c 'from ripplerec.store.compiled import routines; routines.compiled_routines()'
COMPILE := $(BIN)/python -m compileall -q store incremental stream evaluation web cli && \
	{ { $(WARM_UP) compile_ranker_kernels && $(WARM_UP_DECODING) && $(WARM_UP_READERS); } & $(WARM_UP) compile_kernels && wait $$!; }
# tests/conftest.py orders and groups the tests. OpenBLAS's threads would spin on the others' cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist=loadgroup --no-loadscope-reorder
REAL_SERVERS := RIPPLEREC_TEST_KAFKA=$${RIPPLEREC_TEST_KAFKA:-apache} \
	RIPPLEREC_TEST_REDIS=$${RIPPLEREC_TEST_REDIS:-redis-server}

.PHONY: demo up test test-kafka test-upgrade test-client kernels jars axe releases lint check-install bench clean

demo: .venv/installed-local  ## Run the whole pipeline on a generated sample
	@$(BIN)/ripplerec demo

up: .venv/installed-local  ## Run the pipeline and the console on a generated sample, until Ctrl-C
	@$(BIN)/ripplerec up --sample

test: kernels  ## Run the tests, on the embedded servers
	@test "$$RIPPLEREC_TEST_KAFKA" != apache || $(MAKE) jars axe
	$(PYTEST) -n $(JOBS) $(SELECTED) $(TESTS)

test-kafka:  ## Run the tests that use servers, on Apache Kafka and redis-server
	$(REAL_SERVERS) $(MAKE) test SELECTED="-m servers"

test-upgrade:  ## Upgrade from each release, on Apache Kafka and redis-server
	$(MAKE) -j2 kernels releases
	$(REAL_SERVERS) $(MAKE) test SELECTED=tests/upgrade

test-client:  ## Install ripplerec-client in each way, and use it with its oldest and newest libraries
	$(MAKE) test SELECTED=tests/client JOBS=0

kernels: .venv/installed-test
	@$(COMPILE)

jars: .venv/installed-test
	@$(BIN)/python -c 'from tests.support.apache_kafka import *; resolve_jars()'

axe: .venv/installed-test
	@$(BIN)/python -c 'from tests.support.axe import *; axe_script()'

# Installs each release from the history into build/, and compiles its kernels.
releases: .venv/installed-test
	@$(BIN)/python -m tests.upgrade.releases

# mypy and the import rule must see the folders under the name `ripplerec`, hence the link.
lint: .venv/installed-lint  ## Check style, types, the import rule and the Compose file
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p .venv/linked && ln -sfn ../.. .venv/linked/ripplerec
	MYPYPATH=.venv/linked $(BIN)/mypy $(foreach p,store incremental stream evaluation web cli,-p ripplerec.$(p))
	PYTHONPATH=.venv/linked $(BIN)/lint-imports --no-cache
	$(BIN)/docker-compose --profile '*' config -q

check-install:  ## Run the demo and the client from built wheels and from git URLs
	PYTHON=$(PYTHON) .ci/check-install
	$(MAKE) test-client

bench: .venv/installed-bench  ## Run one benchmark: make bench BENCH="recovery restore"
	@$(COMPILE)
	$(BIN)/python -m benchmarks.$(BENCH)

clean:
	rm -rf .venv build *.egg-info .*_cache store/__pycache__

# `installed-lint+test` installs both extras with one run of pip.
.venv/installed-%: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ripplerec needs Python 3.11 or newer: try make PYTHON=python3.12")'
	@echo "Installing into .venv ..."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --no-compile --disable-pip-version-check --editable ".[local,$$(echo $* | tr + ,)]"
	@touch $@ $(addprefix .venv/installed-,$(subst +, ,$*))
