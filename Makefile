PYTHON ?= python3
BIN := .venv/bin

# Many tests wait on real processes, so there are twice as many workers as a small machine has cores.
PYTEST_ARGS ?= --numprocesses 4 --dist worksteal

.PHONY: demo test test-oldest test-newest lint

demo: .venv/.base
	$(BIN)/edge-ctrl demo

# Hundreds of tests start a process. Where Python may not save bytecode, each would compile the source anew.
test: .venv/.dev
	$(BIN)/python -m compileall -q edge_ctrl device_drivers simulators
	$(BIN)/pytest $(PYTEST_ARGS)

# The two ends of what pyproject.toml allows. uv is used because pip cannot pick the lowest versions.
test-oldest: OTHER_PYTHON ?= 3.11
test-oldest: RESOLUTION := lowest-direct
test-newest: OTHER_PYTHON ?= 3.13
test-newest: RESOLUTION := highest
test-oldest test-newest: .venv/.uv
	rm -rf .venv/$@
	$(BIN)/uv venv --quiet --seed --python $(OTHER_PYTHON) .venv/$@
	$(BIN)/uv pip install --quiet --python .venv/$@ --resolution $(RESOLUTION) --editable '.[dev]'
	.venv/$@/bin/pytest $(PYTEST_ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("edge-ctrl needs Python 3.11 or newer: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.uv: | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.base
