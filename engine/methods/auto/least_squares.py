"""`auto` for a calibration: a local model of every residual, and least squares on it in a trust region."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from twinopt.engine.methods.auto.base import BaseSearch
from twinopt.engine.methods.base import Answer, Request, Task
from twinopt.engine.problem.fit import rms
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.space.points import Points, distinct
from twinopt.engine.surrogates.quadratic import LocalQuadratic

# Distances are in ranges.
FIRST_RADIUS, MOST_RADIUS = 0.15, 0.4
LEAST_ROUND = 4
# Without noise, a descent ends when so many rounds have gained less than this share of the misfit.
PATIENCE, LEAST_GAIN = 8, 0.005
# With noise it ends far sooner, and the rest of the runs average the noise out.
NOISY_PATIENCE, NOISY_GAIN = 4, 0.1
# Those lie where the residuals differ from the centre's by about this many times the noise.
CONTRAST = 1.0
# But no further out than this at first. It shrinks as the sixth root of the runs, which balances bias and variance.
WIDEST = 0.15
# A centre is given up if its misfit is this many times that of the best runs.
ASTRAY = 4
CANDIDATES = 40


def suits_least_squares(problem: Problem) -> bool:
    """Whether slopes can lead the way. Among choices, or within constraints on outputs, a misfit is learnt whole."""
    space = problem.space
    smooth = space.top.any() and not (space.conditions or space.unordered[space.top > 0].any())
    return bool(problem.fit and smooth and not problem.constraints)


class LeastSquaresSearch(BaseSearch):
    """It goes in rounds, each of which waits for the one before."""

    def __init__(self, task: Task) -> None:
        super().__init__(replace(task, prior=None))
        if task.prior is not None and len(task.prior.points):
            ranked = distinct(task.prior.points[task.prior.scores[:, 0].argsort()])
            self._try(ranked[self._space.allows(ranked)][:LEAST_ROUND])
            self._design = len(self._queue)
        self._problem, self._least_round = task.problem, max(LEAST_ROUND, task.in_flight)
        self._moving = np.flatnonzero(self._space.top > 0)
        self._top = self._space.top[self._moving]
        self._residuals: dict[int, Floats] = {}
        self._radius, self._length = FIRST_RADIUS, 0.0
        self._centre: Points | None = None
        # With noise, the first row after the descent.
        self._arrived = 0
        # The first row of the present descent, its best misfit after each round, and the rows that began one.
        self._since, self._trail, self._origins = 0, list[float](), list[int]()

    def ask(self) -> Request | None:
        return None if self._out and not self._queue else super().ask()

    def tell(self, request: Request, answer: Answer) -> None:
        row, good = self._out[request], ~np.isnan(answer.scores[0, :, 0])
        # A descent compares points on the same seeds, and so goes by each run's own misfit.
        points = request.points.repeat(len(good), axis=0)
        super().tell(request, replace(answer, scores=self._problem.score(points, answer.table[0])[None]))
        if good.any():
            self._residuals[row] = self._problem.residuals(answer.table[0])[good].mean(axis=0)

    def width(self) -> int:
        return max(super().width(), len(self._out) + len(self._queue))

    def finalists(self) -> Points | None:
        if not self._noisy or self._centre is None:
            return None
        points = self._runs.points[self._scored()]
        nearest = np.linalg.norm(self._offsets(points, self._centre), axis=1).argsort(kind="stable")
        rivals = np.vstack([points[nearest[:LEAST_ROUND]], points[-2 * self._size :]])
        model = self._model(self._centre, WIDEST)
        return rivals[[rms(model(self._offsets(rivals, self._centre))).argmin()]]

    @property
    def _size(self) -> int:
        return max(self._least_round, super().width() if len(self._runs) > self._design else 0)

    def _choose(self) -> None:
        trail = self._trail
        stuck = len(trail) > NOISY_PATIENCE and trail[-1] >= (1 - NOISY_GAIN) * trail[-1 - NOISY_PATIENCE]
        # A misfit below the noise is a fit to the luck of one seed.
        if not self._arrived and self._noisy and (stuck or (len(trail) > 1 and trail[-1] < self._scatter())):
            self._arrived = len(self._runs)
        if self._arrived:
            self._surround()
        else:
            self._descend()

    def _scatter(self) -> float:
        """The noise in the residuals between seeds, at the quietest point that has run on two."""
        known = self._residuals
        repeated = ([known[row] for row in own.values() if row in known] for own in self._runs.rows.values())
        return min((float(rms(np.std(own, axis=0, ddof=1))) for own in repeated if len(own) > 1), default=0.0)

    def _descend(self) -> None:
        """Steps towards the model's least misfit, and runs about them where the model knows least."""
        runs, rows = self._runs, self._scored()
        misfits = runs.scores[:, 0]
        if len(self._trail) > PATIENCE and self._trail[-1] >= (1 - LEAST_GAIN) * self._trail[-1 - PATIENCE]:
            self._since, self._trail, self._radius = len(runs), [], FIRST_RADIUS
        if not self._trail:
            fresh = np.setdiff1d(rows[rows < self._design], self._origins)
            self._origins.append(int(fresh[misfits[fresh].argmin()] if len(fresh) else self._rng.choice(rows)))
            self._since = len(runs)
        own = np.append(rows[rows >= self._since], self._origins[-1])
        centre = runs.points[best := own[misfits[own].argmin()]]
        if self._trail and self._centre is not None:
            moved = float(np.linalg.norm(self._offsets(centre[None], self._centre)))
            wanted = 1.5 * moved if misfits[best] < self._trail[-1] else 0.4 * min(self._length, self._radius)
            least = max(0.5 / self._top.max(), self._noisy * WIDEST / 5)
            self._radius = float(np.clip(wanted, max(self._radius / 4, least), MOST_RADIUS))
        self._centre, model = centre, self._model(centre, self._radius)
        self._trail.append(float(misfits[best]))
        steps = np.array([self._step(model, centre, factor * self._radius) for factor in (0.6, 1.6)])
        self._length = float(np.linalg.norm(steps[0]))
        self._try(self._points(centre, steps))
        reach = np.maximum(0.3 * min(self._radius, max(self._length, self._radius / 10)), 1 / self._top)
        self._probe(model, centre, steps[0], self._directions(CANDIDATES + 2 * self._size) * reach)

    def _surround(self) -> None:
        """Move to the model's least misfit, and run about it. Each run has new seeds, so the model learns the mean."""
        runs, rows, centre = self._runs, self._scored(), self._centre
        assert centre is not None
        own, best = runs.scores[(runs.points == centre).all(axis=1), 0], rows[runs.scores[rows, 0].argmin()]
        # The model knows nothing of where runs fail, and a step may go beyond where it holds.
        if not (own <= ASTRAY * np.sort(runs.scores[rows, 0])[: 2 * LEAST_ROUND].mean()).any():
            centre, self._radius = runs.points[best], self._radius / 2
        widest = WIDEST * (self._design / len(rows)) ** (1 / 6)
        model = self._model(centre, widest)
        step = self._step(model, centre, self._radius)
        self._centre = self._points(centre, step[None])[0]
        self._radius = min(1.2 * self._radius, widest)
        _, strengths, axes = np.linalg.svd(np.vstack([model.slopes(step), np.zeros((len(step),) * 2)]), False)
        noise = np.median(np.linalg.norm(model.errors, axis=1))
        reaches = (CONTRAST * noise / strengths.clip(1e-300)).clip(widest / 20, widest)
        offsets = self._directions(self._size // 2) * reaches @ axes
        offsets += np.where(self._rng.random(offsets.shape) < 0.5, np.sign(offsets), 0) / self._top
        for point in np.vstack([self._centre, self._points(self._centre, np.vstack([offsets, -offsets]))]):
            self._block = runs.open(1) if self._free else self._block
            self._try(point[None])

    def _scored(self) -> Indices:
        return np.intersect1d(self._rows, list(self._residuals)).astype(np.int64)

    def _model(self, centre: Points, unit: float) -> LocalQuadratic:
        rows = self._scored()
        values = np.array([self._residuals[row] for row in rows])
        offsets, sizes = self._offsets(self._runs.points[rows], centre), rms(values)
        # A run that has blown up would bend the model however far away it is.
        sane = sizes <= 100 * np.quantile(sizes[: self._design], 0.25) + np.median(sizes)
        first = self._runs.block[rows] == 0
        later = sane & (rows >= self._arrived)
        if self._arrived and self._free and later.any() and (sane & first).sum() > len(self._top):
            # The runs of the descent share one seed, whose luck would not average out.
            own = LocalQuadratic.about(offsets[sane & first], values[sane & first], unit, self._noisy)
            values[first] += (values[later] - own(offsets[later])).mean(axis=0) * later.sum() / (later.sum() + 1)
        return LocalQuadratic.about(offsets[sane], values[sane], unit, self._noisy)

    def _step(self, model: LocalQuadratic, centre: Points, radius: float) -> Floats:
        """The offset with the least misfit by the model, within the bounds and a box of about this radius."""
        side, place = np.maximum(radius / len(self._top) ** 0.25, 1 / self._top), centre[self._moving] / self._top
        low, high = np.maximum(-side, -place), np.minimum(side, 1 - place)
        size = float(np.abs(model.weights[0]).max()) or 1.0
        # SciPy takes its first step's length from the size of the start, and is slow to leave a bound.
        found = least_squares(
            lambda share: model((low + (share - 1) * (high - low))[None])[0] / size,
            1 + (-low / (high - low)).clip(1e-3, 1 - 1e-3),
            lambda share: model.slopes(low + (share - 1) * (high - low)) * (high - low) / size,
            (1, 2),
            max_nfev=20,
        )
        return np.asarray(low + (found.x - 1) * (high - low))

    def _probe(self, model: LocalQuadratic, centre: Points, step: Floats, offsets: Floats) -> None:
        """Fill the round with those offsets from the step at which the model is least certain."""
        points = self._points(centre, step + offsets)
        points = points[self._unrun(points)]
        factors = model.covariance_factors(self._offsets(points, centre)) - model.covariance_factors(step[None])
        for _ in range(min(len(points), self._size - len(self._queue))):
            most = factors[best := int((factors**2).sum(axis=1).argmax())]
            self._try(points[[best]])
            factors = factors - 0.9 * np.outer(factors @ most / (most @ most or 1), most)

    def _directions(self, count: int) -> Floats:
        directions = self._rng.standard_normal((count, len(self._top)))
        return np.asarray(directions / np.linalg.norm(directions, axis=1)[:, None])

    def _offsets(self, points: Points, centre: Points) -> Floats:
        return np.asarray((points - centre)[:, self._moving] / self._top)

    def _points(self, centre: Points, offsets: Floats) -> Points:
        points = np.tile(centre, (len(offsets), 1))
        points[:, self._moving] = (centre[self._moving] + (offsets * self._top).round()).clip(0, self._top)
        return self._space.snap(points, self._rng)

    def _try(self, points: Points) -> None:
        points = distinct(points)
        self._enqueue(points[self._unrun(points)])
