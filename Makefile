PYTHON ?= python3
BIN := .venv/bin
GUEST := tests/system/test_guest.py
VIRTUAL := tests/protocol tests/planning tests/coding tests/lab tests/native
NATIVE := $(wildcard relayd/native/*.[ch]) setup.py pyproject.toml

.PHONY: demo test test-guest test-host test-virtual lint bench clean

demo: .venv/installed
	$(BIN)/relayd demo

# Two of the three parts run at a time. The emulated guest fills a core and real processes mostly wait, so those
# go first. The last part has no clock to be upset by a busy machine.
test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 --keep-going --output-sync=target test-guest test-host test-virtual

test-guest: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(GUEST)

test-host: .venv/installed-dev
	$(BIN)/pytest -q $(addprefix --ignore=,$(GUEST) $(VIRTUAL))

test-virtual: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(VIRTUAL)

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
