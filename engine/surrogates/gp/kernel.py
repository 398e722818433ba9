"""The covariance of runs that share seeds, and the fit of its hyperparameters.

A block is a set of seeds. The mean of a point's runs on a block of m seeds is f(x) + (c + v(x) g(x)) / sqrt(m), with a
new c and g for each block. f, the expected value, is a sum of one curve for each input, one for the difference
within each pair of inputs, a Matérn 5/2 term for all other interactions, a rough term and a nugget. g is a copy of f's
covariance, a rough term of its own and white noise. The logarithm of v, the noise scale, is linear in the inputs.

A run at a cheaper level of fidelity has more noise, and a bias: a constant and a further copy of f's covariance, which
both grow with its gap from the real level as a random walk does.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import Bounds, minimize

from twinopt.engine.space.axes import Floats, Indices

# The mean and standard deviation of the prior of each shared hyperparameter. All but `decay` are logarithms.
SHARED = {
    "scale": (0.3, 0.5),
    "curves": (0.0, 1.0),
    "warp": (0.0, 1.0),
    "bend": (0.0, 1.0),
    "waves": (-1.0, 1.5),
    "decay": (1.5, 0.6),
    "pairs": (-1.5, 1.0),
    "adjacent": (0.7, 1.0),
    "matern": (-0.5, 1.5),
    "grain": (-5.5, 2.5),
    "nugget": (-8.0, 3.0),
    "offset": (-3.0, 2.5),
    "copy": (-5.0, 1.5),
    "rough": (-4.5, 2.0),
    "roughness": (0.7, 1.0),
    "white": (-5.5, 2.5),
}
# The same where the noise is known to be white, with a variance of 1.
KNOWN_NOISE = SHARED | {"waves": (-2.0, 0.5), "pairs": (-3.0, 0.5), "matern": (-2.0, 0.7), "white": (0.0, 0.0)}
KNOWN_NOISE |= dict.fromkeys(("grain", "nugget", "offset", "copy", "rough"), (-12.0, 0.0))
# The standard deviations of each input's own relevance, curve height, warp and effect on the noise scale.
OWN = (0.8, 0.6, 0.7)
TILT = 1.0
# That of the relevance which a group of inputs shares, and of a wide input's relevance and height.
GROUP = 1.5
# A pair's term is the product of its inputs, and waves of these many half turns in their difference. Each kind has a
# height that all pairs share, with these means for its logarithm, and each pair has one of its own.
PAIR_WAVES, PAIR_SHAPE = np.arange(1, 5), np.array([2.0, 0.0, -0.7, -1.7, -2.2])
SHAPE, PAIR = 1.0, 1.2
# The logarithm of the prior relevance of a wide input that is only a guess at the model's structure.
GUESS = -1.5
# For each unit of a level's gap: the logarithms of the variances of the copy and of the constant in its bias, and the
# growth in the logarithm of its noise. Then their standard deviations.
LEVEL, LEVEL_SPREADS = np.array([-4.0, -2.5, 0.4]), np.array([2.0, 1.5, 0.25])
# The logarithm of the noise scale is drawn in to this size.
MOST_LOG_NOISE = 3.0
# With fewer blocks than this, in effect, the noise scale is held even. It would only help g to pass for a part of f.
LEAST_BLOCKS = 10
# No hyperparameter strays further than this many standard deviations.
REACH = 4.5
JITTER = 1e-9
# Single precision makes cosines ten times as fast.
ANGLES = np.float32
ROOT5 = math.sqrt(5)

# From the inputs that have a warp to a prior mean, and to more features of f.
Trend: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Sites:
    """Where runs were or might be made: inputs from 0 to 1, each row's block, and that block's number of seeds."""

    inputs: Floats
    blocks: Indices
    sizes: Floats

    def __getitem__(self, rows: Indices | slice) -> "Sites":
        return Sites(self.inputs[rows], self.blocks[rows], self.sizes[rows])

    def __add__(self, other: "Sites") -> "Sites":
        return Sites(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Structure:
    """What is known of the inputs beyond their values.

    groups: numbers, from 0, the sets of inputs that may well matter together or not at all. The others have -1.
    widths: the columns of each wide input. These come after the inputs that have a warp. A wide input has one length
        and a straight line for a curve. It should be centred, and about 1 apart between two random points.
    guesses: how many of the last wide inputs only restate the others, in a form that may suit the model.
    pairs: [2, pair], the inputs that may act through their difference. `adjacent` marks neighbours in a list.
    smooth: whether f has derivatives of every order, as it may close to an optimum. A Gaussian then replaces Matérn.
    levels: whether the inputs end in one more column, with the gap of each row's level of fidelity.
    numbers: how many of the first inputs are numbers between bounds, and not codes.
    """

    groups: Indices | None = None
    widths: Sequence[int] = ()
    guesses: int = 0
    pairs: Indices = field(default_factory=lambda: np.empty((2, 0), dtype=np.int64))
    adjacent: Floats = field(default_factory=lambda: np.empty(0))
    smooth: bool = False
    levels: bool = False
    numbers: int = 0


@dataclass(frozen=True)
class Embedding:
    """Inputs as the kernel sees them: scaled for distances, and as features whose products give the curves.

    `trend` is the prior mean of f, and `gaps` are those of the levels of fidelity.
    """

    scaled: Floats
    features: Floats
    trend: Floats
    gaps: Floats

    def __getitem__(self, rows: Indices | slice) -> "Embedding":
        return Embedding(self.scaled[rows], self.features[rows], self.trend[rows], self.gaps[rows])

    def __add__(self, other: "Embedding") -> "Embedding":
        return Embedding(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


class Kernel:
    """`state` holds the hyperparameters in standard deviations from their priors' means, so zeros are the prior.

    `warps` is the prior guess at how much more resolution each input's low end needs. Unless `noisy`, g is zero.
    """

    def __init__(
        self, warps: Floats, noisy: bool, state: Floats | None = None, structure: Structure | None = None
    ) -> None:
        self.warps, self.noisy, self._priors = warps, noisy, SHARED
        self._trend: Trend | None = None
        self._structure = structure = structure or Structure()
        self.smooth, self.numbers = structure.smooth, structure.numbers
        groups, widths = np.full(len(warps), -1) if structure.groups is None else structure.groups, structure.widths
        self._members = np.arange(groups.max(initial=-1) + 1)[:, None] == groups
        self._wide = np.repeat(np.arange(len(widths)), np.array(widths, dtype=np.int64))
        self._counts = [len(SHARED), 4 * len(warps), len(self._members), 2 * len(widths)]
        self._counts += [len(PAIR_SHAPE), len(structure.adjacent), len(LEVEL) * structure.levels]
        self._orders = np.arange(1, max(4, min(32, 200 // max(len(warps), 1))) + 1)
        self._set(np.zeros(sum(self._counts)) if state is None else state)

    def at(self, state: Floats) -> "Kernel":
        kernel = copy.copy(self)
        kernel._set(state)
        return kernel

    def with_known_noise(self) -> "Kernel":
        """This kernel for sites whose `sizes` are the inverse of the variance of their noise."""
        kernel = copy.copy(self)
        kernel.noisy, kernel._priors = True, KNOWN_NOISE
        return kernel.at(self.state)

    def with_trend(self, trend: Trend) -> "Kernel":
        kernel = copy.copy(self)
        kernel._trend = trend
        return kernel

    def _set(self, state: Floats) -> None:
        self.state, n = state, len(self.warps)
        means, spreads = zip(*self._priors.values(), strict=True)
        own_spreads = np.repeat([*OWN, TILT / math.sqrt(n or 1) * (self._priors is SHARED)], n)
        further = np.repeat([GROUP, GROUP, SHAPE, PAIR], self._counts[2:-1]), LEVEL_SPREADS[: self._counts[-1]]
        self._spreads = np.concatenate([spreads, own_spreads, *further])
        common, own, of_groups, of_wide, of_shape, of_pairs, of_levels = np.split(
            state * self._spreads, np.cumsum(self._counts[:-1])
        )
        bias, shift, self._level_noise = (LEVEL + (of_levels if len(of_levels) else 0)).tolist()
        self._bias, self._shift = math.exp(bias), math.exp(shift)
        shared = dict(zip(SHARED, (common + means).tolist(), strict=True))
        relevance, height, warp, self._tilt = own.reshape(4, n)
        relevance = relevance + of_groups @ self._members
        certain = len(self._structure.widths) - self._structure.guesses
        parts = bool(n) + certain
        self._scales = np.exp(shared["scale"] + relevance) / math.sqrt(n * parts or 1)
        self._warp = self.warps * np.exp(shared["warp"] + warp)
        waves = np.exp(shared["waves"] - shared["decay"] * np.log(self._orders))
        shape = np.concatenate([[2.0, 4 * math.exp(shared["bend"])], waves])
        self._weights = np.outer(shape, np.exp(shared["curves"] + relevance + height) / math.sqrt(n * parts or 1))
        relevance, height = of_wide.reshape(2, -1)[:, self._wide]
        relevance = relevance + GUESS * (self._wide >= certain)
        of_pairs = shared["pairs"] + of_pairs + shared["adjacent"] * self._structure.adjacent
        self._pair_weights = np.exp((PAIR_SHAPE + of_shape)[:, None] + of_pairs) / math.sqrt(len(of_pairs) or 1)
        self._wide_scales = np.exp(shared["scale"] + relevance) / math.sqrt(6 * parts)
        self._wide_weights = np.exp(shared["curves"] + relevance + height) / math.sqrt(parts)
        self.matern, self.grain, self.nugget, self.roughness = (
            math.exp(shared[name]) for name in ("matern", "grain", "nugget", "roughness")
        )
        self.offset, self.copy, self.rough, self.white = (
            self.noisy * math.exp(shared[name]) for name in ("offset", "copy", "rough", "white")
        )

    def embed(self, inputs: Floats) -> Embedding:
        warped = warp_inputs(inputs, self._warp)
        features = np.empty((len(inputs), *self._weights.shape))
        features[:, 0] = centred = warped - 0.5
        features[:, 1] = centred**2 - 1 / 12
        features[:, 2:] = np.cos(self._angles(warped))
        features *= self._weights
        wide, trend = inputs[:, len(self.warps) :][:, : len(self._wide)], np.zeros(len(inputs))
        flat = [features.reshape(len(inputs), self._weights.size), wide * self._wide_weights]
        if self._pair_weights.size:
            flat += self._pair_features(inputs[:, : len(self.warps)])
        if self._trend:
            trend, more = self._trend(inputs[:, : len(self.warps)])
            flat.append(more)
        scaled = np.hstack([centred * self._scales, wide * self._wide_scales])
        return Embedding(scaled, np.hstack(flat), trend, self._gaps(inputs))

    def _gaps(self, inputs: Floats) -> Floats:
        return inputs[:, -1] if self._structure.levels else np.zeros(len(inputs))

    def _pair_features(self, inputs: Floats) -> list[Floats]:
        """The products, and then the cosine and the sine of each wave."""
        (one, other), centred = self._structure.pairs, inputs - 0.5
        first, second = centred[:, one], centred[:, other]
        angles = (first - second).astype(ANGLES)[:, None] * (math.pi * PAIR_WAVES).astype(ANGLES)[:, None]
        waves = [(wave(angles) * self._pair_weights[1:]).reshape(len(inputs), -1) for wave in (np.cos, np.sin)]
        return [first * second * self._pair_weights[0], *waves]

    def noise_scales(self, sites: Sites) -> Floats:
        """The factor on g at each site."""
        logs = MOST_LOG_NOISE * self._log_noise_scale(sites) + self._level_noise * self._gaps(sites.inputs)
        return np.asarray(np.exp(logs) / np.sqrt(sites.sizes))

    def _log_noise_scale(self, sites: Sites) -> Floats:
        linear = (sites.inputs[:, : len(self.warps)] - 0.5) @ self._tilt
        return np.asarray(np.tanh(linear / MOST_LOG_NOISE))

    def _sharing(self, sites: Sites, others: Sites) -> tuple[Floats, Floats]:
        """The factors on the covariance of g and on the variance of c, for each site and each of the others."""
        same = sites.blocks[:, None] == others.blocks
        return same * self.noise_scales(others) * self.noise_scales(sites)[:, None], same / others.sizes

    def variance(self, at: Embedding) -> Floats:
        """The prior variance of f, less its constant."""
        real = np.einsum("ij,ij->i", at.features, at.features) + self.matern + self.grain + self.nugget
        return np.asarray(real + at.gaps * (self._bias * real + self._shift))

    def signal(self, a: Embedding, b: Embedding) -> tuple[Floats, Floats]:
        """The covariance of f, less its constant, and the correlation of the rough terms: 1 at equal points."""
        return self._signal(a, b, _distances(a.scaled, b.scaled))

    def _signal(self, a: Embedding, b: Embedding, distances: Floats) -> tuple[Floats, Floats]:
        closeness = np.exp(-self.roughness * distances)
        far = ROOT5 * distances
        if self.smooth:
            covariance = np.exp(far * far / -6)
        else:
            covariance = far * (far / 3 + 1)
            covariance += 1
            covariance *= np.exp(-far)
        covariance *= self.matern
        covariance += a.features @ b.features.T
        covariance += self.grain * closeness
        covariance[distances == 0] += self.nugget
        if self._structure.levels:
            covariance += np.minimum.outer(a.gaps, b.gaps) * (self._bias * covariance + self._shift)
        return covariance, closeness

    def noise(self, signal: Floats, closeness: Floats) -> Floats:
        """The covariance of g on one seed, from what `signal` returned."""
        covariance = self.rough * closeness + self.copy * signal
        covariance[closeness == 1] += self.white
        return covariance

    def runs(self, at: Embedding, sites: Sites, first: int = 0) -> Floats:
        """The covariance of what was observed at `sites`. It has the rows from `first` on."""
        signal, closeness = self.signal(at[first:], at)
        if self.noisy:
            sharing, offsets = self._sharing(sites[first:], sites)
            signal += sharing * self.noise(signal, closeness) + self.offset * offsets
        return signal + 1

    def fitted(self, sites: Sites, targets: Floats, steps: int) -> "Kernel":
        """A kernel up to `steps` evaluations nearer to the most probable hyperparameters."""
        reach, n = np.full(len(self.state), REACH), len(self.warps)
        shares = np.unique(sites.blocks, return_counts=True)[1] / len(targets)
        if shares @ shares > 1 / LEAST_BLOCKS:
            reach[len(SHARED) + 3 * n : len(SHARED) + 4 * n] = 0
        found = minimize(
            lambda state: self.at(state).loss(sites, targets),
            self.state.clip(-reach, reach),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(-reach, reach),
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-5, "maxls": 6},
        )
        return self.at(found.x)

    def loss(self, sites: Sites, targets: Floats) -> tuple[float, Floats]:
        """The negative log posterior of `state`, and its gradient. Columns of `targets` count as shares of one."""
        inputs, n = sites.inputs, len(self.warps)
        at, (sharing, offsets) = self.embed(inputs), self._sharing(sites, sites)
        distances = _distances(at.scaled, at.scaled)
        signal, closeness = self._signal(at, at, distances)
        noise = self.noise(signal, closeness)
        lower = cholesky(signal + 1 + sharing * noise + self.offset * offsets if self.noisy else signal + 1)
        targets = targets.reshape(len(inputs), -1) - at.trend[:, None]
        weights = lapack.dpotrs(lower, targets, lower=True)[0]
        loss = np.vdot(targets, weights) / 2 + np.log(lower.diagonal()).sum() + self.state @ self.state / 2
        half = lapack.dpotri(lower, lower=True)[0]
        # The derivative of the loss by each entry of the covariance, then by those of g's and of f's.
        by_entry = half + half.T - weights @ weights.T
        by_entry[np.diag_indices_from(half)] -= half.diagonal()
        by_entry /= 2
        by_noise = by_entry * sharing
        by_signal, by_levels = by_entry + self.copy * by_noise, []
        if self._structure.levels:
            gaps = np.minimum.outer(at.gaps, at.gaps)
            real, by_gaps = (signal - self._shift * gaps) / (1 + self._bias * gaps), by_signal * gaps
            by_levels = [self._bias * np.vdot(by_gaps, real), self._shift * by_gaps.sum()]
            by_levels.append(2 * np.einsum("ij,ij->i", by_noise, noise) @ at.gaps)
            by_signal = by_signal + self._bias * by_gaps

        far, same = ROOT5 * distances, distances == 0
        decayed = by_signal * np.exp(far * far / -6 if self.smooth else -far) * self.matern
        rough = (self.rough * by_noise + self.grain * by_signal) * closeness
        sloped = decayed if self.smooth else decayed * (1 + far)
        pull = -5 / 3 * sloped - self.roughness * rough / np.where(same, np.inf, distances)
        by_scaled = 2 * (pull.sum(axis=1)[:, None] * at.scaled - pull @ at.scaled)
        by_features, pairs = (2 * by_signal) @ at.features, self._pair_weights.shape[1]
        ends = np.cumsum([self._weights.size, len(self._wide), self._pair_weights.size, len(PAIR_WAVES) * pairs])
        by_weights, by_wide_weights, by_pairs, by_sines, _ = np.split(
            np.einsum("ij,ij->j", by_features, at.features), ends
        )
        by_weights, by_pairs = by_weights.reshape(self._weights.shape), by_pairs.reshape(self._pair_weights.shape)
        by_pairs[1:] += by_sines.reshape(by_pairs[1:].shape)
        by_scales, by_wide_scales = np.split((by_scaled * at.scaled).sum(axis=0), [n])
        by_curves = by_features[:, : self._weights.size].reshape(len(inputs), *self._weights.shape)
        by_warp = self._by_warp(inputs[:, :n].clip(0), by_scaled[:, :n], by_curves)
        by_height = by_weights.sum(axis=0)
        by_volume = 2 * np.einsum("ij,ij->i", by_noise, noise) * (1 - self._log_noise_scale(sites) ** 2)
        shared = {
            "scale": by_scales.sum() + by_wide_scales.sum(),
            "curves": by_height.sum() + by_wide_weights.sum(),
            "warp": by_warp.sum(),
            "bend": by_weights[1].sum(),
            "waves": by_weights[2:].sum(),
            "decay": -np.log(self._orders) @ by_weights[2:].sum(axis=1),
            "pairs": by_pairs.sum(),
            "adjacent": by_pairs.sum(axis=0) @ self._structure.adjacent,
            "matern": sloped.sum() + (0 if self.smooth else np.vdot(decayed, far * far) / 3),
            "grain": self.grain * np.vdot(by_signal, closeness),
            "nugget": self.nugget * by_signal[same].sum(),
            "offset": self.offset * np.vdot(by_entry, offsets),
            "copy": self.copy * np.vdot(by_noise, signal),
            "rough": self.rough * np.vdot(by_noise, closeness),
            "roughness": -self.roughness * np.vdot(rough, distances),
            "white": self.white * by_noise[same].sum(),
        }
        by_relevance = by_scales + by_height
        own = [by_relevance, by_height, by_warp, by_volume @ (inputs[:, :n] - 0.5)]
        wide = [np.bincount(self._wide, by) for by in (by_wide_scales + by_wide_weights, by_wide_weights)]
        further = [self._members @ by_relevance, *wide, by_pairs.sum(axis=1), by_pairs.sum(axis=0)]
        gradient = np.concatenate([[shared[name] for name in SHARED], *own, *further, by_levels])
        return float(loss), gradient * self._spreads + self.state

    def _by_warp(self, inputs: Floats, by_scaled: Floats, by_features: Floats) -> Floats:
        warped, warp = warp_inputs(inputs, self._warp), self._warp
        by_basis = by_features * self._weights
        by_warped = by_scaled * self._scales + by_basis[:, 0] + by_basis[:, 1] * (2 * warped - 1)
        by_warped -= np.einsum("ikj,k->ij", by_basis[:, 2:] * np.sin(self._angles(warped)), math.pi * self._orders)
        moves = (warp * inputs / (1 + warp * inputs) - warped * warp / (1 + warp)) / np.log1p(warp)
        return np.asarray((by_warped * moves).sum(axis=0))

    def _angles(self, warped: Floats) -> Floats:
        return np.asarray(warped.astype(ANGLES)[:, None] * (math.pi * self._orders).astype(ANGLES)[:, None])


def warp_inputs(inputs: Floats, warps: Floats) -> Floats:
    """The first inputs, one for each of `warps`. The higher a warp, the more the low end of its range is stretched."""
    return np.asarray(np.log1p(warps * inputs[:, : len(warps)].clip(0)) / np.log1p(warps))


def cholesky(covariance: Floats, scale: Floats | None = None) -> Floats:
    """The lower factor, after adding to the diagonal as small a share of it, or of `scale`, as makes that possible."""
    diagonal, jitter = covariance.diagonal().copy(), JITTER
    while True:
        covariance[np.diag_indices_from(covariance)] = diagonal + jitter * (diagonal if scale is None else scale)
        lower, fault = lapack.dpotrf(covariance.T, lower=True, clean=True)
        if not fault or jitter > 1:
            return np.asarray(lower)
        jitter *= 100


def _distances(a: Floats, b: Floats) -> Floats:
    squares = a @ (-2 * b.T)
    squares += (a * a).sum(axis=1)[:, None]
    squares += (lengths := (b * b).sum(axis=1))
    # Rounding leaves a point a hair's breadth from itself.
    squares[squares < 1e-13 * (1 + lengths)] = 0
    return np.asarray(np.sqrt(squares, out=squares))
