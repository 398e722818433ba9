"""How the confirmation's runs are shared between the choice and the estimate, and how many the noise calls for."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from twinopt.engine.experiment.findings import LEAST_SHOWN
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import LEAST_FOR_SPREAD, NoiseProfile
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.reserve import follows_noise
from twinopt.engine.statistics.means import FEW, LEVEL, Sample, standard_error

# So many runs meet an event that comes once in twenty, 95 times in 100.
FOR_RARE_EVENTS = 59
# The runs in which a search on fixed seeds can move on to a safer point, or any search to one that does not fail.
FOR_BACKING_OFF = 40
# Normal noise looks this skewed in about one sample in fifty, of a dozen runs or more.
SKEWED = 1.1
# And about as seldom one of five runs lies this many of the others' standard deviations away from them.
OUTLYING = 8
# The seeds that the winner gets before any neighbour gets one, and those of the compromise of a front.
FOR_THE_WINNER, FOR_THE_COMPROMISE = 19, 2 * LEAST_SHOWN
# A choice needs so many runs to be worth making, and gets the second number if it can.
LEAST_SELECTION, USUAL_SELECTION = 4, 6
# The runs for a given precision are foreseen from a small sample at another point, so they get this margin.
ALLOWANCE = 2.5


@dataclass(frozen=True)
class Allocation:
    """Runs for the choice and for the estimate. Of the latter, `for_winner` come before any for a neighbour."""

    selection: int
    estimation: int
    for_winner: int

    @classmethod
    def usual(cls, plan: Plan, history: History) -> Self:
        """A search that chooses its own seeds has weighed the noise itself, and leaves less to choose."""
        problem, runs, start = plan.problem, plan.reserve, plan.problem.space.baseline is not None
        selection = max(runs // (3 + (not on_fixed_seeds(plan, history)) + start), USUAL_SELECTION)
        selection = min(selection, runs - max(FEW, problem.runs_for_interval) - start * LEAST_SHOWN)
        selection = selection if selection >= LEAST_SELECTION else 0
        for_winner = max(FOR_THE_COMPROMISE if problem.has_front else FOR_THE_WINNER, problem.runs_for_interval)
        # A constraint on a series is settled only when every one of its elements is.
        for_winner = max(for_winner, problem.uncertain.runs_wanted, runs * bool(problem.series))
        return cls(selection, runs - selection, for_winner)

    @property
    def total(self) -> int:
        return self.selection + self.estimation

    def within(self, runs: int) -> Self:
        """These shares, shrunk or grown to `runs`."""
        spare = runs - self.total
        selection = self.selection + spare // 2 if spare >= 0 else self.selection * runs // self.total
        selection = max(0, min(selection, runs - FEW))
        return replace(self, selection=selection, estimation=runs - selection)


def on_fixed_seeds(plan: Plan, history: History) -> bool:
    """Whether the search ran every point on the same few seeds, and so has seen next to nothing of the noise."""
    return len(np.unique(history.replications[history.searched])) <= (plan.seeds or 1)


def allocate(plan: Plan, noise: NoiseProfile) -> Allocation:
    """The usual shares, raised for long tails, rare events, failures and the precision that was asked for."""
    usual, history = Allocation.usual(plan, noise.history), noise.history
    selection, for_winner = usual.selection, 0
    if history.failed.all():
        return usual
    groups = [rows[~history.failed[rows]] for rows in noise.repeated]
    rows = max(groups, key=len) if any(map(len, groups)) else np.flatnonzero(~history.failed)[:1]
    leader = Measurement(noise, history.points[rows[0]], rows)
    if plan.precision is not None:
        for_winner = _for_precision(plan, leader.samples[0])
    if plan.confirm is None and follows_noise(plan.problem):
        if noise.flaky:
            selection = max(selection, FOR_BACKING_OFF)
        if _has_a_tail(leader.samples[0]):
            for_winner = max(for_winner, FOR_RARE_EVENTS)
        for margin in leader.margins:
            proof = _for_proof(margin)
            for_winner = max(for_winner, proof)
            if (proof or (margin.upper(LEVEL) or 0) > 0) and on_fixed_seeds(plan, history):
                selection = max(selection, FOR_BACKING_OFF, 3 * proof // 2)
    for_start = for_winner // 3 * (plan.problem.space.baseline is not None)
    return Allocation(selection, max(usual.estimation, for_winner + for_start), max(usual.for_winner, for_winner))


def _has_a_tail(sample: Sample) -> bool:
    values = sample.values
    if sample.possible or sample.constant or len(values) < LEAST_FOR_SPREAD:
        return bool(sample.possible)
    *others, farthest = values[np.abs(values - np.median(values)).argsort()]
    alone = abs(farthest - np.mean(others)) > OUTLYING * standard_error(np.array(others)) * math.sqrt(len(others))
    return bool(alone) or (len(values) >= FEW and abs(sample.skewness) > SKEWED)


def _for_proof(margin: Sample) -> int:
    """The runs without an event that would show a constraint on events to hold; 0 for a constraint of another kind."""
    every = [*margin.values.tolist(), *margin.possible]
    best, worst = min(every), max(every)
    eventful = margin.closed or (len(margin.values) >= LEAST_FOR_SPREAD and np.median(margin.values) == best)
    if not eventful or not best < 0 < worst:
        return 0
    allowed = best / (best - worst)
    # Only rounding allows anything under a constraint such as late <= 0, and no number of runs can show that.
    return math.ceil(math.log(1 - LEVEL) / math.log1p(-min(allowed, 0.5))) if allowed > 1e-6 else FOR_RARE_EVENTS


def _for_precision(plan: Plan, value: Sample) -> int:
    if value.exact or not value.informative:
        return 0 if value.exact else FOR_RARE_EVENTS
    return math.ceil(ALLOWANCE * (value.runs_until(plan.is_precise) or plan.budget))
