"""Surrogates of the mean of one output: a process on the scale that suits it."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from twinopt.engine.space.axes import Floats, Indices
from twinopt.engine.surrogates.gp.bottlenecks import Bottlenecks
from twinopt.engine.surrogates.gp.kernel import Kernel, Sites, cholesky
from twinopt.engine.surrogates.gp.process import GaussianProcess, Posterior
from twinopt.engine.surrogates.gp.transforms import LogitTransform, OutputTransform, likeliest_transform

FIRST_STEPS, LATER_STEPS = 30, 12
# A scale stays nearly straight across this many standard deviations of the noise.
STRAIGHT = 4.0
# One whose knee is this many times the range of the values is straight throughout.
FLAT = 1e4
# The mean and the standard deviation of the log of the odds of an event, before any run.
ODDS = (-2.0, 3.0)
# Tangents are taken no further out than these log odds, beyond which one run could outweigh all others.
SUREST = 7.0
NEWTON_STEPS = 6
# The distance, in ranges, at which two points on one seed begin to have luck of their own.
APART = 0.25
# The log of the odds for a trend of bottlenecks. Its wide prior costs it likelihood on the first design, where
# nothing is decided, and it predicts better near a limit.
FAVOUR = 10.0
# The kernel of a vector is fitted to this many of its principal components.
MOST_COMPONENTS = 8


class MeanModel(ABC):
    """`process` models the mean on `scale`. It is there after the first `update`."""

    kernel: Kernel
    scale: OutputTransform
    process: GaussianProcess
    _observed: GaussianProcess | None = None

    @abstractmethod
    def update(self, sites: Sites, values: Floats) -> None:
        """Take the rows of the fit, then later ones, then the sites that are still under way."""

    def values(self, posterior: Posterior, deviations: Floats) -> Floats:
        """[draw, point]: the mean of the output, if f deviates so far from what is expected of it."""
        return self.scale.back(posterior.mean + deviations)

    def noise_scales(self, inputs: Floats, posterior: Posterior) -> Floats:
        """The factor on the noise of a single run at each point."""
        return self.kernel.noise_scales(Sites(inputs, np.zeros(len(inputs), dtype=np.int64), np.ones(len(inputs))))

    def variance_reduction(
        self, inputs: Floats, posterior: Posterior, blocks: Indices, sizes: Floats
    ) -> tuple[Floats, Floats]:
        """See `GaussianProcess.variance_reduction`."""
        return self.process.variance_reduction(posterior, self.noise_scales(inputs, posterior), blocks, sizes)

    def _condition(self, sites: Sites, targets: Floats) -> None:
        """Set `process`. Rows are only ever added to those observed, so their factor is kept."""
        observed, known = len(targets), self._observed
        if known is None:
            self._observed = GaussianProcess(self.kernel, sites[:observed], targets)
        else:
            self._observed = known.extended(sites[len(known) : observed], targets)
        self.process = self._observed.extended(sites[observed:], targets)

    def _tune(self, sites: Sites, targets: Floats) -> None:
        self.kernel = self.kernel.fitted(sites, targets, LATER_STEPS if self.kernel.state.any() else FIRST_STEPS)


class Regressor(MeanModel):
    """For an output that varies by degrees. `noise` is the standard deviation of the values that matter.

    The scale may bend within `span` of the lowest value, even if few lie there. `most_knee` is the furthest above
    the lowest value that the bend may be, unless the noise is too large for that.
    """

    def __init__(
        self,
        kernel: Kernel,
        sites: Sites,
        values: Floats,
        noise: float,
        span: float = math.inf,
        most_knee: float = math.inf,
    ) -> None:
        above, self._noise = values - values.min(), noise
        self._variance_on_scale: float | None = None
        self.kernel, self.scale = kernel, OutputTransform(values.min(), min(abs(values.min()) or 1.0, span))
        if above.any():
            lower = cholesky(kernel.runs(kernel.embed(sites.inputs), sites))
            knee = max(min(np.quantile(above[above > 0], 0.25), span), STRAIGHT * noise)
            # A logarithm would turn the floor of a smooth valley into a cusp.
            knee = FLAT * above.max() if kernel.smooth and span == math.inf else knee
            self.scale = likeliest_transform(lower, values, knee, most_knee, not kernel.noisy and span == math.inf)
            self._tune(sites, self._targets(values, sites))

    def try_bottlenecks(self, sites: Sites, values: Floats, state: Floats | None) -> Floats:
        """Fit again about that trend, from the hyperparameters `state`, and keep the likelier. Returns the new ones."""
        plain, targets = self.kernel, self._targets(values, sites)
        trend = Bottlenecks(sites.inputs[:, : len(plain.warps)], targets, self.scale)
        self.kernel = plain.at(0 * plain.state if state is None else state).with_trend(trend)
        self._tune(sites, targets)
        state = self.kernel.state
        if plain.loss(sites, targets)[0] + FAVOUR < self.kernel.loss(sites, targets)[0]:
            self.kernel = plain
        return state

    def measure_noise(self, sites: Sites, values: Floats, highest: float) -> None:
        """Take the noise from the residuals of the sites that are expected to lie below `highest`.

        A search may repeat too few points to show it, and the mean would then be taken for lower than it is.
        """
        targets = self.scale.forward(values)
        means = GaussianProcess(self.kernel, sites, targets).mean(sites.inputs)
        if (near := self.scale.back(means) <= highest).any():
            self._variance_on_scale = float(((targets - means) ** 2 * sites.sizes)[near].mean())

    def update(self, sites: Sites, values: Floats) -> None:
        self._condition(sites, self._targets(values, sites))

    def _targets(self, values: Floats, sites: Sites) -> Floats:
        """The mean of a logarithm falls short of the logarithm of the mean by half its variance."""
        scale = self.scale
        variance = self._variance_on_scale or (self._noise / scale.stretch(values)) ** 2
        shortfall = scale.spread / 2 * variance / sites.sizes[: len(values)]
        return np.asarray(scale.forward(values).clip(-30) + shortfall)


class Classifier(MeanModel):
    """For an output that is `low` unless an event adds about `jump`: a logistic model, by Laplace's approximation.

    Its noise follows from its mean, so a row of equal values is no proof that there is none.
    """

    def __init__(self, kernel: Kernel, sites: Sites, values: Floats, low: float, jump: float) -> None:
        self.kernel, self._jump = kernel.with_known_noise(), jump
        self.scale = LogitTransform(low, max(jump, values.max() - low), *ODDS)
        self._levels = np.full(len(values), self.scale.forward(values.mean()))
        self._tune(*self._newton_steps(sites, values, NEWTON_STEPS))
        self._newton_steps(sites, values, 2)

    def update(self, sites: Sites, values: Floats) -> None:
        self._levels = self.process.mean(sites.inputs)
        self._newton_steps(sites, values, 1)

    def noise_scales(self, inputs: Floats, posterior: Posterior) -> Floats:
        return self._precisions(posterior.mean) ** -0.5

    def variance_reduction(
        self, inputs: Floats, posterior: Posterior, blocks: Indices, sizes: Floats
    ) -> tuple[Floats, Floats]:
        noise_scales = self.noise_scales(inputs, posterior)
        alone, apart = self.process.variance_reduction(posterior, noise_scales, np.full(len(blocks), -1), sizes)
        crowds = 1 + (blocks[:, None] == self._sites.blocks) @ _closeness(self._sites.inputs, inputs)
        return alone / crowds**2, apart / crowds**2

    def _newton_steps(self, sites: Sites, values: Floats, steps: int) -> tuple[Sites, Floats]:
        """Newton's steps: each value enters by the scale's tangent at its site's level."""
        # Close points on the same seeds mostly agree, so they share the weight of one.
        crowds = (_closeness(sites.inputs, sites.inputs) * (sites.blocks[:, None] == sites.blocks)).sum(axis=1)
        self._sites, seen = sites, slice(len(values))
        for step in range(steps):
            if step:
                self._levels += (self.process.mean(sites.inputs) - self._levels).clip(-1, 1)
            precisions, levels = self._precisions(self._levels), self._levels[seen]
            slopes = precisions[seen] * self._jump / self.scale.spread
            targets = levels + (values - self.scale.back(levels)) / slopes
            weighted = replace(sites, blocks=np.arange(len(crowds)), sizes=sites.sizes * precisions / crowds)
            self.process = GaussianProcess(self.kernel, weighted, targets)
        return weighted, targets

    def _precisions(self, levels: Floats) -> Floats:
        """The inverse of the variance of one run, on the scale."""
        bounded = levels.clip((-SUREST - ODDS[0]) / ODDS[1], (SUREST - ODDS[0]) / ODDS[1])
        return self.scale.stretch(self.scale.back(bounded)) * self.scale.spread / self._jump


