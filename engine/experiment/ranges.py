"""How far each variable of a calibration can move, with the others refitted within their bounds, and fit about as well.

That is the variable's profile. A model of the residuals says where each end of it lies, a run is made there, and the
model learns from that run, until one that fits about as well lies close to the expected end.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twinopt.engine.experiment.confirmation.evidence import Stage
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.residual_model import ResidualModel
from twinopt.engine.experiment.run_log import RunLog
from twinopt.engine.methods.base import Request
from twinopt.engine.problem.fit import rms
from twinopt.engine.problem.problem import Problem
from twinopt.engine.seeds import RANGES
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points
from twinopt.engine.space.space import Space

# A fit is about as good if its misfit is higher by no more than this share.
AS_WELL = 0.1
# No misfit counts as less than that of an error of this share in the data, since they have only so many digits.
EXACT = 1e-3
# A run aims at this share of the tolerated excess. An end is found if it is expected to lie at most this much further.
AIM, CLOSE = 0.85, 0.15
# The tries that are allowed for each end, and the runs of each try if the model is noisy.
TRIES, NOISY_RUNS = 6, 3
# Two variables trade off if each takes the other over this share of its range, and that is this share of its size.
CORRELATED, LOOSE = 0.8, 0.1
MOST_POINTS, MOST_VARIABLES = 400, 40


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
        ends = [walks.setdefault(end, _Walk(*end)) for end in itertools.product(range(len(profiles.columns)), (-1, 1))]
        # Where the runs do not suffice for all, they go to the ends that may lie furthest beyond what has been seen.
        ends.sort(key=lambda walk: -walk.urgency(profiles))
        for walk in ends:
            if left < each or len(requests) >= max(2, left // each // 3):
                break
            point = walk.next(profiles, rng)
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
    expected: Points
    found: bool


@dataclass(frozen=True)
class _Scale:
    """From grid indices to places in the unit box. Where a variable has a ratio of its bounds, that is logarithmic."""

    top: Indices
    ratios: Floats

    def places(self, indices: Points) -> Floats:
        return np.asarray(np.log1p((self.ratios - 1) * indices / self.top) / np.log(self.ratios))

    def indices(self, place: Floats) -> Floats:
        return np.asarray(np.expm1(place * np.log(self.ratios)) / (self.ratios - 1) * self.top)


def _scales(space: Space, columns: Indices) -> list[_Scale]:
    """The variables' own, and one in which all that are positive are logarithmic. A product is then a plane."""
    even = np.full(len(columns), 1 + 1e-9)
    ratios, top = even.copy(), space.top[columns]
    for place, column in enumerate(columns.tolist()):
        low, second, high = space.layout.axes[column].values(np.array([0, top[place] // 2 or 1, top[place]]))
        numeric = all(isinstance(value, int | float) for value in (low, second, high))
        if (
            numeric
            and 0 < low < high
            and math.isclose((second - low) / (high - low), (top[place] // 2 or 1) / top[place], rel_tol=1e-3)
        ):
            ratios[place] = high / low
    return [_Scale(top, ratios), _Scale(top, even)][: 1 + (ratios != even).any()]


class Profiles:
    """What the runs of a history show about the point `best`, in the ordered `columns`.

    least: the square of the best point's misfit. One that is higher by up to `excess` counts as about as good.
    """

    def __init__(self, problem: Problem, history: History, best: Points) -> None:
        space = problem.space
        self.problem, self.best = problem, best
        self.columns = np.flatnonzero(~space.unordered & (space.top > 0) & space.active(best[None])[0])
        alike = ~history.failed & ~np.delete(history.points - best, self.columns, axis=1).any(axis=1)
        groups = [own for rows in history.groups() if len(own := rows[alike[rows]])]
        if len(groups) > MOST_POINTS:
            misfits = [history.scores[rows, 0].mean() * (history.points[rows[0]] != best).any() for rows in groups]
            # The latest runs are those at the ends.
            kept = {*np.argsort(misfits, kind="stable")[: MOST_POINTS // 2], *range(len(groups))[-MOST_POINTS // 2 :]}
            groups = [groups[place] for place in sorted(kept)]
        self._points, self._counts = history.points[[rows[0] for rows in groups]], np.array(list(map(len, groups)))
        self._feasible = [(history.scores[rows, 1:].mean(axis=0) <= 0).all() for rows in groups]
        self._groups, self._table, self._own = groups, history.table, self._row_of(best)
        self._ends: dict[tuple[int, int], _End] = {}

    @classmethod
    def of(cls, problem: Problem, history: History, best: Points) -> "Profiles | None":
        """None if the runs are too few."""
        found = cls(problem, history, best)
        enough = 0 < len(found.columns) <= len(found._points) / 2 - 1
        return found if enough and found._own is not None else None

    def _row_of(self, point: Points) -> int | None:
        return next(iter(np.flatnonzero((self._points == point).all(axis=1)).tolist()), None)

    def _runs(self, row: int) -> Floats:
        """The residuals of a point's runs, scaled so that the length of each is its misfit."""
        residuals = self.problem.residuals(self._table[self._groups[row]])
        return np.asarray(residuals / math.sqrt(residuals.shape[1]))

    @cached_property
    def _means(self) -> Floats:
        return np.array([self._runs(row).mean(axis=0) for row in range(len(self._points))])

    @cached_property
    def _noise(self) -> Floats:
        """Rows whose products add up to the covariance of one run's residuals."""
        assert self._own is not None
        runs = self._runs(self._own if self._counts[self._own] > 1 else int(self._counts.argmax()))[:MOST_POINTS]
        deviations = (runs - runs.mean(axis=0)) / math.sqrt(max(len(runs) - 1, 1))
        return np.asarray(deviations * (np.abs(deviations).max() > 1e-6 * np.abs(runs).max()))

    @property
    def noisy(self) -> bool:
        return bool(self._noise.any())

    @cached_property
    def least(self) -> float:
        return float((self._means[self._own] ** 2).sum())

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
        blur = 4 * ((noise @ self._means[self._own]) ** 2).sum() / NOISY_RUNS
        blur += 2 * ((noise @ noise.T) ** 2).sum() / NOISY_RUNS**2
        return float(excess + math.sqrt(blur) + (float(rms(rounded[0])) ** 2 or 1e-300))

    @cached_property
    def _rises(self) -> Floats:
        squares = (self._means**2).sum(axis=1) - (self._noise**2).sum() / self._counts
        return np.where(self._feasible, (squares - self.least) / self.excess, np.inf)

    def rise(self, point: Points) -> float:
        """By what share of the tolerated excess the point's runs fit worse than the best. Infinite without any."""
        return math.inf if (row := self._row_of(point)) is None else float(self._rises[row])

    @cached_property
    def _model(self) -> tuple[ResidualModel, _Scale]:
        assert self._own is not None
        # A run that has blown up would drown the others in rounding.
        sizes = np.linalg.norm(self._means, axis=1)
        kept = sizes <= max(1e3 * np.quantile(sizes, 0.75), sizes[self._own])
        means, variances = _compressed(self._means[kept]), (self._noise**2).sum() / self._counts[kept]
        points, best = self._points[kept][:, self.columns], int(kept[: self._own].sum())
        scales = _scales(self.problem.space, self.columns)
        models = [(ResidualModel.of(scale.places(points), means, variances, best), scale) for scale in scales]
        return min(models, key=lambda pair: pair[0].error)

    def end(self, variable: int, side: int) -> _End:
        """That of one of the `columns`, below the best point if `side` is -1 and above it if that is 1."""
        if (variable, side) not in self._ends:
            column, judged = self.columns[variable], self._counts >= (NOISY_RUNS if self.noisy else 1)
            as_good = np.vstack([self.best, self._points[judged & (self._rises <= 1)]])
            reached = as_good[(side * as_good[:, column]).argmax()]
            expected = self.furthest(reached, variable, side, 1.0)
            found = abs(expected[column] - reached[column]) <= CLOSE * abs(expected[column] - self.best[column])
            self._ends[variable, side] = _End(reached, expected, bool(found))
        return self._ends[variable, side]

    def furthest(self, begin: Points, variable: int, side: int, aim: float, reach: float = math.inf) -> Points:
        """From a point that fits, the one that takes a variable furthest and is expected to fit as aimed.

        The variable moves by no more than `reach` steps of its grid.
        """
        (model, scale), column = self._model, self.columns[variable]
        bound = begin[self.columns].astype(float)
        bound[variable] = np.clip(bound[variable] + side * reach, 0, scale.top[variable])
        place, last = scale.places(begin[self.columns]), scale.places(bound)[variable]
        origin, step, missed = place[variable], 1e-4, False
        # The steps grow until one misses, and are then halved. Each begins where the last that fitted has ended.
        while place[variable] != last and step > max(1e-9, 0.01 * abs(place[variable] - origin)):
            trial = place.copy()
            trial[variable] = last if step >= abs(last - place[variable]) else place[variable] + side * step
            step, trial = abs(trial[variable] - place[variable]), model.refit(trial, variable, 0.003 * self.excess)
            fits = model.square(trial) <= self.least + aim * self.excess
            place, missed = trial if fits else place, missed or not fits
            step = step / 2 if missed else min(4 * step, 0.2)
        indices, point = scale.indices(place), begin.copy()
        indices[variable] = side * math.floor(side * indices[variable] + 1e-3)
        point[self.columns] = indices.round().clip(0, scale.top)
        point[column] = (
            bound[variable] if place[variable] == last else side * max(side * point[column], side * begin[column])
        )
        return point

    def describe(self) -> dict[str, Any]:
        """The `ranges`, the `tradeoffs`, the `tolerated` misfit and any `better` point, for a result."""
        space, ranges, moves = self.problem.space, {}, {}
        for variable, column in enumerate(self.columns.tolist()):
            ends = [self.end(variable, side) for side in (-1, 1)]
            three = np.tile(self.best, (3, 1))
            three[::2, column] = [(end.reached if end.found else end.expected)[column] for end in ends]
            low, value, high = (row[column] for row in space.cells(three))
            shares = (three[:, column] / space.top[column]).tolist()
            ranges[space.names[column]] = {
                "low": low,
                "value": value,
                "high": high,
                "shares": shares,
                "checked": [end.found for end in ends],
                "settled": _is_settled(low, high, shares),
            }
            numeric = all(isinstance(end, int | float) for end in (low, high))
            if shares[2] - shares[0] > LOOSE or (numeric and abs(high - low) > LOOSE * abs(value)):
                moves[column] = ends[1].expected - ends[0].expected
        tradeoffs = [{"variables": [space.names[a], space.names[b]], "correlation": c} for a, b, c in _pairs(moves)]
        tolerated = math.sqrt(self.least + self.excess)
        return {"ranges": ranges, "tradeoffs": tradeoffs, "tolerated": tolerated, "better": self._better()}

    def _better(self) -> dict[str, Any] | None:
        """A point that fits clearly better than the best. With noise, the best is chosen before its ranges are run."""
        rises = np.where(self._counts >= (NOISY_RUNS if self.noisy else 1), self._rises, np.inf)
        # A try's luck, and the noise in the best's own mean, must not pass for a gain.
        if (
            rises[row := int(rises.argmin())] > -1
            or (misfit := float(np.linalg.norm(self._means[row]))) ** 2 > self.least / (1 + AS_WELL) ** 2
        ):
            return None
        return {"point": self.problem.space.decode(self._points[[row]])[0], "misfit": misfit}


def _pairs(moves: dict[int, Points]) -> Iterator[tuple[int, int, float]]:
    """The variables that trade off, closest first. `moves` has the way from one end of each one's range to the other.

    The share of its own range by which one variable follows another is their correlation, if the model is linear.
    """
    pairs = []
    for one, other in itertools.combinations(moves, 2):
        shares = [float(moves[a][b] / max(moves[b][b], 1)) for a, b in ((one, other), (other, one))]
        if shares[0] * shares[1] > 0 and abs(weaker := min(shares, key=abs)) > CORRELATED:
            pairs.append((one, other, max(-1.0, min(weaker, 1.0))))
    return iter(sorted(pairs, key=lambda pair: -abs(pair[2])))


@dataclass
class _Walk:
    """The tries for one end of one variable's range. `rise` is that of the try before the `last`."""

    variable: int
    side: int
    tries: int = 0
    reach: float = math.inf
    last: Points | None = None
    rise: float = math.inf

    def urgency(self, profiles: Profiles) -> float:
        end, column = profiles.end(self.variable, self.side), profiles.columns[self.variable]
        unseen = abs(end.expected[column] - end.reached[column]) / profiles.problem.space.top[column]
        return float(unseen**0.5 / (1 + self.tries))

    def next(self, profiles: Profiles, rng: np.random.Generator) -> Points | None:
        """None if the end is found, or if there is nothing new to try."""
        end, column = profiles.end(self.variable, self.side), profiles.columns[self.variable]
        if end.found or self.tries >= 3 * TRIES:
            return None
        if self.last is not None:
            rise, beyond = profiles.rise(self.last), self.side * float(self.last[column] - end.reached[column])
            # A try that missed shows the way back, as long as each miss is far smaller than the one before.
            lost = rise > 1 and not rise < self.rise / 2 and beyond > 0
            self.reach = beyond / 2 if lost else self.reach if rise > 1 else 2 * self.reach
            self.rise = math.inf if lost or rise <= 1 else rise
        point = profiles.furthest(end.reached, self.variable, self.side, AIM, self.reach)
        self.last, self.tries = profiles.problem.space.snap(point[None], rng)[0], self.tries + 1
        return self.last if profiles.noisy or profiles.rise(self.last) == math.inf else None


def _compressed(residuals: Floats) -> Floats:
    """No more columns than rows, with the same products between rows."""
    return residuals if residuals.shape[1] <= len(residuals) else np.asarray(np.linalg.qr(residuals.T, mode="r")).T


def _is_settled(low: Any, high: Any, shares: list[float]) -> bool:
    """Not if it can take a third of its range, or a tenth that ends at a bound or spans a factor of two."""
    width, numeric = shares[2] - shares[0], all(isinstance(end, int | float) for end in (low, high))
    doubles = numeric and low * high > 0 and max(low / high, high / low) >= 2
    return width < (0.1 if doubles or shares[0] == 0 or shares[2] == 1 else 1 / 3)
