"""The covariance of runs that share seeds, and the fit of its hyperparameters.

A block is a set of seeds. The mean of a point's runs on a block of m seeds is f(x) + g(x) / sqrt(m), with a new g for
each block. f, the expected value, is a sum of one curve for each input, a Matérn 5/2 term for their interactions, a
rough term and a nugget. g is an offset, a faint copy of f's covariance, a rough term of its own and white noise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from twinopt.engine.space.axes import Floats, Indices

# The mean and standard deviation of the prior of each shared hyperparameter. All but `decay` are logarithms.
SHARED = {
    "scale": (0.3, 0.5),
    "curves": (0.0, 1.0),
    "warp": (0.0, 1.0),
    "bend": (0.0, 1.0),
    "waves": (-1.0, 1.5),
    "decay": (1.5, 0.6),
    "matern": (-0.5, 1.5),
    "grain": (-5.5, 2.5),
    "nugget": (-8.0, 3.0),
    "offset": (-3.0, 2.5),
    "copy": (-5.0, 1.5),
    "rough": (-4.5, 2.0),
    "roughness": (0.7, 1.0),
    "white": (-5.5, 2.5),
}
# The standard deviations of each input's own relevance, curve height and warp.
OWN = (0.8, 0.6, 0.7)
# That of the relevance which a group of inputs shares.
GROUP = 1.5
# No hyperparameter strays further than this many standard deviations.
REACH = 4.5
JITTER = 1e-9
ROOT5 = math.sqrt(5)


@dataclass(frozen=True)
class Sites:
    """Where runs were or might be made: inputs from 0 to 1, each row's block, and that block's number of seeds."""

    inputs: Floats
    blocks: Indices
    sizes: Floats


@dataclass(frozen=True)
class Embedding:
    """Inputs as the kernel sees them: scaled for distances, and as features whose products give the curves."""

    scaled: Floats
    features: Floats

    def __getitem__(self, rows: Indices | slice) -> "Embedding":
        return Embedding(self.scaled[rows], self.features[rows])


class Kernel:
    """`state` holds the hyperparameters in standard deviations from their priors' means, so zeros are the prior.

    `warps` is the prior guess at how much more resolution each input's low end needs. Unless `noisy`, g is zero.
    `groups` numbers, from 0, the sets of inputs that may well matter together or not at all; the others have -1.
    """

    def __init__(self, warps: Floats, noisy: bool, state: Floats | None = None, groups: Indices | None = None) -> None:
        self.warps, self.noisy = warps, noisy
        n = len(warps)
        self._groups = np.full(n, -1) if groups is None else groups
        self._members = np.arange(self._groups.max() + 1)[:, None] == self._groups
        self._spreads = np.concatenate(
            [[spread for _, spread in SHARED.values()], np.repeat(OWN, n), np.full(len(self._members), GROUP)]
        )
        self.state = np.zeros(len(self._spreads)) if state is None else state
        values = self.state * self._spreads
        shared = {name: mean + value for (name, (mean, _)), value in zip(SHARED.items(), values, strict=False)}
        own, of_groups = np.split(values[len(SHARED) :], [3 * n])
        relevance, height, warp = own.reshape(3, n)
        relevance = relevance + of_groups @ self._members
        self._scales = np.exp(shared["scale"] + relevance) / math.sqrt(n)
        self._warp = warps * np.exp(shared["warp"] + warp)
        self._orders = np.arange(1, max(4, min(32, 200 // n)) + 1)
        waves = np.exp(shared["waves"] - shared["decay"] * np.log(self._orders))
        shape = np.concatenate([[2.0, 4 * math.exp(shared["bend"])], waves])
        self._weights = np.outer(shape, np.exp(shared["curves"] + relevance + height) / math.sqrt(n))
        self.matern, self.grain, self.nugget, self.roughness = (
            math.exp(shared[name]) for name in ("matern", "grain", "nugget", "roughness")
        )
        self.offset, self.copy, self.rough, self.white = (
            noisy * math.exp(shared[name]) for name in ("offset", "copy", "rough", "white")
        )

    def embed(self, inputs: Floats) -> Embedding:
        warped = self._warped(inputs)
        features = np.empty((len(inputs), *self._weights.shape))
        features[:, 0] = centred = warped - 0.5
        features[:, 1] = centred**2 - 1 / 12
        features[:, 2:] = np.cos(self._angles(warped))
        features *= self._weights
        return Embedding(centred * self._scales, features.reshape(len(inputs), -1))

    def variance(self, at: Embedding) -> Floats:
        """The prior variance of f, less its constant."""
        return np.asarray(np.einsum("ij,ij->i", at.features, at.features) + self.matern + self.grain + self.nugget)

    def signal(self, a: Embedding, b: Embedding) -> tuple[Floats, Floats]:
        """The covariance of f, less its constant, and the correlation of the rough terms: 1 at equal points."""
        return self._signal(a, b, _distances(a.scaled, b.scaled))

    def _signal(self, a: Embedding, b: Embedding, distances: Floats) -> tuple[Floats, Floats]:
        closeness = np.exp(-self.roughness * distances)
        far = ROOT5 * distances
        covariance = far * (far / 3 + 1)
        covariance += 1
        covariance *= np.exp(-far)
        covariance *= self.matern
        covariance += a.features @ b.features.T
        covariance += self.grain * closeness
        covariance[distances == 0] += self.nugget
        return covariance, closeness

    def noise(self, signal: Floats, closeness: Floats) -> Floats:
        """The covariance of g on one seed, from what `signal` returned."""
        covariance = self.rough * closeness + self.copy * signal + self.offset
        covariance[closeness == 1] += self.white
        return covariance

    def runs(self, at: Embedding, sites: Sites) -> Floats:
        """The covariance of what was observed at `sites`."""
        signal, closeness = self.signal(at, at)
        return signal + 1 + _sharing(sites) * self.noise(signal, closeness) if self.noisy else signal + 1

    def fitted(self, sites: Sites, targets: Floats, steps: int) -> "Kernel":
        """A kernel up to `steps` evaluations nearer to the most probable hyperparameters."""
        sharing = _sharing(sites)
        found = minimize(
            lambda state: Kernel(self.warps, self.noisy, state, self._groups).loss(sites.inputs, sharing, targets),
            self.state,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-REACH, REACH)] * len(self.state),
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5, "maxls": 6},
        )
        return Kernel(self.warps, self.noisy, found.x, self._groups)

    def loss(self, inputs: Floats, sharing: Floats, targets: Floats) -> tuple[float, Floats]:
        """The negative log posterior of `state`, and its gradient."""
        at = self.embed(inputs)
        distances = _distances(at.scaled, at.scaled)
        signal, closeness = self._signal(at, at, distances)
        lower = cholesky(signal + 1 + sharing * self.noise(signal, closeness) if self.noisy else signal + 1)
        weights = lapack.dpotrs(lower, targets, lower=True)[0]
        loss = targets @ weights / 2 + np.log(lower.diagonal()).sum() + self.state @ self.state / 2
        half = lapack.dpotri(lower, lower=True)[0]
        # The derivative of the loss by each entry of the covariance, then by those of g's and of f's.
        by_entry = half + half.T - np.outer(weights, weights)
        by_entry[np.diag_indices_from(half)] -= half.diagonal()
        by_entry /= 2
        by_noise = by_entry * sharing
        by_signal = by_entry + self.copy * by_noise

        far, same = ROOT5 * distances, distances == 0
        decayed = by_signal * np.exp(-far) * self.matern
        rough = (self.rough * by_noise + self.grain * by_signal) * closeness
        sloped = decayed * (1 + far)
        pull = -5 / 3 * sloped - self.roughness * rough / np.where(same, np.inf, distances)
        by_scaled = 2 * (pull.sum(axis=1)[:, None] * at.scaled - pull @ at.scaled)
        by_features = 2 * (by_signal @ at.features).reshape(len(inputs), *self._weights.shape)
        by_weights = np.einsum("ikj,ikj->kj", by_features, at.features.reshape(by_features.shape))
        by_scales = (by_scaled * at.scaled).sum(axis=0)
        by_warp = self._by_warp(inputs, by_scaled, by_features)
        by_height = by_weights.sum(axis=0)
        shared = {
            "scale": by_scales.sum(),
            "curves": by_height.sum(),
            "warp": by_warp.sum(),
            "bend": by_weights[1].sum(),
            "waves": by_weights[2:].sum(),
            "decay": -np.log(self._orders) @ by_weights[2:].sum(axis=1),
            "matern": sloped.sum() + np.vdot(decayed, far * far) / 3,
            "grain": self.grain * np.vdot(by_signal, closeness),
            "nugget": self.nugget * by_signal[same].sum(),
            "offset": self.offset * by_noise.sum(),
            "copy": self.copy * np.vdot(by_noise, signal),
            "rough": self.rough * np.vdot(by_noise, closeness),
            "roughness": -self.roughness * np.vdot(rough, distances),
            "white": self.white * by_noise[same].sum(),
        }
        by_relevance = by_scales + by_height
        gradient = np.concatenate(
            [[shared[name] for name in SHARED], by_relevance, by_height, by_warp, self._members @ by_relevance]
        )
        return float(loss), gradient * self._spreads + self.state

    def _by_warp(self, inputs: Floats, by_scaled: Floats, by_features: Floats) -> Floats:
        warped, warp = self._warped(inputs), self._warp
        by_basis = by_features * self._weights
        by_warped = by_scaled * self._scales + by_basis[:, 0] + by_basis[:, 1] * (2 * warped - 1)
        by_warped -= np.einsum("ikj,k->ij", by_basis[:, 2:] * np.sin(self._angles(warped)), math.pi * self._orders)
        moves = (warp * inputs / (1 + warp * inputs) - warped * warp / (1 + warp)) / np.log1p(warp)
        return np.asarray((by_warped * moves).sum(axis=0))

    def _warped(self, inputs: Floats) -> Floats:
        return np.asarray(np.log1p(self._warp * inputs) / np.log1p(self._warp))

    def _angles(self, warped: Floats) -> Floats:
        # Single precision makes the cosines ten times as fast.
        return np.asarray(warped.astype(np.float32)[:, None] * (math.pi * self._orders).astype(np.float32)[:, None])


def cholesky(covariance: Floats) -> Floats:
    """The lower factor, after adding to the diagonal as little as makes that possible."""
    diagonal = covariance.diagonal().copy()
    jitter = JITTER
    while True:
        covariance[np.diag_indices_from(covariance)] = diagonal * (1 + jitter)
        lower, fault = lapack.dpotrf(covariance.T, lower=True, clean=True)
        if not fault or jitter > 1:
            return np.asarray(lower)
        jitter *= 100


def _sharing(sites: Sites) -> Floats:
    return np.asarray((sites.blocks[:, None] == sites.blocks) / sites.sizes)


def _distances(a: Floats, b: Floats) -> Floats:
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (lengths := (b * b).sum(axis=1))
    # Rounding leaves a point a hair's breadth from itself.
    squares[squares < 1e-13 * (1 + lengths)] = 0
    return np.asarray(np.sqrt(squares, out=squares))
