PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test test-all types quick-tests docs tutorial

demo: .venv/.installed
	$(BIN)/harq-gym train --agent ppo --out $(DEMO)
	$(BIN)/harq-gym compare $(DEMO) --out $(DEMO)-figures

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(MAKE) -j2 types quick-tests
	touch .venv/.tested

types:
	$(BIN)/mypy

quick-tests:
	$(PYTEST) -m "not slow"

# Straight after `make test`, only the slow tests are left to run.
test-all: .venv/.tested
	$(PYTEST) -m slow

docs: .venv/.installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

tutorial: .venv/.installed-dev
	HARQ_GYM_PROGRESS=off PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace docs/tutorial.ipynb

.venv/.tested: $(shell git ls-files 2> /dev/null)
	$(MAKE) test

# torch goes in first and pinned, so that no other package's range picks the build.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt torch
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
