PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint benchmarks

demo: .venv/demo.stamp
	$(BIN)/flexwright demo

test: .venv/test.stamp
	$(BIN)/pytest -q -n auto --maxprocesses 4

benchmarks: .venv/benchmarks.stamp
	$(BIN)/python -m benchmarks

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy -p flexwright
	PYTHONPATH=.links $(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
