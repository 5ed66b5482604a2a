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
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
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
      - run: python -m pytest -q -n 2 --dist loadfile
      - run: harq-gym compare
