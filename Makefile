PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow lint docs tutorials bench

run: .venv/ready
	$(BIN)/lobtactic run default --out runs/default

test: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 -m "not slow"

test-slow: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4 -m slow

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

.venv/ready: pyproject.toml constraints.txt
	@echo "Installing into .venv. This takes a few minutes, and happens once."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	@touch $@
