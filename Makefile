PYTHON ?= python3
BIN := .venv/bin

.PHONY: bpf lint

bpf:
	$(BIN)/python hatch_build.py

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
