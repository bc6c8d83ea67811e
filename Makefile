PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-system lint bench compiled plain clean

# The paper's network, 50 nodes and a sink, as 51 processes on loopback.
demo: .venv/.installed
	@$(BIN)/fairhop run examples/paper.json

# Many of these wait for sockets, so three processes pay even on two cores.
test: .venv/.installed-dev
	$(BIN)/pytest -m 'not system' --numprocesses 3 $(ARGS)

# What needs root, a container engine or a browser, or takes long.
test-system: .venv/.installed-dev
	$(BIN)/pytest -m system $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks $(ARGS)

# The mypyc modules land beside their sources, and hide any edit to those until `make plain`.
compiled: .venv/.installed
	HATCH_BUILD_HOOK_ENABLE_MYPYC=1 $(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

plain:
	rm -f *__mypyc.*.so
	find agent -name '*.so' -delete

clean: plain
	rm -rf .venv build dist .hypothesis .*_cache

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
	    "fairhop needs Python 3.11 or later: name one with make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ .venv/.installed
