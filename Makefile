PYTHON ?= python3
BIN := .venv/bin
GUEST := tests/system/test_guest.py
# Tests that no busy machine can upset, in two parts of about the same length.
VIRTUAL_1 := tests/protocol/link tests/protocol/tunnel tests/planning tests/coding tests/lab tests/native
VIRTUAL_2 := tests/protocol tests/resume
NATIVE := $(wildcard relayd/native/*.[ch]) setup.py pyproject.toml

# The tests start relayd about a thousand times. Compiling it for each would cost minutes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-guest test-host test-virtual-1 test-virtual-2 lint bench clean

demo: .venv/installed
	$(BIN)/relayd demo

# Two parts run at a time. The emulated guest fills a core and real processes mostly wait, so those go first.
test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 --keep-going --output-sync=target \
		test-guest test-host test-virtual-1 test-virtual-2

test-guest: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(GUEST)

test-host: .venv/installed-dev
	$(BIN)/pytest -q $(addprefix --ignore=,$(GUEST) $(VIRTUAL_1) $(VIRTUAL_2))

test-virtual-1: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(VIRTUAL_1)

test-virtual-2: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(addprefix --ignore=,$(VIRTUAL_1)) $(VIRTUAL_2)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m tools.bench

clean:
	rm -rf .venv build dist *.egg-info relayd/native/*.so

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/installed
