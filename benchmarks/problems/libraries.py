"""Problems that others wrote: all of SimOpt's that it can load, and COCO's suites."""

import contextlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term

# SimOpt's compiled generator gives the same numbers as its plain one, sooner.
os.environ.setdefault("MRG32K3A_BACKEND", "rust")


class OneRunAtATime(Problem):
    """A subclass writes `run` in place of `simulate`. A run that fails gives None."""

    def unseen_outputs(self, x: np.ndarray, runs: int, **parameters: float) -> Outputs:
        names = [term.output for term in [*self.objectives, *(term for term, _ in self.limits)]]
        records = [[self.run(point, 2**31 - 1 - seed) or {} for seed in range(runs)] for point in x]
        return {name: np.array([[run.get(name, np.nan) for run in own] for own in records]) for name in names}


def _within(weights: Any, most: float, whole: bool) -> Callable[[np.ndarray], np.ndarray]:
    def repair(x: np.ndarray) -> np.ndarray:
        shrunk = x / ((x * weights).sum(axis=-1, keepdims=True) / (most - 1e-9)).clip(1)
        return np.where((x * weights).sum(axis=-1, keepdims=True) <= most, x, np.floor(shrunk) if whole else shrunk)

    return repair


# What a user of an optimiser without constraints on variables would write.
_REPAIRS = {
    "AMUSEMENTPARK-1": _within(1, 350, whole=True),
    "FACSIZE-2": _within(1, 500, whole=False),
    "NETWORK-1": lambda x: (x + 1e-9) / (x + 1e-9).sum(axis=-1, keepdims=True),
    "RMITD-1": lambda x: -np.sort(-x, axis=-1),
    "SSCONT-1": lambda x: np.maximum.accumulate(x, axis=-1),
    "TABLEALLOCATION-1": _within(np.array([2, 4, 6, 8]), 80, whole=True),
}


class SimOpt(OneRunAtATime):
    """A problem of the SimOpt library, within the bounds that twinopt's adapter gives it, and with no start point."""

    group, fixed, quick = "simopt", True, False

    def draw(self, rng: np.random.Generator) -> None:
        from twinopt.models_adapters.simopt import SimOpt as Adapter

        self.adapter = Adapter(self.name, {})
        defaults = self.adapter.defaults(Path())
        self.sign = -1 if "maximise" in defaults.objective else 1
        self.variables = {
            name: {key: value for key, value in table.items() if key != "start"}
            for name, table in defaults.variables.items()
        }
        texts = defaults.objective["constraints"]
        self.constraints = [text for text in texts if not text.startswith("constraint_")]
        self.limits = [(Term(text.split()[0]), 0) for text in texts if text not in self.constraints]

    def repair(self, x: np.ndarray) -> np.ndarray:
        return _REPAIRS[self.name](x) if self.constraints else x

    def run(self, x: np.ndarray, seed: int, **parameters: float) -> dict[str, Any] | None:
        try:
            with self.adapter.open(Path(), Path()) as model:
                outputs = model(self.box.named(x), seed)
        except Exception:
            return None
        kept = {term.output: outputs[term.output] for term, _ in self.limits} | {"cost": self.sign * outputs["value"]}
        return kept if np.isfinite(list(kept.values())).all() else None


