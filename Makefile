PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo lint check test all-tests slow-tests checked-tests benchmark

install: .venv/installed

# uv saves minutes, but does not read pip's settings: behind a mirror it may fail, and pip takes over.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[test]' \
		|| $(BIN)/python -m pip install --quiet --editable '.[test]'
	$(BIN)/python -m compileall -q crowdsource_core flows
	touch $@

demo: install
	$(BIN)/crowdsource demo demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check: lint
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadgroup -m "not slow"

test: lint all-tests

all-tests: slow-tests checked-tests

slow-tests: install
	$(BIN)/pytest --numprocesses 2 --dist loadgroup -m slow

# The quick tests, with every index of every kernel checked.
checked-tests: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -m "not slow"

benchmark: install
	$(BIN)/python benchmarks/features.py benchmark-work
	$(BIN)/python benchmarks/speed.py benchmark-work
