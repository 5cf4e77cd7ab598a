# Each target does its own set-up in .venv, and needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/pip install --quiet
PACKAGES := mries_common messages edge_agent cloud_broker sim mries

.PHONY: run test test-arm test-board lint clean

run: .venv/installed
	$(BIN)/mries run $(ARGS)

# Many tests wait for a broker or a timer, so three workers keep two cores busy.
test: .venv/installed-dev
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

# These two run under emulation, and need the Debian packages named in docs/guides/containers.md.
test-arm: .venv/installed
	$(BIN)/python benchmarks/emulation/arm.py $(ARGS)

test-board: .venv/installed
	$(BIN)/python benchmarks/emulation/board.py $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("mries needs Python 3.11 or later. Name one with: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# Compiling ahead saves every agent process from doing it, where Python may not write bytecode itself.
.venv/installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable .
	$(BIN)/python -m compileall -q $(PACKAGES)
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) --editable '.[dev]'
	touch $@
