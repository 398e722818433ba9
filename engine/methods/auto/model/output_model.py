"""The surrogate of one target, of the kind and on the scale that suit its runs."""

import math
from collections.abc import Callable

import numpy as np

from twinopt.engine.methods.auto import tuning
from twinopt.engine.methods.auto.data.rows import SearchData, thinned
from twinopt.engine.methods.auto.model.targets import FAILED, Target, Targets
from twinopt.engine.space.axes import Floats, Indices, Mask
from twinopt.engine.space.points import keys_of
from twinopt.engine.surrogates.gp.bowl import Bowl
from twinopt.engine.surrogates.gp.kernel import Kernel, Sites
from twinopt.engine.surrogates.gp.mean import Classifier, MeanModel, Regressor, ResidualRegressor
from twinopt.engine.surrogates.gp.transforms import ceiling


class OutputModel:
    """`encode` gives the inputs of some rows.

    steep: the hyperparameters about a trend of bottlenecks, for the next fit to begin from.
    """

    def __init__(
        self,
        runs: SearchData,
        targets: Targets,
        term: Target,
        encode: Callable[[Indices], Floats],
        rows: Indices,
        kernel: Kernel,
        steep: Floats | None = None,
    ) -> None:
        self._runs, self._targets, self.term, self.steep = runs, targets, term, steep
        rows = thinned(rows[self._usable(rows)], tuning.MOST_TUNED, leading=0)
        self._ceiling, self._is_misfit = math.inf, runs.problem.fit is not None and term.column == 0
        sites = Sites(encode(rows), runs.block[rows], runs.sizes(rows))
        places = np.column_stack([runs.points[rows], runs.case[rows], runs.level[rows]])
        group = np.unique(keys_of(places), return_inverse=True)[1]
        values = self._observed(rows)
        self.mean: MeanModel
        if self._is_misfit:
            self.mean = ResidualRegressor(kernel, sites, values)
            return
        if kernel.noisy and (event := self._event(rows, group)):
            low, jump = event
            self._ceiling = low + max(tuning.JUMPS * jump, tuning.STAKES * term.stake)
            self.mean = Classifier(kernel, sites, values.clip(None, self._ceiling), low, jump)
            return
        if term.column != FAILED:
            # What counts is the stretch about a constraint's limit, however far past it an overloaded queue may go.
            kept = max(tuning.FAR * term.span if term.span < math.inf else 0, tuning.STAKES * term.stake)
            self._ceiling = max(ceiling(values), values.min() + kept)
        highest = values.min() + 2 * term.span
        telling = (np.bincount(group, values) / np.bincount(group))[group] <= highest
        values = values.clip(None, self._ceiling)
        if term.in_objective:
            # An output that is only limited, such as a wait, is best at the ends of the ranges.
            kernel = kernel.with_trend(Bowl(kernel.warps[: kernel.numbers]))
        # On a straight scale, the noise of the points far past a limit would be taken for that of the points near it.
        noisy_limit = kernel.noisy and term.limited
        most_knee = tuning.MOST_KNEE * term.span if noisy_limit else math.inf
        noise = _scatter(group[telling], values[telling])
        self.mean = level = Regressor(kernel, sites, values, noise, term.span, most_knee)
        # A scale that bends is the sign of steep terms.
        if (
            term.span < math.inf
            and 1 < len(kernel.warps) <= tuning.MOST_BOTTLENECKS
            and np.ptp(values) > level.scale.knee
        ):
            fitting = steep is not None and len(steep) == len(kernel.state)
            self.steep = level.try_bottlenecks(sites, values, steep if fitting else None)
        if noisy_limit:
            level.measure_noise(sites, values, highest)

    def update(self, rows: Indices, inputs: Floats) -> None:
        """`rows` are those of the fit, then later ones, then those still out. `inputs` are theirs."""
        runs = self._runs
        out = np.isnan(runs.failed[rows])
        kept = self._usable(rows) | out
        values = self._observed(rows[kept & ~out]).clip(None, self._ceiling)
        self.mean.update(Sites(inputs[kept], runs.block[rows[kept]], runs.sizes(rows[kept])), np.nan_to_num(values))

    def _observed(self, rows: Indices) -> Floats:
        return self._runs.residuals[rows] if self._is_misfit else self._targets.observed(self.term, rows)

    def _usable(self, rows: Indices) -> Mask:
        return np.ones(len(rows), dtype=bool) if self.term.column == FAILED else self._runs.scored[rows]

    def _event(self, rows: Indices, group: Indices) -> tuple[float, float] | None:
        """The usual value and the size of a jump from it, if most points whose runs differ have had both."""
        runs = self._runs
        singles = [runs.singles[row][:, self.term.column] for row in rows]
        values, group = self.term.sign * np.concatenate(singles), np.repeat(group, list(map(len, singles)))
        seeds, known = np.concatenate([runs.blocks[b][:: runs.unit] for b in runs.block[rows]]), ~np.isnan(values)
        values, group, seeds = values[known], group[known], seeds[known]
        low, above = values.min(), values - values.min()
        least, most = np.full(group.max() + 1, np.inf), np.zeros(group.max() + 1)
        np.minimum.at(least, group, above)
        np.maximum.at(most, group, above)
        mixed = (least == 0) & (most > 0)
        # One seed's demand, or one point's capacity, also gives equal values.
        usual = (np.ptp(seeds[above == 0]) and np.ptp(group[above == 0])) or len(np.unique(values)) == 2
        if 2 * mixed.sum() <= (most > least).sum() or not usual:
            return None
        jumps = above[mixed[group]]
        shift = self._targets.observed(self.term, rows) - self.term.sign * self._runs.table[rows, self.term.column]
        return None if np.ptp(shift) > 1e-9 * np.abs(values).max() else (low + shift[0], jumps @ jumps / jumps.sum())


def _scatter(group: Indices, values: Floats) -> float:
    """The pooled standard deviation of the values that share a group."""
    counts = np.bincount(group)
    deviations = values - (np.bincount(group, values) / counts.clip(1))[group]
    return math.sqrt(deviations @ deviations / max(len(values) - np.count_nonzero(counts), 1))
