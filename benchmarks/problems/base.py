"""What a benchmark problem is: variables, a goal, a simulation, and the true worth of any point.

A subclass of `Problem` is a *family*. Each number draws another *instance* of it, with its own size and data.
"""

import functools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import moocore
import numpy as np
from scipy.special import ndtr, ndtri

from benchmarks.problems.box import Box, Table, is_list

Outputs = dict[str, np.ndarray]

# How twinopt's expressions write each statistic of an output, and its value from [point, run] or [point, run, element].
STATISTICS = {
    "mean": ("{0}", lambda runs: runs.mean(axis=-1)),
    "percentile": ("percentile({0}, 90)", lambda runs: np.percentile(runs, 90, axis=-1)),
    "chance": ("chance({0} > 0)", lambda runs: (runs > 0).mean(axis=-1)),
    "each": ("{0}", lambda runs: runs.mean(axis=1).max(axis=-1)),
    "cautious": ("mean({0}) + 2 * std({0})", lambda runs: runs.mean(axis=-1) + 2 * runs.std(axis=-1, ddof=1)),
}
# Points are scored so many at a time, which bounds the memory that their runs take.
CHUNK = 48


@dataclass(frozen=True, eq=False)
class Term:
    """A statistic of an output, plus a known price for each element of `x`. Either part may be left out."""

    output: str | None = None
    prices: Any = None
    statistic: str = "mean"

    def text(self, box: Box) -> str:
        parts = [STATISTICS[self.statistic][0].format(self.output)] if self.output else []
        for name, columns in box.columns.items() if self.prices is not None else ():
            prices = np.broadcast_to(self.prices, box.n)[columns].tolist()
            if len(prices) > 24 and set(prices) == {1.0} and box.variables[name].get("profile"):
                parts.append(f"sum({name})")
            elif any(prices):
                parts.append(f"sum({prices} * {name})" if is_list(box.variables[name]) else f"{prices[0]} * {name}")
        return " + ".join(parts)

    def value(self, x: np.ndarray, outputs: Outputs) -> np.ndarray:
        known = 0.0 if self.prices is None else (x * self.prices).sum(axis=-1)
        return known + (STATISTICS[self.statistic][1](outputs[self.output]) if self.output else 0.0)


