"""A Gaussian process of a model's expected value, learnt from runs that share seeds."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.surrogates.gaussian.kernel import JITTER, Embedding, Kernel, Sites, cholesky

TINY = 1e-12
# A gap between sorted values is a cliff if it is this many times as wide as all that lies below it.
CLIFF = 10


@dataclass(frozen=True)
class Scale:
    """A logarithm that draws in a long upper tail, and is a straight line below `low`."""

    low: float
    knee: float
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def standard(cls, values: Floats, knee: float) -> "Scale":
        """The scale with this knee on which `values` have mean 0 and variance 1."""
        logs = cls(values.min(), knee).forward(values)
        return cls(values.min(), knee, logs.mean(), logs.std() or 1.0)

    def forward(self, values: Floats) -> Floats:
        above = (values - self.low) / self.knee
        return np.asarray((np.log1p(above.clip(0)) + above.clip(None, 0) - self.centre) / self.spread)

    def back(self, targets: Floats) -> Floats:
        logs = targets * self.spread + self.centre
        return np.asarray(self.low + self.knee * (np.expm1(logs.clip(0, 200)) + logs.clip(None, 0)))

    def stretch(self, values: Floats) -> Floats:
        """The change in a value for each unit of its target."""
        return np.asarray(self.spread * (self.knee + (values - self.low).clip(0)))


def ceiling(values: Floats) -> float:
    """Where to cut off values that lie beyond a cliff, such as a penalty, so that they do not drown the rest."""
    distinct = np.unique(values)
    below = distinct[:-1] - distinct[0]
    cliffs = np.flatnonzero((np.diff(distinct) > CLIFF * below) & (np.arange(len(below)) >= max(4, len(below) // 3)))
    return float(distinct[cliffs[0]] + below[cliffs[0]]) if len(cliffs) else np.inf


def fit(
    kernel: Kernel, sites: Sites, values: Floats, noise: float, steps: int, span: float = np.inf
) -> tuple[Kernel, Scale]:
    """The scale under which `values` are likeliest, and `kernel` improved for it.

    The scale stays nearly straight across `noise`, a standard deviation. If it bent there, it would favour points with
    lucky runs over points with a good mean. It may bend within `span` of the lowest value, even if few lie there.
    """
    above = values - values.min()
    if not above.any():
        return kernel, Scale(values.min(), abs(values.min()) or 1.0)
    lower = cholesky(kernel.runs(kernel.embed(sites.inputs), sites)[1])

    def loss(scale: Scale) -> float:
        white = blas.dtrsv(lower, scale.forward(values), lower=True)
        return float(len(values) * np.log(white @ white) / 2 + np.log(scale.stretch(values)).sum())

    knees = np.geomspace(max(min(np.quantile(above[above > 0], 0.25), span), 4 * noise), 30 * above.max(), 10)
    scale = min((Scale.standard(values, knee) for knee in knees), key=loss)
    return kernel.fitted(sites, scale.forward(values), steps), scale


@dataclass(frozen=True)
class Belief:
    """What a process holds of f at some points. `explained` has a column for each: the data's share in its variance."""

    at: Embedding
    mean: Floats
    variance: Floats
    explained: Floats


class Process:
    """The first `len(targets)` of `sites` have been observed. The others are under way, and only narrow the doubt."""

    def __init__(self, kernel: Kernel, sites: Sites, targets: Floats) -> None:
        self.kernel, self._sites = kernel, sites
        self._at = kernel.embed(sites.inputs)
        covariance = kernel.runs(self._at, sites)[1]
        self._inverse = lapack.dtrtri(cholesky(covariance), lower=True)[0]
        known = self._inverse[: len(targets), : len(targets)]
        self._weights = np.zeros(len(covariance))
        self._weights[: len(targets)] = known.T @ (known @ targets)

    def mean(self, inputs: Floats) -> Floats:
        return np.asarray((self.kernel.signal(self.kernel.embed(inputs), self._at)[0] + 1) @ self._weights)

    def belief(self, inputs: Floats) -> Belief:
        at = self.kernel.embed(inputs)
        cross = self.kernel.signal(at, self._at)[0] + 1
        explained = self._whiten(cross)
        variance = self.kernel.variance(at) + 1 - np.einsum("ij,ij->j", explained, explained)
        return Belief(at, cross @ self._weights, variance.clip(TINY), explained)

    def doubt(self, belief: Belief, leader: Belief) -> Floats:
        """The variance of the difference between each point's f and that of the one point of `leader`."""
        shared = self.kernel.signal(belief.at, leader.at)[0][:, 0] + 1 - leader.explained[:, 0] @ belief.explained
        return np.asarray((belief.variance + leader.variance - 2 * shared).clip(TINY))

    def lessons(self, inputs: Floats, blocks: Indices, size: int, new_size: int) -> tuple[Floats, Floats, Floats]:
        """How far runs would move the estimate of f(x) − f(leader), as standard deviations. The leader is row 0.

        Returned are the effects of running x on each of `blocks`, which have `size` seeds; of running the leader on
        each; and of running both on a new block of `new_size` seeds.
        """
        kernel = self.kernel
        at = kernel.embed(inputs)
        signal, closeness = kernel.signal(at, self._at)
        noise = kernel.noise(signal, closeness) / size
        explained = self._whiten(signal + 1)
        gap = explained - explained[:, :1]
        own = kernel.variance(at)
        own_noise = kernel.noise(own, np.ones(len(own)))
        with_leader, near = (column[:, 0] for column in kernel.signal(at, at[:1]))
        of_point, of_leader = np.empty((2, len(blocks), len(inputs)))
        for row, block in enumerate(blocks):
            run = self._whiten(signal + 1 + noise * (self._sites.blocks == block))
            spread = np.sqrt((own + 1 + own_noise / size - np.einsum("ij,ij->j", run, run)).clip(JITTER))
            of_point[row] = np.abs(own - with_leader - np.einsum("ij,ij->j", gap, run)) / spread
            of_leader[row] = np.abs(with_leader - own[0] - run[:, 0] @ gap) / spread[0]
        doubt = (own + own[0] - 2 * with_leader - np.einsum("ij,ij->j", gap, gap)).clip(TINY)
        pair_noise = (own_noise + own_noise[0] - 2 * kernel.noise(with_leader, near)).clip(0)
        return of_point, of_leader, doubt / np.sqrt(doubt + pair_noise / new_size)

    def _whiten(self, cross: Floats) -> Floats:
        return np.asarray(blas.dtrmm(1.0, self._inverse, cross.T, lower=True))
