# Every target sets up what it needs in .venv. Paths are relative, so the checkout's may hold a space.
PYTHON ?= python3
ACTIONLINT ?= actionlint
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: help demo test test-fast test-install test-python chaos sabotage soak lint lint-workflows bench wheel

help:
	@echo "make demo            back up a folder, kill the worker midway, and watch another finish"
	@echo "make test            run the tests (ARGS go to pytest)"
	@echo "make test-fast       run those of the model, the engine and the test kit that need no server"
	@echo "make test-install    install with the oldest dependencies, and beside the newest boto3, and run flows"
	@echo "make test-python     run the engine's and the test kit's tests on another Python: WITH=python3.15"
	@echo "make chaos           check the promises under faults; make sabotage shows that the check can fail"
	@echo "make soak            check for 20 minutes that memory, descriptors and tables stay flat"
	@echo "make lint            check style, types and the layering of imports"
	@echo "make lint-workflows  check the GitHub workflows with actionlint"
	@echo "make bench           measure Perdure beside other engines (ARGS go to the benchmarks)"
	@echo "make wheel           build the wheel into dist/"

demo: .venv/.has-perdure
	$(BIN)/python examples/backup/demo.py $(ARGS)

# Each test's processes would otherwise compile the package anew where Python is told to cache no bytecode.
test: .venv/.has-dev
	$(BIN)/python -m compileall -q --invalidation-mode checked-hash worker tests/support
	$(BIN)/python -m pytest -n 4 --dist worksteal $(ARGS)

test-fast: .venv/.has-dev
	$(BIN)/python -m pytest -n 2 -m "not server" tests/model tests/engine tests/testing $(ARGS)

test-install: .venv/.has-dev
	TEST_INSTALLS=1 $(BIN)/python -m pytest tests/install $(ARGS)

test-python: .venv/.has-dev
	$(if $(WITH),,$(error Name the other Python: make test-python WITH=python3.15))
	$(BIN)/uv venv --quiet --clear --python "$(WITH)" .venv-other
	$(BIN)/uv pip install --quiet --python .venv-other --editable '.[all,dev]'
	.venv-other/bin/python -m pytest -n 2 tests/engine tests/testing $(ARGS)

chaos: .venv/.has-dev
	$(BIN)/python -m tests.chaos run $(ARGS)

sabotage soak: .venv/.has-dev
	$(BIN)/python -m tests.chaos $@ $(ARGS)

lint: .venv/.has-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

lint-workflows:
	"$(ACTIONLINT)" .github/workflows/*.yml

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

wheel: .venv/.has-dev
	$(BIN)/python -m build --wheel

# Its target is pip, which comes last: a failed attempt can leave python behind.
$(BIN)/pip:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "Perdure needs Python 3.11 or later, and $(PYTHON) is $$("$(PYTHON)" --version 2>/dev/null || echo missing)." >&2; \
	  echo "Name another: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	"$(PYTHON)" -m venv .venv

.venv/.has-perdure: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[all]'
	@touch $@

.venv/.has-dev: pyproject.toml | $(BIN)/pip
	$(PIP) --editable '.[all,dev]'
	@touch .venv/.has-perdure $@

.venv/.has-bench: benchmarks/requirements.txt .venv/.has-perdure
	$(PIP) --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks.restate.install
	@touch $@
