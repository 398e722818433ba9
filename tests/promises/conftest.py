"""Studies whose right answer is known: the value of `a` at which a parabola is lowest."""

import textwrap

import pytest

import twinopt


@pytest.fixture
def study(bench):
    def run(model="model.py:simulate", high=9, **keys):
        keys = {"method": "grid", "deterministic": True, "workers": 0, "folder": bench.folder} | keys
        return twinopt.optimise(model, {"a": (0, high)}, **keys)

    return run


@pytest.fixture
def model(bench):
    def write(target, before="", inside="pass"):
        """A model that is best where `a` equals the expression `target`."""
        body = textwrap.indent(textwrap.dedent(inside), "    ")
        head = f"import os, subprocess, sys\nfrom pathlib import Path\n{textwrap.dedent(before)}\n"
        bench.write("model.py", f"{head}def simulate(x, seed):\n{body}\n    return (x['a'] - ({target})) ** 2\n")

    return write
