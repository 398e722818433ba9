"""The designs that a study tried, each by the mean of all its runs, for the chart of what the constraints cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.space import Space
from twinopt.report.constraints import ConstraintLine
from twinopt.report.data import HistorySample
from twinopt.report.variables import numbers, points_at


@dataclass(frozen=True)
class TriedDesigns:
    """All but the chosen one, the start point and the near misses, which the result itself describes.

    quantities: a row for each constraint, with a value for each design.
    count: how many were tried, those included.
    """

    points: list[dict[str, Any]]
    runs: Indices
    values: Floats
    feasible: Mask
    quantities: Floats
    count: int


def tried_designs(
    runs: HistorySample, result: Mapping[str, Any], space: Space, bounds: Sequence[ConstraintLine]
) -> TriedDesigns | None:
    rows = np.flatnonzero(np.isfinite(runs.values[runs.sampled]))
    named = {name for bound in bounds for name in bound.quantity.outputs}
    if result["best"] is None or not bounds or not named <= runs.outputs.keys() or not len(rows):
        return None
    described = [result["best"], *(each["point"] for each in [result["start"], *result["near_misses"]] if each)]
    known = np.array(list(map(space.encode, described)))
    for own in numbers(space, known):
        rows = rows[(runs.numbers[rows] != own).any(axis=1)]
    if not len(rows):
        return None
    distinct, design, counts = np.unique(runs.numbers[rows], axis=0, return_inverse=True, return_counts=True)
    points, columns = points_at(space, distinct), {name: runs.outputs[name][:, rows] for name in named}
    if variables := {name for bound in bounds for name in bound.quantity.variables}:
        columns |= space.columns(points[design], variables)
    values = np.bincount(design, runs.values[runs.sampled[rows]]) / counts
    quantities = np.array([_worst(bound, columns, named, design, counts) for bound in bounds])
    excess = np.array([bound.sign * (own - bound.limit) for bound, own in zip(bounds, quantities, strict=True)])
    feasible = ~(excess > 1e-12 * np.abs(quantities)).any(axis=0)
    count = len(points) + len(np.unique(known, axis=0))
    return TriedDesigns(space.decode(points), counts, values, feasible, quantities, count)


def _worst(
    bound: ConstraintLine, columns: dict[str, Any], outputs: set[str], design: Indices, counts: Indices
) -> Floats:
    """Each design's mean. An output has a row for each scenario of a robust study, and the tightest of them counts."""
    scenarios = range(len(columns[next(iter(outputs))]))
    each = (bound.of(columns | {name: columns[name][place] for name in outputs}) for place in scenarios)
    return np.asarray(bound.sign * np.max([bound.sign * np.bincount(design, own) / counts for own in each], axis=0))
