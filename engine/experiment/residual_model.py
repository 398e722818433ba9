"""A model of a calibration's residuals that follows the valley of good fits, however far that leads."""

from dataclasses import dataclass

import numpy as np

from twinopt.engine.space.axes import Floats

# How far the residuals bend away from a plane across the box, as a share of their usual change across it.
BENDING = 0.1
# A run whose residuals differ from the best's by d, in that usual change, is trusted to within this times d squared.
DISTRUST = 5.0
DESCENT_STEPS = 8


@dataclass(frozen=True)
class ResidualModel:
    """A cubic smoothing spline over the unit box, for all the residuals at once.

    What makes a run count for little is a poor fit, and not its distance from the best. So the runs at the far end of
    a valley place it there, and the many near the best give its slopes.

    weights: a row for each run, then one for the constant and for each slope.
    scatter: its product with the terms at a place has the squared length that the runs' noise adds to the model there.
    error: a score of how well each run is predicted from the others. Lower is better.
    """

    places: Floats
    weights: Floats
    scatter: Floats
    error: float

    @classmethod
    def of(cls, places: Floats, residuals: Floats, variances: Floats, best: int) -> "ResidualModel":
        """From distinct places. `variances` are those of their rows of residuals, summed over each row."""
        rows, n = places.shape
        apart = np.linalg.norm(places[:, None] - places, axis=2)
        changes = np.sqrt((((residuals - residuals[best]) ** 2).sum(axis=1) - variances).clip(0))
        clear = changes**2 > 4 * variances
        usual = float(np.quantile(changes[clear] / apart[best, clear], 0.75)) if clear.any() else 0.0
        usual = usual or float(np.sqrt(variances.max())) or 1.0
        doubts = variances / usual**2 + (DISTRUST * (changes / usual) ** 2) ** 2 + 1e-12
        plane = np.column_stack([np.ones(rows), places])
        system = np.block([[BENDING**2 * apart**3 + np.diag(doubts), plane], [plane.T, -1e-8 * np.eye(n + 1)]])
        known = np.vstack([residuals - residuals[best], np.zeros((n + 1, residuals.shape[1]))])
        weights, inverse = np.linalg.solve(system, known), np.linalg.inv(system)
        misses = (weights[:rows] ** 2).sum(axis=1) / inverse.diagonal()[:rows] ** 2
        weights[rows] += residuals[best]
        error = float(np.log(misses + variances + (1e-6 * usual) ** 2).mean())
        return cls(places, weights, np.sqrt(variances)[:, None] * inverse[:rows], error)

    def square(self, place: Floats) -> float:
        """The squared misfit, less what the runs' noise is expected to add to it."""
        terms = self._terms(place)
        return float(((terms @ self.weights) ** 2).sum() - ((self.scatter @ terms) ** 2).sum())

    def refit(self, place: Floats, fixed: int, precision: float) -> Floats:
        """The best place near this one with one variable `fixed`, by Levenberg and Marquardt's steps within the box.

        A gain in the squared misfit of less than `precision` is not worth a step.
        """
        residuals, damping = self._terms(place) @ self.weights, precision
        for _ in range(DESCENT_STEPS):
            slopes = self._slopes(place)
            downhill = -slopes @ residuals
            free = ~((place <= 0) & (downhill < 0)) & ~((place >= 1) & (downhill > 0))
            free[fixed] = False
            curvature = slopes[free] @ slopes[free].T
            step = np.linalg.lstsq(curvature + damping * np.eye(free.sum()), downhill[free], rcond=None)[0]
            if step @ downhill[free] <= precision:
                break
            trial = place.copy()
            trial[free] = (place[free] + step).clip(0, 1)
            if (after := self._terms(trial) @ self.weights) @ after < residuals @ residuals:
                place, residuals, damping = trial, after, max(damping / 4, precision)
            else:
                damping = max(4 * damping, float(2 * step @ downhill[free] / (step @ step)))
        return place

    def _terms(self, place: Floats) -> Floats:
        return np.concatenate([BENDING**2 * np.linalg.norm(place - self.places, axis=1) ** 3, [1.0], place])

    def _slopes(self, place: Floats) -> Floats:
        """[variable, residual]"""
        offsets, rows = place - self.places, len(self.places)
        bends = 3 * BENDING**2 * np.linalg.norm(offsets, axis=1) * offsets.T
        return np.asarray(bends @ self.weights[:rows] + self.weights[rows + 1 :])
