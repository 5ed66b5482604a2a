PYTHON ?= python3
BIN := .venv/bin
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
INSTALL_TORCH = $(BIN)/pip install -q -c constraints.txt --no-deps torch
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile
DEMO := runs/demo-$(shell date +%Y%m%d-%H%M%S)

.PHONY: demo test test-all test-long types quick-tests docs tutorial torch

demo: .venv/.installed .venv/.kernels
	$(BIN)/harq-gym train --agent ppo --out $(DEMO)
	$(BIN)/harq-gym compare $(DEMO) --out $(DEMO)-figures

test: .venv/.installed-dev .venv/.kernels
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
	$(PYTEST) -m "slow and not long"

# For after a change to a solver or a planner, and before a release.
test-long: .venv/.installed-dev .venv/.kernels
	$(PYTEST) -m long

docs: .venv/.installed-dev
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

tutorial: .venv/.installed-dev .venv/.kernels
	HARQ_GYM_PROGRESS=off PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace docs/tutorial.ipynb

# numba never deletes a kernel that was compiled from an earlier source.
.venv/.kernels: $(shell find harq_gym -name '*.py') | .venv/.installed
	find harq_gym -name '*.nb[ci]' -delete
	touch $@

.venv/.tested: $(shell git ls-files 2> /dev/null)
	$(MAKE) test

# On Linux pip's own torch brings gigabytes of CUDA, so the CPU build comes from PyTorch's index,
# unless pip has a wheel on disk. What torch needs comes later, from pip's usual index.
torch:
ifeq ($(and $(TORCH_INDEX),$(shell uname -s)),Linux)
	$(INSTALL_TORCH) --no-index 2> /dev/null \
	|| $(INSTALL_TORCH) --index-url $(TORCH_INDEX) \
	|| { echo "No CPU build of torch. To take pip's own build, add TORCH_INDEX= to make." >&2; exit 1; }
else
	$(INSTALL_TORCH)
endif

# torch goes in first and pinned, so that no other package's range picks the build.
.venv/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(MAKE) torch
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/pip install -q -c constraints.txt -e '.[dev]'
	touch $@
