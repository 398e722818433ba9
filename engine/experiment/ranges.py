"""How far each variable of a calibration can move, with the others refitted within their bounds, and fit about as well.

That is the variable's profile. A local model of the residuals says where each end of it lies, a run is made there, and
the model is fitted again about that run, until a run that fits about as well lies close to the expected end.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from twinopt.engine.experiment.confirmation.evidence import Stage
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.run_log import RunLog
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.fit import rms
from twinopt.engine.problem.problem import Problem
from twinopt.engine.seeds import RANGES
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points

if TYPE_CHECKING:
    from twinopt.engine.surrogates.quadratic import LocalQuadratic

# A fit is about as good if its misfit is higher by no more than this share.
AS_WELL = 0.1
# No misfit counts as less than that of an error of this share in the data, since they have only so many digits.
EXACT = 1e-3
# A run aims at this share of the tolerated excess. An end is found if it is expected to lie at most this much further.
AIM, CLOSE = 0.8, 0.25
# The longest step from one run to the next, in ranges.
STRIDE = 0.35
# The tries that are allowed for each end, and the runs of each try if the model is noisy.
TRIES, NOISY_RUNS = 6, 3
# Close runs on one seed agree, which passes for little noise and would give wild slopes.
LEAST_NOISE = 0.08
# Two variables trade off if their errors are this correlated, and each is loose by this share of its size or range.
CORRELATED, LOOSE = 0.9, 0.05
# The cosine above which two variables have the same effect on the residuals.
SAME_EFFECT = 0.97
MOST_ROWS, MOST_VARIABLES = 1000, 40


def with_room_for_ranges(plan: Plan) -> Plan:
    """The plan of a fit with up to a quarter of its budget kept for its ranges, if its search can spare that."""
    space, each = plan.problem.space, 1 if plan.deterministic else NOISY_RUNS
    count = int((~space.unordered & (space.top > 0)).sum())
    # Any other method is told how to spend its budget by its own settings.
    if not plan.problem.fit or not plan.method.polished or space.size <= plan.budget or count > MOST_VARIABLES:
        return plan
    searching = (10 + 4 * space.n + len(space.starts)) * (plan.replications or 1) + plan.reserve
    runs = min(2 * count * TRIES * each, plan.budget // 4, plan.budget - searching)
    return dataclasses.replace(plan, budget=plan.budget - runs, ranges=runs) if runs >= 2 * each else plan


def check_ranges(plan: Plan, run_log: RunLog, winner: Points | None) -> Stage[None]:
    """Spend the plan's runs for ranges. Without noise the `winner` is whichever point is best, perhaps one of these."""
    left, block, rng = plan.ranges, RANGES, np.random.default_rng(plan.seed)
    walks: dict[tuple[int, int], _Walk] = {}
    while True:
        history = run_log.history()
        rows, costs = history.ranking()
        if not np.isfinite(costs[:1]).any():
            return
        best = history.points[rows[0]] if winner is None or plan.deterministic else winner
        if (profiles := Profiles.of(plan.problem, history, best)) is None:
            return
        requests, each = list[Request](), NOISY_RUNS if profiles.noisy else 1
        ends = [(variable, side) for side in (-1, 1) for variable in range(len(profiles.columns))]
        for end in ends:
            walk = walks.setdefault(end, _Walk(*end))
            point = walk.next(profiles, rng) if left >= each else None
            if point is not None and not any((point == other.points).all() for other in requests):
                requests.append(Request(point[None], range(1) if plan.deterministic else range(block, block + each)))
                left, block = left - each, block + each
        if not requests:
            return
        yield requests


@dataclass(frozen=True)
class _End:
    """`reached` is the furthest point that was seen to fit about as well. The model puts the end at `expected`."""

    reached: Points
    expected: int
    found: bool


