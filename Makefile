PYTHON ?= python3
# The Debian package is for this Python, so it must be the system's own.
DIST_PYTHON ?= /usr/bin/python3
BIN := .venv/bin
DIST_TOOLS := .cache/dist-tools
GUEST := tests/system/test_guest.py
# Tests that no busy machine can upset, in parts. The short ones come last, so that both cores end together.
PART_1 := tests/protocol tests/resume
PART_2 := tests/protocol/tunnel
PART_3 := tests/protocol/link
PART_4 := tests/planning tests/coding tests/lab tests/native
IN_SPARE_TIME := nice -n 10 $(BIN)/pytest -q -p no:cacheprovider --timeout 900
NATIVE := $(wildcard relayd/native/*.[ch] relayd/native/*/*.[ch]) setup.py pyproject.toml

# The tests start relayd about a thousand times. Compiling it for each would cost minutes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-guest test-host lint bench dist clean

demo: .venv/installed
	$(BIN)/relayd demo

# Three parts run at a time. The emulated guest and real processes often wait, so those go first, and the
# parts that only compute take the time that they leave.
test: .venv/installed-dev
	@$(MAKE) --no-print-directory --jobs 3 --keep-going --output-sync=target \
		test-guest test-host test-part-1 test-part-2 test-part-3 test-part-4

test-guest: .venv/installed-dev
	$(BIN)/pytest -q -p no:cacheprovider $(GUEST)

test-host: .venv/installed-dev
	$(BIN)/pytest -q $(addprefix --ignore=,$(GUEST) $(PART_1) $(PART_4))

test-part-1: .venv/installed-dev
	$(IN_SPARE_TIME) $(addprefix --ignore=,$(PART_2) $(PART_3)) $(PART_1)

test-part-%: .venv/installed-dev
	$(IN_SPARE_TIME) $(PART_$*)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-bench
	$(BIN)/python -m tools.bench

# The wheel is built from the sdist, and the package from the wheel, so the C is compiled once.
# auditwheel finds the oldest glibc that the wheel runs on, and tags it so. It has no library to add.
dist: $(DIST_TOOLS)/installed
	rm -rf dist
	$(DIST_TOOLS)/bin/python -m build --quiet --no-isolation
	$(DIST_TOOLS)/bin/auditwheel repair --strip --patcher none --wheel-dir dist dist/*.whl
	rm dist/*-linux_*.whl
	$(DIST_TOOLS)/bin/python -m tools.package dist/*.whl

clean:
	rm -rf .venv $(DIST_TOOLS) build dist wheels *.egg-info relayd/native/*.so

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/installed-%: $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ .venv/installed

$(DIST_TOOLS)/installed: tools/package/requirements.txt
	$(DIST_PYTHON) -m venv --clear $(DIST_TOOLS)
	$(DIST_TOOLS)/bin/pip install --quiet --disable-pip-version-check --no-compile --requirement $<
	@touch $@
