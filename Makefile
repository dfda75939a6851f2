PYTHON ?= python3
BIN := .venv/bin
NATIVE := $(wildcard relayd/native/*.[ch]) setup.py pyproject.toml

.PHONY: demo test lint bench clean

demo: .venv/installed
	$(BIN)/relayd demo

test: .venv/installed-dev
	$(BIN)/pytest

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
