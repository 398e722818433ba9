"""Throughput and scaling. It needs the extra `peers`, and the machine to itself."""

import json
import os
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil

import twinopt
from benchmarks import UsageError, pages, scaling
from benchmarks.peers import overhead as peers
from benchmarks.problems.overhead import VARIABLES, burning, free, sleeping, vectorised
from benchmarks.throughput import store as stores
from benchmarks.throughput.report import FILE, plots
from twinopt.actors.cluster import connect
from twinopt.cache.stored_runs import stored_runs

BARE_RAY = """
import pathlib, sys, ray
from twinopt.actors.cluster import confined
with confined(pathlib.Path(sys.argv[1])):
    ray.init("local", include_dashboard=False)
ray.shutdown()
"""


class Meter:
    """A progress callback that notes the pace, from when all the workers or the first runs are in."""

    def __init__(self, workers=0, seconds=None, memory=False):
        self.workers, self.seconds, self.memory = workers, seconds, memory
        self.marks, self.most_workers, self.peak_mb = [], 0, 0.0

    def __call__(self, progress):
        self.most_workers = max(self.most_workers, progress.workers)
        if (
            progress.runs
            and self.most_workers >= self.workers
            and (not self.marks or progress.runs > self.marks[-1][1])
        ):
            self.marks.append((time.time(), progress.runs))
            if self.memory and len(self.marks) % 4 == 0:
                self.peak_mb = max(self.peak_mb, private_mb())
        return self.seconds and self.marks and time.time() - self.marks[0][0] > self.seconds

    @property
    def rate(self):
        (began, first), (ended, last) = self.marks[0], self.marks[-1]
        return (last - first) / (ended - began)


def private_mb():
    """Of this process and of the optimiser and cache actors on this machine."""
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            if process.pid == os.getpid() or "".join(process.cmdline()[:1]).startswith(
                ("ray::Optimiser", "ray::Cache")
            ):
                total += process.memory_info().rss - getattr(process.memory_info(), "shared", 0)
    return total / 1e6


