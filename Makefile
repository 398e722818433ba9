PYTHON ?= python3
BIN := .venv/bin
# Every actor is a new Python, and would compile what it imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint docs install

# Optimises the 15 buffers of the assembly loop on an embedded Ray.
demo: install
	$(BIN)/twinopt run examples/assembly-loop.toml

test: install
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: install
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python tools/check_source.py

# Brings the reference up to date with the code, and builds the manual in build/site.
docs: install
	$(BIN)/python tools/reference.py
	$(BIN)/mkdocs build --strict

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[dev]"
	@# pip would compile on one core, and the packages' own tests too. A few packages hold files that do not compile.
	$(BIN)/python -W ignore -m compileall -qq -j 0 -x '/(tests|torch.testing|rllib|serve|sumo|sympy|_inductor|graph_objs|lexers|mypyc?|fontTools|mpmath|cvxpy)/' .venv/lib || true
	touch $@
