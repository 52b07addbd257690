PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint bench

run: .venv/ready
	$(BIN)/lobtactic run default --out runs/default

test: .venv/ready
	$(BIN)/pytest -n auto --maxprocesses 4

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/ready
	$(BIN)/python -m benchmarks

.venv/ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