class Cases:
    """Each public method measures one case. Most share one Ray, with room for the most workers that any uses."""

    def __init__(self, folder, address, scale):
        self.folder, self.address, self.scale = folder, address, scale
        self.ray, self.cpus = ExitStack(), None

    def peers(self):
        alone = {"pymoo": peers.pymoo(self._size(300)), "optuna": peers.optuna_journal(self.folder, self._size(400))}
        self._connect(2)
        return {
            **alone,
            "tasks": peers.bare_tasks(self._size(30)),
            "tune": peers.ray_tune(self.folder, 10 + self._size(100)),
        }

    def experiment(self):
        self._connect(2)
        study = self._study(free, method="de", settings={"population": 100}, budget=self._size(60_000))
        cache, cold, warm = self._cache(), Meter(2), Meter()
        twinopt.run(study, workers=2, cache=cache, progress=cold)
        twinopt.run(study, workers=2, cache=cache, progress=warm)
        return {"rate": cold.rate, "rerun_simulators": warm.most_workers}

    def default_method(self):
        self._connect(2)
        meter = Meter()
        twinopt.run(self._study(free, budget=self._size(1000)), workers=2, cache=self._cache(), progress=meter)
        return meter.rate

    def population_sweep(self):
        methods = {method: {"population": 100} for method in ("de", "pso")}
        return self._cold_and_warm(methods, budget=3000, repeats=self._size(70))

    def batch_sweep(self):
        self._connect(2)
        sweep = {"repeats": self._size(100), "methods": {method: {"population": 100} for method in ("de", "pso")}}
        study, meter = self._study(vectorised, batch=True, budget=3000, sweep=sweep), Meter(2)
        result = twinopt.sweep(study, workers=2, cache=self._cache(), progress=meter)
        return {"cold": meter.rate * result.simulated / result.runs}

    def one_point_sweep(self):
        return self._cold_and_warm(["local-search", "annealing"], budget=300, repeats=self._size(250))

    def cpu_bound(self):
        self._connect(2)
        rates = {}
        for workers in (1, 2):
            meter = Meter(workers, seconds=self._size(10))
            study = self._study(burning, method="de", settings={"population": 100}, budget=10_000)
            twinopt.run(study, workers=workers, cache=self._cache(), progress=meter)
            rates[str(workers)] = meter.rate
        return rates

    def sleeping(self):
        self._connect(32)
        rows = []
        for workers in (1, 8, 32):
            sweep = self._study(
                sleeping, minimise="value", budget=200, sweep={"repeats": 200, "methods": ["de", "annealing"]}
            )
            single = self._study(sleeping, minimise="value", budget=2000, fast=True)
            row = {"workers": workers, "sweep": self._busy(twinopt.sweep, sweep, workers)}
            row["fast"] = self._busy(twinopt.run, single, workers)
            rows.append(row)
        return rows

    def speed_up(self):
        """Of 600 runs of a second on 16 workers, with the start of Ray."""
        self._disconnect()
        study = scaling.sleeping_study("objective", self._size(600), self.scale, self._cache())
        study.folder.mkdir()
        return {
            name: scaling.timed(study.replace(fast=name == "fast"), 16, self.address)[2] for name in ("default", "fast")
        }

    def many_experiments(self):
        self._connect(2)
        rows = []
        for series in (10, 100):
            methods = {"de": {"population": 10, "crossover": np.linspace(0.1, 0.9, series).tolist()}}
            sweep = {"repeats": self._size(100), "methods": methods, "memory": "none"}
            meter = Meter(2, memory=True)
            result = twinopt.sweep(
                self._study(free, budget=40, sweep=sweep), workers=2, cache=self._cache(), progress=meter
            )
            rows.append(
                {"experiments": result.experiments, "seconds": result.runs / meter.rate, "private_mb": meter.peak_mb}
            )
        return rows

    def store(self):
        self._disconnect()
        return stores.growth(self._cache(), [self._size(10**6), self._size(10**7)])

    def ceiling(self):
        self._connect(2)
        rates = {
            str(run): stores.cache_rate(self._cache(), 1000, run, False, self._size(15)) for run in (0.001, 0.1, 10)
        }
        return {"rates": rates, "emulated": stores.cache_rate(self._cache(), 1000, 0.1, True, self._size(45))}

    def start_up(self):
        """Always on an embedded Ray. The median of three."""
        self._disconnect()
        times = {"bare": [], "command": [], "rerun": []}
        for _ in range(self._size(3)):
            folder = self._cache()
            subprocess.run([sys.executable, "-P", "-m", "twinopt", "init", folder], check=True, capture_output=True)
            study = [sys.executable, "-P", "-m", "twinopt", "run", folder / "study.toml", "--budget", "40"]
            for name, command in (
                ("bare", [sys.executable, "-P", "-c", BARE_RAY, folder]),
                ("command", study),
                ("rerun", study),
            ):
                began = time.perf_counter()
                subprocess.run(command, check=True, capture_output=True)
                times[name].append(time.perf_counter() - began)
        return {name: float(np.median(seconds)) for name, seconds in times.items()}

    def _cold_and_warm(self, methods, budget, repeats):
        self._connect(2)
        cache, rates = self._cache(), {}
        # A tolerance without a target changes no search, but keeps the stored experiments from being reused.
        for tolerance, (name, memory) in enumerate((("cold", {}), ("warm", {}), ("preloaded", {"memory": "all"}))):
            sweep = {"repeats": repeats, "methods": methods, **memory}
            meter = Meter(2 if name == "cold" else 0)
            study = self._study(free, budget=budget, tolerance=tolerance, sweep=sweep)
            result = twinopt.sweep(study, workers=2, cache=cache, progress=meter)
            assert not result.resumed
            assert name == "cold" or not result.simulated
            rates[name] = meter.rate * (result.simulated / result.runs if name == "cold" else 1)
        return rates

    def _busy(self, action, study, workers):
        """The share of the workers' time spent in runs, once all of them are up."""
        cache, meter = self._cache(), Meter(workers, seconds=self._size(13))
        action(study, workers=workers, cache=cache, progress=meter)
        spans = np.array([(record["began"], record["ended"]) for record in stored_runs(study, cache).records])
        # Runs that were cut off at the end are not stored, so the last moments are left out.
        first, last = meter.marks[0][0] + self.scale, meter.marks[-1][0] - 2 * self.scale
        return float(np.diff(spans.clip(first, last)).sum() / (last - first) / workers)

    def _study(self, model, **keys):
        return twinopt.Study(model, VARIABLES, deterministic=True, **keys)

    def _size(self, full):
        return max(1, round(full * self.scale))

    def _cache(self):
        return self.folder / uuid.uuid4().hex

    def _connect(self, cpus):
        if self.cpus != cpus:
            self._disconnect()
            self.ray.enter_context(connect(self.address, cpus))
            self.cpus = cpus

    def _disconnect(self):
        self.ray.close()
        self.cpus = None


def measure(only: list[str], address: str | None, scale: float) -> None:
    """With `only`, the other cases keep their figures. A `scale` below 1 is a trial, which stores nothing."""
    names = [name for name in vars(Cases) if not name.startswith("_")]
    if unknown := set(only) - set(names):
        raise UsageError(f"no case is named {unknown.pop()!r}; choose from {', '.join(names)}")
    figures = json.loads(FILE.read_text()) if FILE.exists() and only else {}
    with tempfile.TemporaryDirectory() as folder:
        cases = Cases(Path(folder), address, scale)
        with cases.ray:
            for name in only or names:
                began, figures[name] = time.time(), getattr(cases, name)()
                print(f"{name} ({time.time() - began:.0f} s): {json.dumps(figures[name])}", flush=True)
                if scale == 1:
                    figures["hardware"] = f"the cluster at {address}" if address else pages.hardware()
                    FILE.write_text(json.dumps(figures, indent=1) + "\n")
    if scale == 1 and set(names) <= set(figures):
        plots(figures, FILE.with_suffix(".html"))