class Profiles:
    """What the runs of a history show about the point `best`. Offsets from it are in ranges, for the ordered `columns`.

    least: the square of the best point's misfit. One that is higher by up to `excess` counts as about as good.
    """

    def __init__(self, problem: Problem, history: History, best: Points) -> None:
        space = problem.space
        self.problem, self.best = problem, best
        self.columns = np.flatnonzero(~space.unordered & (space.top > 0) & space.active(best[None])[0])
        self.top = space.top[self.columns]
        rows = np.flatnonzero(~history.failed & ~np.delete(history.points - best, self.columns, axis=1).any(axis=1))
        # A run that has blown up would bend the model however far away it is.
        sizes = rms(problem.residuals(history.table[rows]))
        rows = rows[sizes <= 100 * np.quantile(sizes, 0.75)] if len(rows) else rows
        if len(rows) > MOST_ROWS:
            near = np.linalg.norm(self.offsets(history.points[rows]), axis=1).argsort(kind="stable")
            rows = np.union1d(rows[near[: MOST_ROWS // 2]], rows[-MOST_ROWS // 2 :])
        self._points, self._margins = history.points[rows], history.scores[rows, 1:]
        self._residuals = _compressed(problem.residuals(history.table[rows]))
        self._own = self._residuals[(self._points == best).all(axis=1)]
        self._models: dict[bytes, LocalQuadratic] = {}

    @classmethod
    def of(cls, problem: Problem, history: History, best: Points) -> "Profiles | None":
        """None if the runs are too few."""
        found = cls(problem, history, best)
        enough = len(found.columns) > 0 and len(np.unique(found._points, axis=0)) >= 2 * len(found.columns) + 2
        return found if enough and len(found._own) else None

    def offsets(self, points: Points) -> Floats:
        return np.asarray((points - self.best)[..., self.columns] / self.top)

    @cached_property
    def _noise(self) -> Floats:
        """Rows whose products add up to the covariance of one run's residuals."""
        points, counts = np.unique(self._points, axis=0, return_counts=True)
        own = (
            self._own if len(self._own) > 1 else self._residuals[(self._points == points[counts.argmax()]).all(axis=1)]
        )
        deviations = (own - own.mean(axis=0)) / math.sqrt(max(len(own) - 1, 1))
        return np.asarray(deviations * (np.abs(deviations).max() > 1e-6 * np.abs(own).max()))

    @property
    def noisy(self) -> bool:
        return bool(self._noise.any())

    @cached_property
    def least(self) -> float:
        return float((self._own.mean(axis=0) ** 2).sum())

    @cached_property
    def excess(self) -> float:
        from scipy.special import stdtrit

        fit, noise = self.problem.fit, self._noise
        assert fit
        targets = {place: fit.data[place].targets for place in fit.used}
        count = sum(map(len, targets.values()))
        # Few measurements leave more uncertainty than that, as their 95% confidence interval shows.
        freedom = count - len(self.columns)
        share = max((1 + AS_WELL) ** 2 - 1, float(stdtrit(freedom, 0.975)) ** 2 / freedom if freedom > 0 else 0)
        # So may errors that are stated, and that the residuals happen to fall short of.
        stated = fit.measure in ("rmse", "log") and all(fit.errors_of(place) is not None for place in targets)
        excess = max(share * self.least, stated * 1.96**2 / count / max(fit.data[p].scale for p in targets) ** 2)
        rounded = fit.residuals_for({place: (1 + EXACT) * values[None] for place, values in targets.items()})
        # A difference that the runs of one try could not show must count as none.
        blur = (
            4 * ((noise @ self._own.mean(axis=0)) ** 2).sum() / NOISY_RUNS
            + 2 * ((noise @ noise.T) ** 2).sum() / NOISY_RUNS**2
        )
        return float(excess + math.sqrt(blur) + (float(rms(rounded[0])) ** 2 or 1e-300))

    def rise(self, point: Points) -> float:
        """By what share of the tolerated excess the point's runs fit worse than the best. Infinite without any."""
        if not (rows := (self._points == point).all(axis=1)).any() or (self._margins[rows].mean(axis=0) > 0).any():
            return math.inf
        square = (self._residuals[rows].mean(axis=0) ** 2).sum() - (self._noise**2).sum() / rows.sum()
        return float(square - self.least) / self.excess

    def has_run(self, point: Points) -> bool:
        return bool((self._points == point).all(axis=1).any())

    @cached_property
    def _as_good(self) -> Points:
        points, counts = np.unique(self._points, axis=0, return_counts=True)
        points = points[counts >= (NOISY_RUNS if self.noisy else 1)]
        return np.vstack([self.best, points[[self.rise(point) <= 1 for point in points]]])

    def end(self, variable: int, side: int) -> _End:
        """That of one of the `columns`, below the best point if `side` is -1 and above it if that is 1."""
        column = self.columns[variable]
        reached = self._as_good[(side * self._as_good[:, column]).argmax()]
        further = max(side * (self.furthest(reached, variable, side, 1.0, 1.0)[column] - reached[column]), 0)
        whole = further + abs(reached[column] - self.best[column])
        return _End(reached, int(reached[column] + side * further), bool(further <= CLOSE * whole))

    def furthest(self, centre: Points, variable: int, side: int, stride: float, aim: float) -> Points:
        """The point within a `stride` of `centre` that takes one variable furthest, and is expected to fit as aimed."""
        from scipy.optimize import LinearConstraint, minimize

        model, place = self._model(centre), centre[self.columns] / self.top
        low, high = np.maximum(-stride, -place), np.minimum(stride, 1 - place)
        slopes = model.slopes(0 * place) / math.sqrt(self.excess)
        # In these coordinates the region that fits is about a ball of radius 1, however thin it is among the variables.
        _, sizes, axes = np.linalg.svd(np.vstack([slopes, np.eye(len(place)) / stride]), full_matrices=False)
        basis = axes.T / sizes
        heading = side * basis[variable] / np.linalg.norm(basis[variable])

        def spare(z: Floats) -> float:
            return aim - float((model((basis @ z)[None]) ** 2).sum() - self.least) / self.excess

        def slope(z: Floats) -> Floats:
            return np.asarray(-2 * model((basis @ z)[None])[0] @ model.slopes(basis @ z) @ basis / self.excess)

        lengths = np.linalg.norm(basis, axis=1)
        limits = [
            LinearConstraint(basis / lengths[:, None], low / lengths, high / lengths),
            {"type": "ineq", "fun": spare, "jac": slope},
        ]
        found = minimize(
            lambda z: -heading @ z,
            0.1 * heading,
            jac=lambda _: -heading,
            method="SLSQP",
            constraints=limits,
            tol=1e-3,
            options={"maxiter": 40},
        )
        steps = np.nan_to_num(basis @ found.x).clip(low, high) * self.top
        steps[variable] = side * math.floor(side * steps[variable] + 1e-6)
        point = centre.copy()
        point[self.columns] = (centre[self.columns] + steps.round()).clip(0, self.top)
        # A step that ends all but on a bound is meant to end there.
        point[self.columns] = np.where(
            point[self.columns] > (1 - 1e-6) * self.top,
            self.top,
            point[self.columns] * (point[self.columns] > 1e-6 * self.top),
        )
        return point

    def _model(self, centre: Points) -> "LocalQuadratic":
        from twinopt.engine.surrogates.quadratic import LocalQuadratic

        if (key := centre.tobytes()) not in self._models:
            offsets = self.offsets(self._points) - self.offsets(centre)
            unit = max(float(np.unique(np.linalg.norm(offsets, axis=1))[: 2 * len(self.columns) + 2].max()), 1e-4)
            self._models[key] = LocalQuadratic.about(offsets, self._residuals, unit, self.noisy, LEAST_NOISE)
        return self._models[key]

    def describe(self) -> dict[str, Any]:
        """The `ranges`, the `tradeoffs` and the `tolerated` misfit of a result."""
        space, ranges, sizes = self.problem.space, {}, []
        for variable, column in enumerate(self.columns.tolist()):
            ends = [self.end(variable, side) for side in (-1, 1)]
            three = np.tile(self.best, (3, 1))
            three[::2, column] = [end.reached[column] if end.found else end.expected for end in ends]
            low, value, high = (row[column] for row in space.cells(three))
            shares = (three[:, column] / space.top[column]).tolist()
            ranges[space.names[column]] = {"low": low, "value": value, "high": high, "shares": shares}
            ranges[space.names[column]] |= {
                "checked": [end.found for end in ends],
                "settled": _is_settled(low, high, shares),
            }
            numeric = all(isinstance(end, int | float) for end in (low, high))
            # The value itself, in ranges.
            size = abs(value) * (shares[2] - shares[0]) / abs(high - low) if numeric and low != high else 1.0
            sizes.append(min(size, 1.0) if low != high else np.inf)
        names = list(ranges)
        tradeoffs = [{"variables": [names[a], names[b]], "correlation": c} for a, b, c in self._pairs(np.array(sizes))]
        return {"ranges": ranges, "tradeoffs": tradeoffs, "tolerated": math.sqrt(self.least + self.excess)}

    def _pairs(self, sizes: Floats) -> Iterator[tuple[int, int, float]]:
        """The variables that trade off. One of each pair is then held fixed, or its uncertainty would spread to all."""
        model, free = self._model(self.best), np.arange(len(sizes))
        slopes = model.slopes(np.zeros(len(free)))
        values, axes = np.linalg.eigh(slopes.T @ slopes)
        # Noise in the slopes would pass for an effect.
        values -= self.noisy * (axes.T @ model.slope_errors(len(free)) @ axes).diagonal()
        # The last term keeps a direction that has no effect at all to about twice its range.
        precision = (axes * (values.clip(0) / self.excess).clip(max=1e12)) @ axes.T + 0.3 * np.eye(len(free))
        effects = slopes / np.linalg.norm(slopes, axis=0).clip(1e-300)
        while True:
            shape, like = np.linalg.inv(precision[np.ix_(free, free)]), (effects.T @ effects)[np.ix_(free, free)]
            halves = np.sqrt(shape.diagonal())
            correlations, loose = shape / np.outer(halves, halves), halves > LOOSE * sizes[free]
            # Where noise leaves many variables loose, no two seem correlated. Two with the same effect still trade off.
            correlations = np.where(np.abs(like) > SAME_EFFECT, -like, correlations)
            alike = np.triu((np.abs(correlations) > CORRELATED) & np.outer(loose, loose), 1)
            if not alike.any():
                return
            one, other = divmod(int((alike * (1 + np.abs(like))).argmax()), len(free))
            yield int(free[one]), int(free[other]), float(correlations[one, other])
            free = np.delete(free, one)


@dataclass
class _Walk:
    """The tries for one end of one variable's range. `rise` is that of the try before the `last`."""

    variable: int
    side: int
    stride: float = STRIDE
    last: Points | None = None
    rise: float = math.inf

    def next(self, profiles: Profiles, rng: np.random.Generator) -> Points | None:
        """None if the end is found, or if there is nothing new to try."""
        if (end := profiles.end(self.variable, self.side)).found:
            return None
        centre, rise = end.reached, 0.0 if self.last is None else profiles.rise(self.last)
        if self.last is not None and 1 < rise < self.rise / 2:
            # A try that missed shows the way back, as long as each miss is far smaller than the one before.
            centre = self.last
        elif self.last is not None and rise > 1:
            self.stride = float(np.abs(profiles.offsets(self.last) - profiles.offsets(centre)).max()) / 2 or self.stride
        elif self.last is not None:
            self.stride = min(2 * self.stride, STRIDE)
        self.rise = rise if centre is self.last else math.inf
        point = profiles.furthest(centre, self.variable, self.side, self.stride, AIM)
        self.last = profiles.problem.space.snap(point[None], rng)[0]
        return self.last if profiles.noisy or not profiles.has_run(self.last) else None


def _compressed(residuals: Floats) -> Floats:
    """No more columns than rows, with the same products between rows. A row's length is the misfit."""
    rows, count = residuals.shape
    if count <= rows or not rows:
        return np.asarray(residuals / math.sqrt(count))
    lengths = np.linalg.norm(residuals, axis=1).clip(1e-300)[:, None]
    unit = residuals / lengths
    values, vectors = np.linalg.eigh(unit @ unit.T)
    kept = values >= 1e-14 * values[-1]
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]) * lengths / math.sqrt(count))


def _is_settled(low: Any, high: Any, shares: list[float]) -> bool:
    """Not if it can take a third of its range, or a tenth that ends at a bound or spans a factor of two."""
    width, numeric = shares[2] - shares[0], all(isinstance(end, int | float) for end in (low, high))
    doubles = numeric and low * high > 0 and max(low / high, high / low) >= 2
    return width < (0.1 if doubles or shares[0] == 0 or shares[2] == 1 else 1 / 3)