class ResidualRegressor(MeanModel):
    """For the length of a vector whose elements each vary by degrees, as the residuals of a fit do.

    The elements share one kernel, so all of them cost hardly more than one. `values` have a row for each site.
    """

    def __init__(self, kernel: Kernel, sites: Sites, values: Floats) -> None:
        self.kernel, self._knee = kernel, float(np.median(np.linalg.norm(values, axis=1))) or 1.0
        drawn_in = self._drawn_in(values)
        self._centre, self._spread = drawn_in.mean(axis=0), float(np.linalg.norm(drawn_in.std(axis=0))) or 1.0
        left, sizes, _ = np.linalg.svd(self._targets(values), full_matrices=False)
        self._tune(sites, (left * sizes)[:, :MOST_COMPONENTS])

    def update(self, sites: Sites, values: Floats) -> None:
        # The vectors may have gained elements, which were 0 in the earlier ones.
        self._centre = np.pad(self._centre, (0, values.shape[1] - len(self._centre)))
        self._condition(sites, self._targets(values))

    def values(self, posterior: Posterior, deviations: Floats) -> Floats:
        """Each draw deviates along one direction. Together, the directions have the covariance of the elements."""
        surprises, means = self.process.surprises, posterior.mean + self._centre / self._spread
        directions = surprises[-1 - np.arange(len(deviations)) % len(surprises)]
        directions = directions / np.linalg.norm(directions, axis=1, keepdims=True).clip(1e-300)
        steps = deviations * math.sqrt((surprises**2).sum() / len(surprises))
        squares = (means**2).sum(axis=1) + steps * (2 * directions @ means.T + steps)
        return np.asarray(self._spread * np.sqrt(squares.clip(0)))

    def _drawn_in(self, values: Floats) -> Floats:
        """A run that has blown up would bend the model however far away it is."""
        lengths = (np.linalg.norm(values, axis=1, keepdims=True) / self._knee).clip(1)
        return np.asarray(values * (1 + np.log(lengths)) / lengths)

    def _targets(self, values: Floats) -> Floats:
        return np.asarray((self._drawn_in(values) - self._centre) / self._spread)


def _closeness(one: Floats, other: Floats) -> Floats:
    return np.asarray(np.exp(-cdist(one, other) / (APART * math.sqrt(one.shape[1]))))
