"""What the constraints cost: the designs that the search tried, and those that only just miss a limit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.space import Space
from twinopt.report.constraints import ConstraintLine
from twinopt.report.data import HistorySample
from twinopt.report.variables import differences, numbers, points_at
from twinopt.report.wording import number

MOST_MISSES = 5
# A quantity that is off its limit by more than this factor is not near it.
FARTHEST = 4


@dataclass(frozen=True)
class NearMiss:
    """A design that beats the chosen one on the objective, and breaks limits. `broken` has each one and its value."""

    step: str
    saving: str
    broken: list[tuple[str, str]]
    runs: int


@dataclass(frozen=True)
class Tradeoffs:
    """Each design but the chosen one and the start point has a place in `values` and `feasible`.

    quantities: a row for each constraint, with the same places.
    near: the places of the `misses`.
    designs: how many were tried, those two included.
    """

    values: Floats
    feasible: Mask
    quantities: Floats
    near: Indices
    misses: list[NearMiss]
    designs: int
    caveat: str


def tradeoffs(
    runs: HistorySample, result: dict[str, Any], space: Space, bounds: list[ConstraintLine]
) -> Tradeoffs | None:
    rows = np.flatnonzero(runs.searched[runs.sampled] & np.isfinite(runs.values[runs.sampled]))
    named = {name for bound in bounds for name in bound.quantity.outputs}
    if result["best"] is None or not bounds or not named <= runs.outputs.keys() or not len(rows):
        return None
    # These two are drawn from their confirmation, and a second value from the search would only confuse.
    known = [space.encode(point) for point in (result["best"], (result["start"] or {}).get("point")) if point]
    for own in numbers(space, np.array(known)):
        rows = rows[(runs.numbers[rows] != own).any(axis=1)]
    _, first, design, counts = np.unique(
        runs.numbers[rows], axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    if not len(first):
        return None
    columns = {name: runs.outputs[name][:, rows] for name in named}
    if variables := {name for bound in bounds for name in bound.quantity.variables}:
        columns |= space.columns(points_at(space, runs.numbers[rows[first]])[design], variables)
    values = np.bincount(design, runs.values[runs.sampled[rows]]) / counts
    quantities = np.array([_worst(bound, columns, named, design, counts) for bound in bounds])
    excess = np.array([bound.sign * (own - bound.limit) for bound, own in zip(bounds, quantities, strict=True)])
    broken = excess > 1e-12 * np.abs(quantities)
    near = _near_misses(result, values, excess, broken, bounds)
    points = points_at(space, runs.numbers[rows[first[near]]])
    exact = result["study"]["deterministic"]
    misses = [
        NearMiss(
            differences(space, point, result["best"]),
            _rough(abs(values[place] - result["objective"]), exact),
            [(b.text, _rough(quantities[k, place], exact, b.limit)) for k, b in enumerate(bounds) if broken[k, place]],
            int(counts[place]),
        )
        for place, point in zip(near, space.decode(points), strict=True)
    ]
    few = "a few runs, which understate a risk" if result["study"]["risks"] else "a run or two"
    caveat = "" if exact else f"Most rest on {few}, so one that seems to beat the chosen design may have been lucky."
    designs = len(first) + len(np.unique(known, axis=0))
    return Tradeoffs(values, ~broken.any(axis=0), quantities, near, misses, designs, caveat)


def _worst(
    bound: ConstraintLine, columns: dict[str, Any], outputs: set[str], design: Indices, counts: Indices
) -> Floats:
    """Each design's mean. An output has a row for each scenario of a robust study, and the tightest of them counts."""
    scenarios = range(len(columns[next(iter(outputs))]))
    each = (bound.of(columns | {name: columns[name][place] for name in outputs}) for place in scenarios)
    return np.asarray(bound.sign * np.max([bound.sign * np.bincount(design, own) / counts for own in each], axis=0))


def _near_misses(
    result: dict[str, Any], values: Floats, excess: Floats, broken: Mask, bounds: list[ConstraintLine]
) -> Indices:
    """The designs that no other beats both in the objective and in how little it breaks the limits, nearest first."""
    sign = -1 if result["study"]["maximise"] else 1
    # With noise in the objective, a design must look better than the chosen one can be.
    reach = min(sign * end for end in result["interval"] or [result["objective"]])
    scales = [abs(bound.limit) or np.median(np.abs(own)) or 1.0 for bound, own in zip(bounds, excess, strict=True)]
    distance = (shares := excess.clip(min=0).T / scales).sum(axis=1)
    widest = np.array([1 - 1 / FARTHEST if bound.sign * bound.limit < 0 else FARTHEST - 1 for bound in bounds])
    near = broken.any(axis=0) & (shares <= widest).all(axis=1)
    better = np.flatnonzero(near & (sign * values < reach - 1e-12 * abs(reach)))
    better = better[np.lexsort((values[better] * sign, distance[better]))]
    costs = sign * values[better]
    return np.asarray(better[costs < np.minimum.accumulate(np.append(np.inf, costs))[:-1]][:MOST_MISSES])


def _rough(value: float, exact: bool, apart_from: float | None = None) -> str:
    """A mean of a few runs bears three digits, or as many as tell it from its limit."""
    digits = next((d for d in range(6 if exact else 3, 16) if float(f"{value:.{d}g}") != apart_from), 16)
    return number(float(f"{value:.{digits}g}")) if digits <= 6 else f"{value:.{digits}g}"
