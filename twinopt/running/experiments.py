"""Carrying out one experiment in a session: a search, or runs at given points."""

import dataclasses
import itertools
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from twinopt.actors.executor import Executor
from twinopt.actors.local import CacheMissError
from twinopt.actors.messages import Job, JobReport, JobSetup
from twinopt.cache.reproduce import Reproducibility, ReproducibilityCheck
from twinopt.cache.stored_runs import model_runs_of, on_grid
from twinopt.cache.validate import CacheValidator
from twinopt.engine.errors import SeriesFoundError
from twinopt.engine.experiment.findings import Outcome
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.outcome import conclude
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods.base import Prior
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.keys import replication_of
from twinopt.running.parallelism import idle_notes, in_flight_for
from twinopt.running.resume import Journals, note_key
from twinopt.running.session import Session
from twinopt.studies.scenarios import SHARE_OF_TIME
from twinopt.studies.schema import MOST_RUNS, follows_workers
from twinopt.studies.study import Study

# Runs quicker than this leave workers idle whatever is in flight, so it is not worth a word.
NOTABLE_RUN_SECONDS = 0.02


@dataclass(frozen=True)
class ExperimentResult:
    """An experiment that has ended.

    partial: for each model, the runs that the history has no row for.
    counts: the searcher's tallies.
    """

    outcome: Outcome
    history: History
    stopped: str
    partial: Sequence[History]
    counts: dict[str, int]
    check: ReproducibilityCheck | None

    @property
    def filtered(self) -> int:
        return self.counts.get("filtered", 0)

    @property
    def unreliable(self) -> bool:
        return self.check is not None and self.check.unreliable


def run_experiment(session: Session, studies: Sequence[Study], plan: Plan) -> ExperimentResult:
    """Carry out `plan` on a study's model, or on those of several, one for each case and level of its problem."""
    monitor, study = session.monitor, studies[0]
    studies = [case for each in studies for case in each.cases]
    validators = [session.validate_cache(each) for each in studies]
    plan.problem.outputs.forget()
    simulation = validators[0].simulation
    if getattr(plan.method, "warm_start", False):
        # The seeds of a confirmation must play no part in a search, not even a later one.
        prior = model_runs_of(session.store, simulation).everything(session.retry_policy(validators[0]))
        prior = {key: record for key, record in prior.items() if replication_of(key) < SELECTION}
        points, replications, records = on_grid(simulation, prior)
        records = plan.problem.outputs.normalise(records, points)
        plan = dataclasses.replace(plan, prior=Prior.of(plan.problem, points, replications, records))
    if plan.give_up and follows_workers(study.tables["search"]):
        plan = with_in_flight_for_workers(plan, session, validators[0])
    if plan.give_up and (deadline := monitor.deadline):
        # A search may overrun its limit by a tenth, and the winner is then run once more.
        left = max(
            1.0, (1 - SHARE_OF_TIME * bool(study.scenarios and not study.robust)) * (deadline - time.time()) / 1.15
        )
        plan = dataclasses.replace(plan, time_limit=min(plan.time_limit or left, left))
    journals, setup = Journals(session.store, simulation), JobSetup(plan, gpu=plan.method.wants_gpu())
    stored = sum(table.runs for table in session.store.tables())
    try:
        with study.blamed():
            report, session.credit = _execute(session, validators, setup, journals), 0
    except SeriesFoundError:
        session.credit += sum(table.runs for table in session.store.tables()) - stored
        raise
    history, best = report.history, report.outcome.best
    assert history
    cases = range(len(plan.problem.cases))
    each = [history.in_case(plan.problem, case) for case in cases] if len(cases) > 1 else [history]
    simulated = report.sources["simulated"]
    monitor.sources.update(simulated=simulated, store=report.sources.total() - simulated)
    monitor.failed += sum(int(own.failed.sum()) for own in (*each, *report.partial))
    levels = [level for level in plan.problem.level_costs for _ in cases]
    monitor.budget += int(sum((1 - cost) * len(own.records) for cost, own in zip(levels, report.partial, strict=False)))
    # The points of an evaluation have no winner.
    winner = study.box.encode(best) if plan.give_up and best is not None else None
    checks = []
    try:
        for validator, own in () if session.halted else itertools.zip_longest(validators, each):
            repeated = None if winner is None or own is None else (own, winner)
            if check := session.finish(validator, bool(simulated), repeated):
                checks.append(check)
    except KeyboardInterrupt:
        session.halted = "interrupted"
    most_severe = min(checks, key=_severity, default=None)
    stopped = session.halted or report.summary.stopped
    outcome = report.outcome
    if most_severe and most_severe.unreliable and report.choice:
        outcome = conclude(plan, history, report.choice, reliable=False)
    return ExperimentResult(outcome, history, stopped, report.partial, report.counts, most_severe)


def _execute(session: Session, validators: Sequence[CacheValidator], setup: JobSetup, journals: Journals) -> JobReport:
    def job() -> Job:
        return journals.attach(Job(0, credit=session.credit), setup.plan)

    if replay := session.replay(validators, setup, job()):
        with closing(replay), suppress(CacheMissError):
            return _follow(session, replay, setup.plan, journals)
    with session.executor(validators, setup, [job()], optimisers=1) as executor:
        return _follow(session, executor, setup.plan, journals)


def _follow(session: Session, executor: Executor, plan: Plan, journals: Journals) -> JobReport:
    """Work until the experiment ends, or is halted."""
    monitor, judged = session.monitor, not (session.monitor.searching and plan.give_up)
    try:
        while True:
            events = executor.work()
            journals.write(events)
            if events.reports:
                return events.reports[0]
            if not judged and (executor.load.run_seconds or 0) > NOTABLE_RUN_SECONDS and executor.most_workers > 1:
                session.notes += idle_notes(plan, executor.most_workers)
                judged = True
            if monitor.update(executor) and (reports := executor.halt()):
                session.halted = monitor.cause_of_halt
                return reports[0]
    except KeyboardInterrupt:
        if reports := executor.halt():
            session.halted = "interrupted"
            return reports[0]
        raise


def _severity(check: ReproducibilityCheck) -> tuple[bool, bool]:
    return not check.unreliable, check.kind is Reproducibility.REPEATS


def with_in_flight_for_workers(plan: Plan, session: Session, validator: CacheValidator) -> Plan:
    """`in_flight = "workers"`: as many points in flight as keep the machine's workers busy.

    The number is stored, so that a resume or a larger budget repeats the search on any machine.
    """
    in_flight = in_flight_for(session.backend.workers(validator.simulation), plan.order)
    endless = dataclasses.replace(plan, budget=MOST_RUNS, time_limit=None)
    key, kept = note_key(validator.simulation, "width", endless) + plan.seed.to_bytes(8), in_flight

    def keep(notes: dict[bytes, Any]) -> dict[bytes, int]:
        nonlocal kept
        kept = notes.get(key, in_flight)
        return {key: kept}

    session.store.amend(key, keep)
    if kept != in_flight:
        cure = f"give in_flight = {in_flight} to search anew for these workers"
        session.notify(
            f"This study began with {kept} points in flight, and keeps to that to find its runs again; {cure}."
        )
    return dataclasses.replace(plan, in_flight=kept)
