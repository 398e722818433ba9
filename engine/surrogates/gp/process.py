"""A Gaussian process of a model's expected value, learnt from runs that share seeds."""

import copy
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.surrogates.gp.kernel import JITTER, Embedding, Kernel, Sites, cholesky

TINY = 1e-12

# The hyperparameters are fitted to this many of the first rows.
MOST_TUNED = 128
TUNING_STEPS = 30
WARP = 0.3


@dataclass(frozen=True)
class Posterior:
    """What a process holds of f at some points.

    variance: what will be left once the runs under way are in.
    explained: [site, point], how far the mean moves for each standard deviation by which that site surprises.
    """

    at: Embedding
    mean: Floats
    variance: Floats
    explained: Floats

    def __getitem__(self, points: Indices | slice) -> "Posterior":
        return Posterior(self.at[points], self.mean[points], self.variance[points], self.explained[:, points])


class GaussianProcess:
    """The first `observed` of its sites have targets, which may have several columns. The others are under way.

    surprises: by how many standard deviations each target differs from what those before it foretold.
    """

    def __init__(self, kernel: Kernel, sites: Sites, targets: Floats) -> None:
        self.kernel, self._sites = kernel, sites
        self._at = kernel.embed(sites.inputs)
        self._inverse = lapack.dtrtri(cholesky(kernel.runs(self._at, sites)), lower=True)[0]
        self._observe(targets)

    def __len__(self) -> int:
        return len(self._inverse)

    def extended(self, sites: Sites, targets: Floats) -> "GaussianProcess":
        """With further sites, and with these targets for the first of them all.

        It appends to the inverse of the Cholesky factor, which takes a time of the order of n² and not n³.
        """
        process, old = copy.copy(self), len(self)
        if len(sites.blocks):
            process._sites, process._at = self._sites + sites, self._at + self.kernel.embed(sites.inputs)
            covariance = self.kernel.runs(process._at, process._sites, first=old)
            known, own = self._whiten(covariance[:, :old]), covariance[:, old:]
            corner = lapack.dtrtri(cholesky(own - known.T @ known, scale=own.diagonal()), lower=True)[0]
            process._inverse = inverse = np.zeros((old + len(own),) * 2, order="F")
            inverse[:old, :old], inverse[old:, old:] = self._inverse, corner
            inverse[old:, :old] = -corner @ (known.T @ self._inverse)
        process._observe(targets)
        return process

    def _observe(self, targets: Floats) -> None:
        self.observed = count = len(targets)
        self.surprises = self._inverse[:count, :count] @ (targets.T - self._at.trend[:count]).T

    def mean(self, inputs: Floats) -> Floats:
        at, count = self.kernel.embed(inputs), self.observed
        weights = self._inverse[:count, :count].T @ self.surprises
        return np.asarray((at.trend + ((self.kernel.signal(at, self._at[:count])[0] + 1) @ weights).T).T)

    def posterior(self, inputs: Floats) -> Posterior:
        at = self.kernel.embed(inputs)
        explained = self._whiten(self.kernel.signal(at, self._at)[0] + 1)
        variance = self.kernel.variance(at) + 1 - np.einsum("ij,ij->j", explained, explained)
        mean = (at.trend + self.surprises.T @ explained[: self.observed]).T
        return Posterior(at, mean, variance.clip(TINY), explained)

    def covariance(self, one: Posterior, other: Posterior) -> Floats:
        return np.asarray(self.kernel.signal(one.at, other.at)[0] + 1 - one.explained.T @ other.explained)

    def variance_reduction(
        self, posterior: Posterior, noise_scales: Floats, blocks: Indices, sizes: Floats
    ) -> tuple[Floats, Floats]:
        """The share of a variance that one more row would remove. The first point is the leader.

        `noise_scales` are those of single runs at the points. The first result is for each point's own f, if it ran on
        each of `blocks`. The second is for its difference from the leader's f, and has three layers: if the point ran
        on the block, if the leader did, and if both did.
        """
        kernel, at = self.kernel, posterior.at
        signal, closeness = kernel.signal(at, self._at)
        noise = kernel.noise(signal, closeness) * kernel.noise_scales(self._sites)
        explained, gap = posterior.explained, posterior.explained - posterior.explained[:, :1]
        own = kernel.variance(at)
        with_leader, near = (column[:, 0] for column in kernel.signal(at, at[:1]))
        own_noise, joint_noise = kernel.noise(own, np.ones(len(own))), kernel.noise(with_leader, near)
        variance = (own + own[0] - 2 * with_leader - np.einsum("ij,ij->j", gap, gap)).clip(TINY)
        alone, apart = np.empty((len(blocks), len(own))), np.empty((3, len(blocks), len(own)))
        for row, (block, size) in enumerate(zip(blocks, sizes, strict=True)):
            noise_scale, shared = noise_scales / np.sqrt(size), self._sites.blocks == block
            offset = kernel.offset / size
            run = (
                explained + self._whiten((noise * noise_scale[:, None] + offset) * shared)
                if shared.any()
                else explained
            )
            spread = (own + 1 + offset + own_noise * noise_scale**2 - np.einsum("ij,ij->j", run, run)).clip(JITTER)
            joint = with_leader + 1 + offset + joint_noise * noise_scale * noise_scale[0] - run[:, 0] @ run
            of_point = own - with_leader - np.einsum("ij,ij->j", gap, run)
            of_leader = with_leader - own[0] - run[:, 0] @ gap
            after_leader = (spread - joint**2 / spread[0]).clip(JITTER)
            alone[row] = (own + 1 - np.einsum("ij,ij->j", explained, run)) ** 2 / spread
            apart[0, row], apart[1, row] = of_point**2 / spread, of_leader**2 / spread[0]
            apart[2, row] = apart[1, row] + (of_point - of_leader * joint / spread[0]) ** 2 / after_leader
        return (alone / posterior.variance).clip(TINY, 1), (apart / variance).clip(TINY, 1)

    def _whiten(self, cross: Floats) -> Floats:
        return np.asarray(blas.dtrmm(1.0, self._inverse, cross.T, lower=True))


