"""What uncertain inputs mean for the chosen design: how likely it is to hold, what matters most, and where it breaks.

Each of its runs had other values of the inputs. A Gaussian process on those separates their effect from the noise.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from twinopt.engine.experiment.findings import UncertainFinding
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.problem.uncertain import Distribution, UncertainInputs
from twinopt.engine.records import series_in
from twinopt.engine.space.axes import Floats
from twinopt.engine.statistics import risks
from twinopt.engine.statistics.means import Interval
from twinopt.engine.surrogates.gp.process import Regression, regress

# The runs without which nothing is said, and as many more for each input. Beyond the most, they add little.
LEAST_RUNS, RUNS_FOR_AN_INPUT, MOST_RUNS = 8, 2, 512
MOST_OUTPUTS = 20
# The values at which the processes are read: for a mean over all inputs, for one input's effect, and for a break.
SAMPLE, EFFECT_GRID, BREAK_GRID = 512, 32, 200
DRAWS = 200
# A break is looked for among all but this share of an input's values at each end.
OUTERMOST = 0.001


def describe_uncertainty(best: Measurement, uncertain: UncertainInputs) -> dict[str, Any]:
    """The `uncertain`, `holds` and `holds_interval` of an outcome. There are none if the runs are too few."""
    if best.runs < LEAST_RUNS + RUNS_FOR_AN_INPUT * len(uncertain.distributions):
        return {}
    analysis, limited = _Analysis(best, uncertain), bool(best.noise.problem.constraints)
    shares = {name: analysis.shares(values) for name, values in analysis.outputs().items()}
    found: dict[str, UncertainFinding] = {
        name: analysis.finding(place, {output: own[place] for output, own in shares.items()})
        for place, name in enumerate(uncertain.distributions)
    }
    holds = (analysis.margins(analysis.sample).max(axis=0) <= 0).mean(axis=1) if limited else np.ones(1)
    return {"uncertain": found, "holds": float(holds[0]), "holds_interval": analysis.interval(holds[1:])}


class _Axis:
    """An input's values as numbers from 0 to 1. Texts go by their order."""

    def __init__(self, distribution: Distribution) -> None:
        self.distribution = distribution
        self.low, self.high = (self._number(distribution.quantile(end)) for end in (OUTERMOST, 1 - OUTERMOST))

    def __call__(self, values: Sequence[Any]) -> Floats:
        return np.asarray((np.array(list(map(self._number, values))) - self.low) / (self.high - self.low or 1))

    def evenly(self, count: int) -> Floats:
        return self([self.distribution.quantile((place + 0.5) / count) for place in range(count)])

    def grid(self) -> list[Any]:
        """The values at which a break is looked for."""
        if self.distribution.kind == "values":
            return list(dict.fromkeys(self.distribution.ordered_values))[:: 1 + len(self.distribution.arguments) // 999]
        return list(np.linspace(self.low, self.high, BREAK_GRID + 1).tolist())

    def _number(self, value: Any) -> float:
        return float(value if self.distribution.is_numeric else self.distribution.arguments.index(value))


class _Analysis:
    def __init__(self, best: Measurement, uncertain: UncertainInputs) -> None:
        self._best, self._history, self._rows = best, best.noise.history, best.scored[-MOST_RUNS:]
        self._axes, self._rng = list(map(_Axis, uncertain.distributions.values())), np.random.default_rng(0)
        drawn = [
            uncertain.values(replication).values() for replication in self._history.replications[self._rows].tolist()
        ]
        self._inputs = np.column_stack(
            [axis(own) for axis, own in zip(self._axes, zip(*drawn, strict=True), strict=True)]
        )
        self.sample = np.column_stack([self._rng.permutation(axis.evenly(SAMPLE)) for axis in self._axes])
        self._fitted: dict[bytes, Regression] = {}

    def outputs(self) -> dict[str, Floats]:
        """Those that are one number in every run."""
        records: list[Any] = self._history.records_at(self._rows)
        elements = {name for own in series_in(records[0]).values() for name in own}
        names = [name for name in records[0] if name not in {*elements, *self._best.noise.problem.outputs.statistics}]
        columns = {name: np.array([run.get(name, np.nan) for run in records]) for name in names[:MOST_OUTPUTS]}
        return {name: values for name, values in columns.items() if np.isfinite(values).all()}

    def shares(self, values: Floats) -> list[float]:
        """For each input, the share of an output's variance that it causes by itself: Sobol's first-order index."""
        if not np.ptp(values):
            return [0.0] * len(self._axes)
        regression, effects = self._regression(values), []
        for place, axis in enumerate(self._axes):
            inputs = np.tile(self.sample[:EFFECT_GRID], (EFFECT_GRID, 1))
            inputs[:, place] = axis.evenly(EFFECT_GRID).repeat(EFFECT_GRID)
            effects.append(regression.predict(inputs)[0].reshape(EFFECT_GRID, -1).mean(axis=1).var())
        means, doubts = regression.predict(self._inputs)
        noise = np.mean((values - means) ** 2 + doubts**2)
        total = max(regression.predict(self.sample)[0].var(), sum(effects)) + noise
        return [round(float(effect / total), 3) for effect in effects]

    def finding(self, place: int, shares: dict[str, float]) -> UncertainFinding:
        axis, problem = self._axes[place], self._best.noise.problem
        grid, median = axis.grid(), axis.distribution.median
        found: UncertainFinding = {
            "shares": shares,
            "median": median,
            "range": (grid[0], grid[-1]),
            "break_even": None,
            "break_even_interval": None,
            "breaks": None,
            "constraint": None,
        }
        if not problem.constraints:
            return found
        inputs = np.tile([own([own.distribution.median])[0] for own in self._axes], (len(grid), 1))
        inputs[:, place] = axis(grid)
        margins, away = self.margins(inputs), np.abs(axis(grid) - axis([median]))
        broken = margins.max(axis=0) > 0
        if (first := _first_break(broken[0], away)) is None:
            return found
        at, side = first
        found |= {"break_even": grid[at], "breaks": side if axis.distribution.is_numeric else "at"}
        found["constraint"] = problem.constraints[int(margins[:, 0, at].argmax())].text
        if side != "throughout" and axis.distribution.is_numeric:
            # A draw that does not break on this side counts as breaking at its end.
            end = grid[-1] if side == "above" else grid[0]
            others = (_first_break(own, away, side) for own in broken[1:])
            found["break_even_interval"] = self.interval(np.array([grid[own[0]] if own else end for own in others]))
        return found

    def margins(self, inputs: Floats) -> Floats:
        """[constraint, draw, row]: by how much each is broken if the inputs have these values. Draw 0 is the mean."""
        problem, point = self._best.noise.problem, self._best.point[None]
        scores, table, margins = self._history.scores[self._rows], self._history.table[self._rows], []
        for place, constraint in enumerate(problem.constraints, start=len(problem.objectives)):
            if not constraint.pooled:
                margins.append(self._draws(scores[:, place], inputs))
                continue
            used = [quantity for quantity in problem.quantities if quantity in problem.uses[place]]
            statistics = [self._statistic(table, problem.quantities.index(each), inputs) for each in used]
            columns = problem.columns(point, np.column_stack([each.ravel() for each in statistics]), used)
            margins.append(np.reshape(problem.evaluate(place, columns), statistics[0].shape))
        return np.array(margins)

    def interval(self, draws: Floats) -> Interval | None:
        if not len(draws) or not self._best.noise.reliable:
            return None
        low, high = np.quantile(draws, [0.025, 0.975], method="nearest").tolist()
        return low, high

    def _statistic(self, table: Floats, column: int, inputs: Floats) -> Floats:
        """A risk over the noise that is left when the inputs are known. That is taken to be alike for all of them."""
        term, values = self._best.noise.problem.statistics[column], table[:, column]
        own = risks.value_of(term, values - self._regression(values).predict(self._inputs)[0])
        return np.asarray(own + self._draws(values, inputs) * (term.statistic != "std"))

    def _draws(self, values: Floats, inputs: Floats) -> Floats:
        if not np.ptp(values):
            return np.full((1 + DRAWS, len(inputs)), values[0])
        return self._regression(values).draws(inputs, DRAWS, self._rng)

    def _regression(self, values: Floats) -> Regression:
        if (key := values.tobytes()) not in self._fitted:
            self._fitted[key] = regress(self._inputs, values)
        return self._fitted[key]


def _first_break(broken: Any, away: Floats, side: str = "") -> tuple[int, str] | None:
    """The place nearest to the median at which a design begins to break, and on which side of that it does."""
    if broken.all():
        return int(away.argmin()), "throughout"
    above, below = np.append(False, broken[1:] > broken[:-1]), np.append(broken[:-1] > broken[1:], False)
    edges = np.flatnonzero(above * (side != "below") | below * (side != "above"))
    if not len(edges):
        return None
    nearest = int(edges[away[edges].argmin()])
    return nearest, "above" if above[nearest] and side != "below" else "below"
