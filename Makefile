PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all lint docs gallery benchmark

demo: .venv/.installed
	$(BIN)/python scripts/deblur.py --image barbara --lam 4e-3

test: .venv/.installed-test
	$(BIN)/python -m pytest -n 2 -q -m "not slow"

test-slow: .venv/.installed-test .venv/.installed-front
	$(BIN)/python -m pytest -n 2 -q -m slow

test-all: test test-slow

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

gallery: .venv/.installed
	cd docs/images && for example in ../../examples/[0-9]*.py; do ../../$(BIN)/python $$example || exit; done

benchmark: .venv/.installed-benchmark
	$(BIN)/python scripts/benchmark.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[$*]'
	touch $@ .venv/.installed
