name: tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.system }}
    timeout-minutes: 45
    steps:
      # Stored runs are found by their files' bytes, so the samples must keep their line ends.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
          cache-dependency-path: constraints.txt
      - name: Install PyTorch without CUDA
        if: runner.os == 'Linux'
        run: python -m pip install -c constraints.txt torch --extra-index-url https://download.pytorch.org/whl/cpu
      - run: python -m pip install -c constraints.txt -e ".[dev]"
      - name: Lint
        if: runner.os == 'Linux'
        run: |
          python -m ruff check .
          python -m ruff format --check .
          python tools/check_source.py
      - run: python -m pytest -n 2 --dist loadfile
