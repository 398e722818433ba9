"""Who is measured: a peer, or a version of twinopt with some settings."""

import importlib.metadata
import os
import pickle
import subprocess
import sys
import time
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import UsageError
from benchmarks.peers.catalogue import PEERS
from benchmarks.peers.trial import Trial
from benchmarks.problems.base import Problem
from benchmarks.quality import versions
from benchmarks.quality.ablations import MECHANISMS, replacements_for


class RefusedError(Exception):
    """The contender does not take this kind of study."""


@dataclass(frozen=True)
class Contender:
    """`source` is a peer or a version. A setting is a keyword of a study, or a dotted name in twinopt.

    `without` takes a mechanism out, and `ignoring` takes `fidelity` or `profile` out of the study.
    copy: the copy of twinopt's source that it runs.
    """

    source: str
    settings: tuple[tuple[str, str], ...] = ()
    copy: str = ""

    @classmethod
    def read(cls, text: str) -> "Contender":
        """From text such as `optuna-gp`, `HEAD~1`, `. in_flight=1` or `. without=pairs`."""
        source, *words = text.split() or [""]
        settings = dict(word.partition("=")[::2] for word in words)
        for key, value in settings.items():
            if not value:
                raise UsageError(f"{text!r}: {key} has no value; write {key}=VALUE")
            if key == "without" and value not in MECHANISMS:
                raise UsageError(f"{text!r}: no mechanism is named {value}; choose from {', '.join(MECHANISMS)}")
            if source in PEERS and not (key == "in_flight" and PEERS[source].in_parallel):
                raise UsageError(f"{text!r}: {source} takes no setting {key}; remove it")
        known, current = source in PEERS or source in versions.RELEASES, source == versions.CURRENT
        copy = source if known else versions.prepare(versions.WORKING_TREE if current else source)
        return cls(source if current else copy, tuple(sorted(settings.items())), copy)

    def __str__(self) -> str:
        return " ".join([self.source, *(f"{key}={value}" for key, value in self.settings)])

    def prepare(self) -> None:
        """Make sure that it can run here, so that a missing package is not counted as a lost study."""
        if self.source in versions.RELEASES:
            versions.prepare(self.source)
        elif self.source in PEERS:
            try:
                importlib.metadata.version(package := PEERS[self.source].package)
            except importlib.metadata.PackageNotFoundError:
                raise UsageError(f'{self.source} needs {package}; run pip install -e ".[peers,simopt]"') from None

    def search(self, problem: Problem, budget: int, seed: int) -> tuple[np.ndarray, float]:
        """The points that it picks, and the processor time that it took. A peer's time includes the model's."""
        if self.source not in PEERS:
            return self._search_with_twinopt(problem, budget, seed)
        if not PEERS[self.source].takes(problem):
            raise RefusedError("not made for this kind of problem")
        began, in_flight = time.process_time(), int(dict(self.settings).get("in_flight", 1))
        return PEERS[self.source].picks(Trial(problem, budget, seed, in_flight)), time.process_time() - began

    def _search_with_twinopt(self, problem: Problem, budget: int, seed: int) -> tuple[np.ndarray, float]:
        keys, replacements = problem.study() | {"budget": budget, "seed": seed, "simulation_seed": seed}, {}
        for key, value in self.settings:
            if key == "without":
                replacements |= replacements_for(value)
            elif key == "ignoring":
                keys.pop(value, None)
                unmarked = ("profile", "period") if value == "profile" else ()
                keys["variables"] = {n: {k: t[k] for k in t if k not in unmarked} for n, t in keys["variables"].items()}
            elif "." in key:
                replacements[key] = value
            else:
                keys[key] = _value(value)
        # The process is kept for the next study only if this one ends in order.
        searcher = _SEARCHERS.pop(self.copy, None) or _start_searcher(self.copy)
        try:
            kind, content = _exchange(searcher, (keys, replacements))
            while kind == "runs":
                outputs = [problem.run(problem.box.flatten(x), run_seed, **case) for x, run_seed, case in content]
                kind, content = _exchange(searcher, outputs)
        except BaseException:
            searcher.kill()
            searcher.communicate()
            raise
        _SEARCHERS[self.copy], (answer, seconds) = searcher, content
        if kind == "refused":
            raise RefusedError(answer)
        return np.array([problem.box.flatten(point) for point in answer]), seconds


_SEARCHERS: dict[str, subprocess.Popen[bytes]] = {}


def _start_searcher(version: str) -> subprocess.Popen[bytes]:
    environment = os.environ | {"PYTHONPATH": str(versions.folder_of(version)), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-P", Path(__file__).with_name("searcher.py")]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)


def _exchange(searcher: subprocess.Popen[bytes], message: Any) -> tuple[str, Any]:
    try:
        pickle.dump(message, searcher.stdin)
        searcher.stdin.flush()
        return pickle.load(searcher.stdout)
    except (EOFError, BrokenPipeError):
        raise RuntimeError("twinopt stopped with the error above") from None


def _value(text: str) -> Any:
    """As in a study file, except that text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
