version: 2

build:
  os: ubuntu-24.04
  tools:
    python: "3.11"
  jobs:
    install:
      # The CPU build of torch comes first, since pip's own choice brings gigabytes of CUDA.
      - python -m pip install uv
      - python -m uv pip install -c constraints.txt torch --torch-backend cpu
      - python -m pip install -c constraints.txt ".[docs]"

sphinx:
  configuration: docs/conf.py
  fail_on_warning: true