class Problem:
    """A subclass writes `draw` and `simulate`. Every objective is minimised.

    name, group: see `catalogue.py`.
    held_out: whether the family is kept from those who tune a method.
    noise: "common" if a seed gives the same luck at every point, "separate" if it does not, or "none".
    budget: the runs of a study, unless the command says otherwise.
    scoring_runs: the runs whose statistics count as the truth. No search sees them.
    scenarios: values of the parameter `load`. The objective is that of the worst, and limits must hold in each.
    """

    name: ClassVar[str]
    group: ClassVar[str] = "wide"
    held_out: ClassVar[bool] = False
    noise: ClassVar[str] = "common"
    budget: ClassVar[int] = 200
    scoring_runs: ClassVar[int] = 128
    scenarios: ClassVar[Sequence[float]] = ()
    # Whether every study has the same instance, and whether the model is quick enough to search for its optimum.
    fixed: ClassVar[bool] = False
    quick: ClassVar[bool] = True

    # `draw` sets these. `draws` is the count of random numbers in a run.
    variables: Mapping[str, Table]
    draws: int = 0
    objectives: Sequence[Term] = (Term("cost"),)
    limits: Sequence[tuple[Term, float]] = ()
    # Constraints on variables, which `repair` must meet.
    constraints: Sequence[str] = ()
    # For a fit, the measured series. For a front, the worst value of each objective that still counts.
    measured: Mapping[str, np.ndarray] | None = None
    worst: Sequence[float] = ()

    def __init__(self, instance: int) -> None:
        self.instance = 0 if self.fixed else instance
        self.draw(np.random.default_rng([self.instance, zlib.crc32(self.name.encode())]))

    def draw(self, rng: np.random.Generator) -> None:
        """Set this instance's data, variables and goal."""
        raise NotImplementedError

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        """Each output, as [point, run]. `x` is [point, 1, variable], and `luck` is standard normal, as [run, draw]."""
        raise NotImplementedError

    def repair(self, x: np.ndarray) -> np.ndarray:
        """Points near these that meet the constraints on variables, for optimisers that take no such constraints."""
        return x

    def promising(self) -> list[np.ndarray]:
        """Any `x` that the family knows to be good, as candidates for the best known."""
        return []

    @functools.cached_property
    def box(self) -> Box:
        return Box(self.variables)

    def study(self) -> Table:
        """The keywords of a twinopt study."""
        texts = [term.text(self.box) for term in self.objectives]
        keys: Table = {"minimise": texts[0] if len(texts) == 1 else {f"f{i}": text for i, text in enumerate(texts)}}
        if self.measured:
            keys = {"fit": {name: series.tolist() for name, series in self.measured.items()}}
        if constraints := [*self.constraints, *(f"{term.text(self.box)} <= {most}" for term, most in self.limits)]:
            keys["constraints"] = constraints
        if self.scenarios:
            others = {f"load_{place}": {"parameters": {"load": load}} for place, load in enumerate(self.scenarios[1:])}
            keys |= {"parameters": {"load": self.scenarios[0]}, "scenarios": others, "robust": "worst"}
        return keys | {"variables": dict(self.variables), "deterministic": self.noise == "none"}

    def run(self, x: np.ndarray, seed: int, **parameters: float) -> dict[str, Any]:
        """One run, as an optimiser gets it."""
        stream = [seed, zlib.crc32(x.tobytes())] if self.noise == "separate" else seed
        luck = np.random.default_rng(stream).standard_normal((1, self.draws))
        return {name: runs[0, 0].tolist() for name, runs in self.simulate(x[None, None], luck, **parameters).items()}

    def scores(self, x: np.ndarray, outputs: Outputs) -> np.ndarray:
        """For each point: its objectives, and then by what share it is over each limit."""
        if self.measured:
            return np.sqrt((self.residuals(outputs) ** 2).mean(axis=-1, keepdims=True))
        excesses = [(term.value(x, outputs) - most) / (abs(most) or 1) for term, most in self.limits]
        return np.column_stack([*(term.value(x, outputs) for term in self.objectives), *excesses])

    def residuals(self, outputs: Outputs) -> np.ndarray:
        return np.hstack([outputs[name].mean(axis=1) - series for name, series in self.measured.items()])

    @property
    def cases(self) -> list[dict[str, float]]:
        """The parameters of each scenario."""
        return [{"load": load} for load in self.scenarios] or [{}]

    def true_scores(self, x: np.ndarray, runs: int | None = None) -> np.ndarray:
        """The scores of these points on the scoring runs. Fewer `runs` give a quick estimate."""
        runs = 1 if self.noise == "none" else runs or self.scoring_runs
        return np.vstack(
            [
                np.max([self.scores(part, self.unseen_outputs(part, runs, **case)) for case in self.cases], axis=0)
                for part in np.array_split(x, -(-len(x) // CHUNK))
            ]
        )

    def unseen_outputs(self, x: np.ndarray, runs: int, **parameters: float) -> Outputs:
        return self.simulate(x[:, None], _stratified_luck(runs, self.draws), **parameters)

    def judge(self, picks: np.ndarray) -> tuple[float, float]:
        """The true value of a pick, and the share by which it breaks its worst limit, or 0.

        The value of a front is minus its hypervolume.
        """
        scores, count = self.true_scores(picks), len(self.objectives)
        # An optimum that lies exactly on a limit must not break it by rounding.
        excesses = scores[:, count:].max(axis=1, initial=0).round(9)
        if count > 1:
            return -moocore.hypervolume(scores[excesses <= 0, :count], ref=self.worst), 0.0
        return float(scores[0, 0]), float(excesses[0])


@functools.lru_cache(maxsize=8)
def _stratified_luck(runs: int, draws: int) -> np.ndarray:
    """A Latin hypercube, whose means are far more exact than those of as many independent runs."""
    levels = ndtri((np.arange(runs) + 0.5) / runs)
    return np.random.default_rng(2**40 + runs).permuted(np.tile(levels[:, None], draws), axis=0)


def reals(low: float, high: float, count: int) -> Table:
    return {"low": float(low), "high": float(high), "count": int(count)}


def counts(low: int, high: int, count: int) -> Table:
    return {"low": int(low), "high": int(high), "count": int(count)}


def factor(luck: np.ndarray, spread: float | np.ndarray) -> np.ndarray:
    """Log-normal with a mean of 1."""
    return np.exp(spread * luck - spread**2 / 2)


def uniform(luck: np.ndarray) -> np.ndarray:
    return ndtr(luck)


def queue_wait(load: np.ndarray, servers: np.ndarray, overload: float = 30) -> np.ndarray:
    """The mean wait in service times, by Sakasegawa's formula. An overloaded queue grows for as long as the run."""
    demand = load / servers
    busy = np.minimum(demand, 0.97)
    return busy ** (np.sqrt(2 * servers + 2) - 1) / (servers * (1 - busy)) + overload * (demand - busy)
