PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint docs bench

run: $(VENV)/.runs
	$(BIN)/spinkernel map

test: $(VENV)/.develops
	$(BIN)/pytest -q -n 2 --dist loadfile -p no:benchmark

lint: $(VENV)/.develops
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.develops
	rm -rf build/site
	$(BIN)/sphinx-build -q --fail-on-warning --conf-dir docs . build/site
	@echo "The site is at build/site/index.html"

bench: $(VENV)/.develops
	$(BIN)/pytest benchmarks -q --benchmark-columns=min,median,rounds $(ARGS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.develops: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@ $(VENV)/.runs