@dataclass(frozen=True)
class Regression:
    """The plain use of the process: fitted to values with independent noise."""

    process: GaussianProcess
    centre: float
    spread: float

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The expected value at each row of `inputs`, and the standard deviation of that estimate."""
        posterior = self.process.posterior(inputs)
        return self.centre + self.spread * posterior.mean, self.spread * np.sqrt(posterior.variance)

    def draws(self, inputs: Floats, count: int, rng: np.random.Generator) -> Floats:
        """[draw, row]: the expected values, and then `count` joint draws of what they may truly be."""
        posterior = self.process.posterior(inputs)
        lower = cholesky(self.process.covariance(posterior, posterior), np.ones(len(inputs)))
        deviations = np.vstack([np.zeros(len(inputs)), rng.standard_normal((count, len(inputs))) @ lower.T])
        return np.asarray(self.centre + self.spread * (posterior.mean + deviations))


def regress(inputs: Floats, values: Floats, counts: Floats | None = None) -> Regression:
    """`inputs` lie between 0 and 1, and each value is the mean of `counts` runs."""
    centre, spread = float(values.mean()), float(values.std()) or 1.0
    targets, sizes = (values - centre) / spread, np.ones(len(values)) if counts is None else counts
    blocks, some = np.arange(len(values)), slice(MOST_TUNED)
    kernel = Kernel(np.full(inputs.shape[1], WARP), noisy=True)
    kernel = kernel.fitted(Sites(inputs[some], blocks[some], sizes[some]), targets[some], TUNING_STEPS)
    return Regression(GaussianProcess(kernel, Sites(inputs, blocks, sizes), targets), centre, spread)
