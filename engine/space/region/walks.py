"""Random walks that stay inside a region and, in the long run, visit all its points equally often."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.region import lattice
from twinopt.engine.space.region.polytope import Polytope

# Each set of directions is worked out over this many variables at most.
WIDEST = 128
SETS = 12


@dataclass(frozen=True, slots=True)
class Direction:
    """A step that keeps every equation. It changes these `entries` of a walker's state by these `amounts`."""

    entries: Indices
    amounts: Floats
    behind: Floats
    ahead: Floats


class Walk:
    """Hit-and-run on the grid. A walker's state is its point followed by the sum of each row, as one column."""

    def __init__(self, polytope: Polytope, rng: Generator) -> None:
        self._polytope = polytope
        low, high = np.r_[polytope.floor, polytope.low], np.r_[polytope.ceiling, polytope.high]
        self._directions = []
        for columns, step in self._steps(rng):
            change = np.where(polytope.equal, 0, polytope.matrix[:, columns] @ step)
            entries = np.concatenate([columns, len(polytope.floor) + np.flatnonzero(change)])
            amounts = np.concatenate([step, change[change != 0]])[:, None]
            ends = low[entries, None], high[entries, None]
            self._directions.append(
                Direction(entries, amounts, np.where(amounts > 0, *ends), np.where(amounts < 0, *ends))
            )

    def _steps(self, rng: Generator) -> list[tuple[Indices, Floats]]:
        """Steps along the equations, each as the columns it changes and by how much.

        Some also run along inequalities, which is the way down a narrow region.
        """
        polytope = self._polytope
        free = np.flatnonzero(polytope.floor < polytope.ceiling)
        steps: dict[bytes, tuple[Indices, Floats]] = {}
        for share in np.linspace(
            0, 1, max(2, min(SETS, SETS * WIDEST // max(len(free), 1))) if len(polytope.matrix) else 1
        ):
            held = polytope.equal | (rng.random(len(polytope.equal)) < share**0.5)
            for columns in np.array_split(rng.permutation(free), math.ceil(len(free) / WIDEST) or 1):
                rows = np.flatnonzero(held & polytope.matrix[:, columns].any(axis=1))
                solved = lattice.solve(polytope.whole(rows, columns), [0] * len(rows), polytope.widths[columns])
                basis = solved[1].astype(float) if solved else np.empty((0, len(columns)))
                # The steps of a basis tend to share one variable, which their differences leave out.
                basis = np.vstack([basis, basis[1:] - basis[:-1]]) if len(rows) else basis
                order = np.argsort(columns)
                for short in basis[(np.abs(basis) <= polytope.widths[columns]).all(axis=1)][:, order]:
                    used, step = columns[order[short != 0]], short[short != 0]
                    step *= np.sign(step[0])
                    steps[used.tobytes() + step.tobytes()] = used, step
        return list(steps.values())

    def run(self, points: Floats, moves: int, rng: Generator) -> Floats:
        """Move each point `moves` times, to a place drawn evenly from a line through it."""
        if not self._directions:
            return points
        state = np.vstack([points.T, self._polytope.matrix @ points.T])
        for choice in rng.integers(len(self._directions), size=moves).tolist():
            direction = self._directions[choice]
            now = state[direction.entries]
            least = np.ceil(((direction.behind - now) / direction.amounts).max(axis=0))
            most = np.floor(((direction.ahead - now) / direction.amounts).min(axis=0))
            times = least + np.floor(rng.random(len(points)) * (most - least + 1))
            state[direction.entries] = now + direction.amounts * times
        moved = state[: points.shape[1]].T
        # Sums beyond a float's 53 bits drift.
        return np.where(self._polytope.allows(moved)[:, None], moved, points)

    def run_by_trial(
        self, points: Floats, known: Floats, allows: Callable[[Floats], Mask], moves: int, rng: Generator
    ) -> Floats:
        """`run` for a region whose edges can only be found by trying. The spread of `known` points sizes the moves."""
        points, (size, n) = points.copy(), points.shape
        spread, each = known.std(axis=0) + 1, np.arange(size)
        for kind in rng.random(moves).tolist():
            trial = points.copy()
            if kind < 0.15:
                first, second = rng.integers(n, size=(2, size))
                trial[each, first], trial[each, second] = points[each, second], points[each, first]
            elif kind < 0.3 or not self._directions:
                first, second = rng.integers(len(known), size=(2, size))
                share = 1 if self._polytope.equal.any() or kind < 0.2 else 10 ** rng.uniform(-2, 0, (size, 1))
                trial += np.rint(share * (known[first] - known[second]))
            else:
                for choice in rng.integers(len(self._directions), size=1 + (kind > 0.8)).tolist():
                    direction = self._directions[choice]
                    columns = direction.entries[direction.entries < n]
                    step = direction.amounts[: len(columns), 0]
                    reach = (spread[columns] / np.abs(step)).min() * 10 ** rng.uniform(-1.5, 0.7, size)
                    trial[:, columns] += np.outer(np.ceil(reach) * rng.choice([-1, 1], size), step)
            allowed = allows(trial)
            points[allowed] = trial[allowed]
        return points
