"""The whole-number solutions of linear equations: one of them, and short steps that lead to all the others."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from twinopt.engine.space.axes import Floats

# Python's integers, which do not overflow.
Whole: TypeAlias = NDArray[Any]

MOST_PASSES = 60


def solve(rows: Whole, targets: Sequence[int], widths: Floats) -> tuple[Whole, Whole] | None:
    """A solution of rows @ x == targets and a basis of rows @ x == 0, one step to a row; None if there is none.

    Steps are kept short as shares of `widths`.
    """
    steps = np.eye(len(widths), dtype=np.int64).astype(object)
    solution = np.zeros(len(widths), dtype=object)
    for row, target in zip(rows, targets, strict=True):
        used = np.flatnonzero(row)
        effects = steps[:, used] @ row[used]
        # Euclid's algorithm, until one step alone has an effect on this row.
        while len(active := np.flatnonzero(effects)) > 1:
            pivot = active[np.abs(effects[active]).argmin()]
            others = active[active != pivot]
            times = (2 * effects[others] + effects[pivot]) // (2 * effects[pivot])
            effects[others] -= times * effects[pivot]
            steps[others] -= np.outer(times, steps[pivot])
        missing = target - solution[used] @ row[used]
        if missing and (not len(active) or missing % effects[active[0]]):
            return None
        if len(active):
            solution += missing // effects[active[0]] * steps[active[0]]
            steps = np.delete(steps, active[0], axis=0)
    _shorten(steps, widths)
    for _ in range(4 if len(steps) and solution.any() else 0):
        times = np.linalg.lstsq((steps.astype(float) / widths).T, solution.astype(float) / widths)[0]
        solution -= _whole(times) @ steps
    return solution, steps


def _shorten(steps: Whole, widths: Floats) -> None:
    """Take multiples of each step from the others for as long as that shortens them."""
    scaled = steps.astype(float) / widths
    for _ in range(MOST_PASSES):
        changed = False
        for pivot in np.argsort((scaled**2).sum(axis=1), kind="stable"):
            overlaps = scaled @ scaled[pivot]
            ratios = overlaps / overlaps[pivot]
            ratios[pivot] = 0
            if len(longer := np.flatnonzero(np.abs(ratios) > 0.501)):
                steps[longer] -= np.outer(_whole(ratios[longer]), steps[pivot])
                scaled[longer] = steps[longer].astype(float) / widths
                changed = True
        if not changed:
            return


def _whole(values: Floats) -> Whole:
    return np.array([round(value) for value in values.tolist()], dtype=object)