# The runs that score a pick: fewer where a run is slow. ERM-EXAMPLE-1 is left out: the package lacks its data.
_SCORING_RUNS = {
    **dict.fromkeys(["AMUSEMENTPARK-1", "HOTEL-1"], 30),
    **dict.fromkeys(["AMBULANCE-1", "CHESS-1", "DUALSOURCING-1", "MM1-1", "NETWORK-1"], 100),
    **dict.fromkeys(["DYNAMNEWS-1", "IRONORE-1", "IRONORECONT-1", "SSCONT-1", "TABLEALLOCATION-1"], 300),
    **dict.fromkeys(["CNTNEWS-1", "CONTAM-1", "CONTAM-2", "EXAMPLE-1", "EXAMPLE-2", "FACSIZE-1", "FACSIZE-2"], 1000),
    **dict.fromkeys(["FIXEDSAN-1", "PARAMESTI-1", "RMITD-1", "SAN-1", "SAN-2"], 1000),
}
# A third of them, none of which `auto` had been tried on.
_HELD_OUT = {"AMBULANCE-1", "CONTAM-2", "DYNAMNEWS-1", "FACSIZE-2", "HOTEL-1", "NETWORK-1", "RMITD-1", "SAN-2"}
SIMOPT = [
    type(name, (SimOpt,), {"name": name, "scoring_runs": runs, "held_out": name in _HELD_OUT, "__doc__": "SimOpt's."})
    for name, runs in sorted(_SCORING_RUNS.items())
]


class Coco(OneRunAtATime):
    """A suite of COCO's. Successive instances go through its functions, and then through COCO's own instances."""

    group, noise = "coco", "none"
    functions: ClassVar[int]
    dimension: ClassVar[int]
    # It has no factor in common with any suite's count of functions, and spreads the first few over the suite.
    STRIDE = 7

    def draw(self, rng: np.random.Generator) -> None:
        import cocoex

        turn, place = divmod(self.instance, self.functions)
        options = f"dimensions: {self.dimension} function_indices: {place * self.STRIDE % self.functions + 1}"
        self._suite = cocoex.Suite(self.name, f"instances: {turn + 1}", options)
        self.function = function = self._suite[0]
        whole = function.number_of_integer_variables
        lows, highs = (bounds[:whole].astype(int).tolist() for bounds in (function.lower_bounds, function.upper_bounds))
        self.variables = {"k": {"low": lows, "high": highs}} if whole else {}
        # The optima of every suite lie within these bounds.
        self.variables |= {"x": {"low": -5.0, "high": 5.0, "count": self.dimension - whole}}
        self.objectives = [Term(f"y{place}") for place in range(function.number_of_objectives)]
        self.limits = [(Term(f"g{place}"), 0) for place in range(function.number_of_constraints)]
        self.worst = function.largest_fvalues_of_interest.tolist() if len(self.objectives) > 1 else ()

    @property
    def quick(self) -> bool:
        """Only a front has to be searched for. COCO knows the other optima."""
        return len(self.objectives) > 1

    def promising(self) -> list[np.ndarray]:
        if self.quick:
            return []
        # COCO tells its optimum only by writing it to a file in the working folder.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self.function._best_parameter("print")
            return [np.loadtxt(next(Path(folder).iterdir())), np.array(self.function.initial_solution, dtype=float)]

    def run(self, x: np.ndarray, seed: int, **parameters: float) -> dict[str, Any]:
        values = [*np.ravel(self.function(x)), *(self.function.constraint(x) if self.limits else ())]
        terms = [*self.objectives, *(term for term, _ in self.limits)]
        return {term.output: float(value) for term, value in zip(terms, values, strict=True)}


class NoisyCoco(Coco):
    """COCO's noisy functions, which ignore the seed. Some have no mean, so a point's worth is its median."""

    name, functions, dimension, noise, scoring_runs = "bbob-noisy", 30, 5, "separate", 201

    def unseen_outputs(self, x: np.ndarray, runs: int, **parameters: float) -> Outputs:
        return {name: np.median(own, axis=1, keepdims=True) for name, own in super().unseen_outputs(x, runs).items()}


COCO = [NoisyCoco] + [
    type(name, (Coco,), {"name": name, "functions": count, "dimension": size, "held_out": held, "__doc__": "COCO's."})
    for name, count, size, held in [
        ("bbob", 24, 5, False),
        ("bbob-boxed", 24, 10, True),
        ("bbob-mixint", 24, 10, False),
        ("bbob-constrained", 54, 3, True),
        ("bbob-largescale", 24, 40, False),
        ("bbob-biobj", 55, 3, False),
        ("bbob-biobj-mixint", 92, 5, True),
    ]
]
