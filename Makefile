PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest

.PHONY: run test test-slow test-oldest lint docs tutorials bench

run: .venv/installed
	$(BIN)/lobtactic run default --out runs/default

include tests/libraries/libraries.mk tests/engines/engines.mk

test: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-oldest: $(OLDEST)/ready
	$(OLDEST)/bin/pytest -m "not slow"

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/ready
	$(BIN)/mkdocs build --strict

tutorials: .venv/ready
	$(BIN)/python tutorials/render.py

bench: .venv/ready
	$(BIN)/python -m benchmarks

# Python compiles what it imports, which is a small part of what pip would compile.
.venv/installed: pyproject.toml constraints.txt
	@echo "Installing lobtactic into .venv. This happens once."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet --no-compile -c constraints.txt -e .
	@touch $@

.venv/ready: .venv/installed
	@echo "Adding the tools for tests, lint and the manual. This happens once."
	@$(BIN)/pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	@touch $@

$(OLDEST)/ready: pyproject.toml .ci/oldest.py
	@echo "Installing the oldest allowed versions into $(OLDEST). On Linux this takes about 6 GB."
	@$(PYTHON) -m venv $(OLDEST)
	@$(OLDEST)/bin/python .ci/oldest.py > $(OLDEST)/constraints.txt
	@$(OLDEST)/bin/pip install --quiet -c $(OLDEST)/constraints.txt -e ".[test]"
	@touch $@
