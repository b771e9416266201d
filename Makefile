PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-long lint docs bench

demo: .venv/.base
	$(BIN)/jaxreserve demo

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not long and not slow"

test-slow: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "slow and not long"

test-long: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 -m long

# make bench QUICK=1, DEVICE=gpu, or STUDIES="coal cache"
bench: .venv/.dev
	$(BIN)/python -m benchmarks.suite $(STUDIES) $(if $(QUICK),--quick) $(if $(DEVICE),--device $(DEVICE))

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/python docs/reference.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ .venv/.base
