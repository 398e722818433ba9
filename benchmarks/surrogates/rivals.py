"""Surrogates of one objective over a long search. Each takes a `Lesson`, and gives a function of points."""

import functools

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from twinopt.engine.methods.auto.attempt import Attempt
from twinopt.engine.methods.auto.goal import Goal
from twinopt.engine.methods.auto.pace import LARGEST_BATCH
from twinopt.engine.surrogates.gaussian.kernel import cholesky

INDUCING = 800
NETWORKS, NEURONS, LEARNING_RATE, EPOCHS = 4, 48, 0.01, 600


class Lesson:
    """All the runs as `auto` prepares them: on its scale, less the known terms and what each block of seeds adds."""

    def __init__(self, runs):
        self.runs, rows = runs, np.flatnonzero(runs.scored)
        self.view = view = _view(runs, LARGEST_BATCH)
        (self.mean,) = view.leader.means
        self._goal = Goal(runs, rows, int(rows[0]), noisy=True)
        self.inputs, self.sizes = view.inputs(runs.points[rows]), runs.sizes(rows)
        targets = self.mean.scale.forward(self._goal.observed(self._goal.terms[0], rows)).clip(-30)
        errors, blocks = targets - self.mean.process.mean(self.inputs), runs.block[rows]
        luck = (np.bincount(blocks, errors) / np.bincount(blocks).clip(1))[blocks]
        self.targets, self.errors = targets - luck, errors - luck

    def objective(self, predict):
        """The expected objective at points, from a prediction of the targets at their inputs."""

        def expected(points):
            return self._goal.scores(points, self.mean.scale.back(predict(self.view.inputs(points)))[:, None])[:, 0]

        return expected


def _view(runs, batch):
    attempt = Attempt(runs, 0, True, [])
    # A search fits its hyperparameters a few steps at a time, and centres each view on the leader of the last.
    for _ in range(2):
        attempt.welcome(runs.points[0])
        view = attempt.look(batch)
    return view


def local(batch, lesson):
    return _view(lesson.runs, batch).expected


def sparse(lesson):
    """The same kernel over all runs, through inducing points (Snelson and Ghahramani's FITC, 2006)."""
    kernel = lesson.mean.kernel
    at = kernel.embed(lesson.inputs)
    # Half are the best runs, and half are spread over the others.
    order = lesson.targets.argsort()
    inducing = at[np.union1d(order[: INDUCING // 2], order[:: max(1, 2 * len(order) // INDUCING)])]
    lower = cholesky(kernel.signal(inducing, inducing)[0] + 1, 1e-8)

    def features(embedding):
        return solve_triangular(lower, kernel.signal(inducing, embedding)[0] + 1, lower=True)

    seen = features(at)
    noise = (1.48 * np.median(np.abs(lesson.errors) * np.sqrt(lesson.sizes))) ** 2 / lesson.sizes
    weighted = seen / (noise + (kernel.variance(at) + 1 - (seen**2).sum(axis=0)).clip(1e-12))
    weights = cho_solve((cholesky(np.eye(len(seen)) + weighted @ seen.T), True), weighted @ lesson.targets)
    return lesson.objective(lambda inputs: weights @ features(kernel.embed(inputs)))


def networks(lesson):
    """The mean of a few of the networks that `ann` uses, on a GPU if there is one."""
    from twinopt.engine.surrogates.networks.perceptron import Perceptron, device_named

    rng, ensemble = np.random.default_rng(0), []
    centre, spread = lesson.targets.mean(), lesson.targets.std()
    for _ in range(NETWORKS):
        ensemble.append(Perceptron(lesson.inputs.shape[1], NEURONS, LEARNING_RATE, device_named("auto"), rng))
        ensemble[-1].fit(lesson.inputs, (lesson.targets - centre) / spread, EPOCHS, EPOCHS // 5)
    return lesson.objective(lambda inputs: centre + spread * np.mean([net.predict(inputs) for net in ensemble], axis=0))


RIVALS = {
    "local process, 800 runs": functools.partial(local, LARGEST_BATCH),
    "local process, 250 runs": functools.partial(local, 1),
    "sparse process": sparse,
    "networks": networks,
}
