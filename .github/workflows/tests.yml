name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
          cache: pip
      - name: Install the CPU build of torch
        if: runner.os == 'Linux'
        run: |
          python -m pip install uv
          uv pip install --system -c constraints.txt torch --torch-backend cpu
      - run: python -m pip install -c constraints.txt -e ".[dev]"
      - run: python -m ruff check .
      - run: python -m ruff format --check .
      - run: python -m mypy
        if: runner.os == 'Linux'
      - run: python -m sphinx -W docs build/docs
        if: runner.os == 'Linux'
      - run: python -m pytest -q -n 2 --dist loadfile
      - run: harq-gym compare

  # The core, on a newer Python and on the lowest versions that pyproject.toml allows.
  versions:
    strategy:
      fail-fast: false
      matrix:
        include:
          - {python: "3.13", resolution: highest}
          - {python: "3.11", resolution: lowest-direct}
    runs-on: ubuntu-latest
    timeout-minutes: 15
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install uv pytest
      - run: uv pip install --system --torch-backend cpu --resolution ${{ matrix.resolution }} .
      - run: >
          pytest -q -m "not slow" tests/envs/test_plain_link.py tests/link/test_inverse.py
          tests/envs/test_vector.py tests/scoring/test_regret.py tests/adaptation/test_rate_envs.py
      - run: harq-gym compare
