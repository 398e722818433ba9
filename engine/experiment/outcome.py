"""From the runs of an experiment, and from what it chose, to its outcome."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.experiment.calibration import describe_fit
from twinopt.engine.experiment.comparisons import (
    compare_finalists,
    compare_near_misses,
    compare_neighbours,
    compare_start,
)
from twinopt.engine.experiment.confirmation.allocation import FOR_RARE_EVENTS
from twinopt.engine.experiment.findings import FailureFinding, FailureRate, Outcome
from twinopt.engine.experiment.front import conclude_front, observed_front
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.measurement import Measurement, unbroken_rows
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.seeds import ESTIMATION
from twinopt.engine.space.axes import Floats
from twinopt.engine.space.points import Points
from twinopt.engine.statistics.means import share

MOST_REASONS = 20


@dataclass(frozen=True)
class Choice:
    """All that an outcome needs of an experiment besides its plan and its runs.

    finalists: the winner and its rivals, if the confirmation got so far.
    favourite: what to report if the winner has no fresh runs, or None if no point has a score.
    front: the designs that the search believed in, with their estimated costs.
    """

    finalists: Points | None
    favourite: Points | None
    front: tuple[Points, Floats] | None


def choice_of(experiment: ExperimentLoop, history: History) -> Choice:
    """Of a finished experiment, or of one that was cut short."""
    finalists, front = experiment.confirmation.finalists, experiment.confirmation.front
    if experiment.plan.problem.has_front and len((front := front or observed_front(history))[0]):
        return Choice(finalists, None, front)
    if finalists is not None and not history.failed[unbroken_rows(history, finalists[0], ESTIMATION)].all():
        return Choice(finalists, None, None)
    rows, costs = history.ranking()
    if not np.isfinite(costs[:1]).any():
        return Choice(None, None, None)
    weighed = experiment.finished and not experiment.plan.deterministic
    proposed = experiment.searcher.finalists() if weighed else None
    # A point that has had only short runs has no value to report.
    measured = (point for point in (() if proposed is None else proposed) if len(history.rows_of(point)))
    return Choice(None, next(measured, history.points[rows[0]]), None)


def outcome_of(experiment: ExperimentLoop) -> Outcome:
    history = experiment.run_log.history()
    return conclude(experiment.plan, history, choice_of(experiment, history))


def conclude(plan: Plan, history: History, choice: Choice, comparing: bool = True, reliable: bool = True) -> Outcome:
    """A sweep saves the time for `comparing`. Runs that are not `reliable` give no intervals."""
    problem, noise = plan.problem, NoiseProfile(plan.problem, history, reliable=reliable, exact=plan.deterministic)
    failures, failed = _failures(noise), int(history.failed.sum())
    winner, front, compromise = conclude_front(noise, *choice.front) if choice.front else (None, [], None)
    finalists = choice.finalists if winner is None else winner[None]
    winner = choice.favourite if finalists is None else finalists[0]
    if winner is None:
        return Outcome(failed=failed, failures=failures)
    confirmed = finalists is not None and bool((best := Measurement.on(noise, winner, ESTIMATION)).runs)
    if not confirmed:
        best = Measurement.of(noise, winner)
    block, compared = ESTIMATION if confirmed else 0, comparing and (confirmed or plan.deterministic)
    rivals, shortfall = (
        compare_finalists(noise, finalists) if comparing and confirmed and finalists is not None else ([], None)
    )
    return Outcome(
        best=best.design,
        # Runs that picked the point flatter it, so they get no interval.
        **best.describe(unbiased=confirmed),
        confirmed=best.runs if confirmed else 0,
        runs_needed=_runs_needed(plan, best) if confirmed else None,
        finalists=rivals,
        shortfall=shortfall,
        start=compare_start(best, block) if compared else None,
        neighbours=compare_neighbours(best, block) if compared else [],
        near_misses=compare_near_misses(best, block) if compared else [],
        best_fails=_failure_rate(noise, winner),
        failed=failed,
        failures=failures,
        front=front,
        compromise=compromise,
        fit=describe_fit(problem.fit, best) if comparing and problem.fit else None,
        **_uncertainty(Measurement.of(noise, winner)) if comparing and problem.uncertain else {},
    )


def _uncertainty(best: Measurement) -> dict[str, Any]:
    # SciPy's optimisers take a while to load, and few studies need them here.
    from twinopt.engine.experiment.uncertainty import describe_uncertainty

    return describe_uncertainty(best, best.noise.problem.uncertain)


def _runs_needed(plan: Plan, best: Measurement) -> int | None:
    """The fresh seeds that it would take to give an interval, or one as narrow as was asked for."""
    value = best.samples[0]
    if not value.informative:
        return FOR_RARE_EVENTS if best.runs < FOR_RARE_EVENTS else None
    return None if plan.is_precise(value) else value.runs_until(plan.is_precise)


def _failure_rate(noise: NoiseProfile, point: Points) -> FailureRate | None:
    """How often the point failed, in all the runs that it made."""
    history = noise.history
    rows = history.rows_of(point)
    if not len(failed := rows[history.failed[rows]]):
        return None
    reasons = Counter(history.failure(noise.problem, row).reason for row in failed)
    return {
        "runs": len(rows),
        "failed": len(failed),
        "rate": len(failed) / len(rows),
        "interval": noise.interval(share(len(failed), len(rows))),
        "reason": reasons.most_common(1)[0][0],
    }


def _failures(noise: NoiseProfile) -> list[FailureFinding]:
    """The commonest reasons, each with its first point and log."""
    problem, history = noise.problem, noise.history
    failures = {row: history.failure(problem, row) for row in np.flatnonzero(history.failed).tolist()}
    first = {failure.reason: row for row, failure in reversed(failures.items())}
    return [
        {
            "reason": reason,
            "runs": count,
            "point": problem.space.decode(history.points[[first[reason]]])[0],
            "log": failures[first[reason]].log,
        }
        for reason, count in Counter(failure.reason for failure in failures.values()).most_common(MOST_REASONS)
    ]
