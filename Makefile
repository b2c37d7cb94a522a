PYTHON ?= python3
BIN = .venv/bin
# The install leaves the bytecode to the first import, which must be able to keep it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all lint docs bench

demo: .venv/package
	$(BIN)/pcefilt demo

test: .venv/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-all: .venv/dev
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	@echo "Open build/site/index.html"

bench: .venv/bench
	$(BIN)/python benchmarks/run.py

# Each of these files marks a finished install.
.venv/package: setup.cfg
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/dev .venv/docs .venv/bench: .venv/package
	$(BIN)/pip install --quiet --no-compile --editable ".[$(@F)]"
	touch $@
