PYTHON ?= python3
BIN := .venv/bin
GUEST := tests/system/test_guest.py
NATIVE := $(wildcard relayd/native/*.[ch]) setup.py pyproject.toml

.PHONY: demo test test-guest test-host lint bench clean

demo: .venv/installed
	$(BIN)/relayd demo

# The emulated guest takes as long as all the rest, so the two run side by side.
test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 --keep-going --output-sync=target test-guest test-host

test-guest: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(GUEST)

test-host: .venv/installed-dev
	$(BIN)/pytest -q --ignore $(GUEST)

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
