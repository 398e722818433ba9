"""Measure how often twinopt's statements are wrong, and write the table of docs/noise.md.

    python -m benchmarks.honesty --random 400 --auto 400

Each finished study is a line of benchmarks/results/honesty.jsonl, so the same command carries on where it stopped.
Lines made by another version of the engine or the models are dropped.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import hashlib
import json
import multiprocessing
import time
from pathlib import Path

from benchmarks.honesty import models
from benchmarks.honesty.report import render
from benchmarks.pages import RESULTS, publish
from twinopt import engine

METHODS = ("random", "auto")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for method in METHODS:
        parser.add_argument(f"--{method}", type=int, default=400, help=f"studies with {method} in each row")
    parser.add_argument("--minutes", type=float, default=float("inf"), help="stop after this long")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument("--trial", type=Path, help="keep the studies in this file, and leave the docs alone")
    options = parser.parse_args(arguments)
    file, counts = options.trial or RESULTS / "honesty.jsonl", {method: getattr(options, method) for method in METHODS}
    cells = [(name, budget, m) for name, case in models.CASES.items() for budget in case.budgets for m in METHODS]
    # Repeat by repeat, so that all of a method's rows have as many studies whenever it stops.
    wanted = [(*cell, n) for method in METHODS for n in range(counts[method]) for cell in cells if cell[2] == method]
    done = _measure(wanted, file, options.processes, time.monotonic() + 60 * options.minutes)
    text = render({cell: [done[key] for key in wanted if key[:3] == cell and key in done] for cell in cells})
    print(text)
    if not options.trial:
        publish("noise.md", text)


def _measure(wanted, file, processes, deadline):
    source = _source()
    # A line that a kill cut short has no end.
    lines = file.read_text().splitlines(keepends=True) if file.exists() else []
    lines = [line for line in lines if line.endswith("\n") and json.loads(line)[0] == source]
    file.write_text("".join(lines))
    done = {tuple(key): found for _, key, found in map(json.loads, lines)}
    missing = [key for key in wanted if key not in done]
    with file.open("a") as stream, multiprocessing.get_context("spawn").Pool(processes) as pool:
        for key, found in zip(missing, pool.imap(_study, missing), strict=True):
            done[key] = found
            print(json.dumps([source, key, found], separators=(",", ":")), file=stream, flush=True)
            if time.monotonic() > deadline:
                break
    return done


def _study(key):
    name, budget, method, repeat = key
    return models.study(name, method, budget, repeat)


def _source():
    files = [*sorted(Path(engine.__file__).parent.rglob("*.py")), Path(models.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
