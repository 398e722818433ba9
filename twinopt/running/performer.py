"""Carrying out the experiments of one command in turn, in one venue and under one monitor."""

import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.actors.crew import Crew
from twinopt.actors.local import UnansweredError
from twinopt.actors.messages import Job, Report, Setup
from twinopt.engine.experiment.ledger import History
from twinopt.engine.experiment.outcome import Outcome
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.objective import Objective
from twinopt.engine.records import Failure
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.keys import replication_of
from twinopt.report.wording import counted
from twinopt.running.admission import Admission
from twinopt.running.journals import Journals
from twinopt.running.monitor import Monitor
from twinopt.running.past_runs import prior_of, runs_of
from twinopt.running.progress import Callback
from twinopt.running.venue import Options, Venue
from twinopt.running.verdict import Kind, Verdict
from twinopt.running.width import following_workers
from twinopt.studies.schema import FOLLOWING
from twinopt.studies.study import Study

# Runs quicker than this leave workers idle whatever is in flight, so it is not worth a word.
NOTABLE_RUN_SECONDS = 0.02
NOT_KEPT = Failure("its result was not kept", attempts=0)


@dataclass(frozen=True)
class Performance:
    """An experiment that has ended. `each` has the runs of each of its models, in the rows of `history`."""

    outcome: Outcome
    history: History
    each: list[History]
    stopped: str
    filtered: int
    verdict: Verdict | None

    @property
    def doubted(self) -> bool:
        return self.verdict is not None and self.verdict.doubted


class Performer:
    """`halted` says what stopped the command, if that came from outside. No further experiment should then begin."""

    def __init__(self, venue: Venue, monitor: Monitor) -> None:
        self.monitor, self.notes = monitor, venue.notes
        self.halted: str | None = None
        self._venue = venue
        self._admissions: list[Admission] = []
        self._workers = 0

    def perform(self, studies: Sequence[Study], plan: Plan) -> Performance:
        """Carry out `plan` on a study's model, or in joint runs on those of several."""
        venue, monitor, study = self._venue, self.monitor, studies[0]
        admissions = [venue.admit(each) for each in studies]
        self._admissions += admissions
        simulation = admissions[0].simulation
        if getattr(plan.method, "warm_start", False):
            # The seeds of a confirmation must play no part in a search, not even a later one.
            prior = runs_of(venue.store, simulation).everything(venue.patience(admissions[0]))
            prior = {key: record for key, record in prior.items() if replication_of(key) < SELECTION}
            known = prior_of(simulation, prior)
            known = dataclasses.replace(known, records=plan.objective.respell(known.records, known.points))
            plan = dataclasses.replace(plan, prior=known)
        if plan.give_up and study.tables["search"].get("in_flight") == FOLLOWING:
            plan = following_workers(plan, venue, admissions[0])
        journals, setup = Journals(venue.store, simulation), Setup(plan, gpu=plan.method.wants_gpu())
        monitor.joint = len(studies)
        with study.blamed():
            report = self._carry_out(admissions, setup, journals)
        history, best = report.history, report.outcome.best
        assert history
        each = [self._own(admission, study.goal, history) for admission in admissions] if studies[1:] else [history]
        simulated = len(studies) * report.tiers["simulated"] - report.reused
        monitor.tiers.update(simulated=simulated, store=len(studies) * report.tiers.total() - simulated)
        monitor.failed += sum(int(np.isnan(own.scores[:, 0]).sum()) for own in each)
        # The points of an evaluation have no winner.
        winner = study.box.encode(best) if plan.give_up and best is not None else None
        verdicts = []
        try:
            for admission, own in () if self.halted else zip(admissions, each, strict=True):
                repeated = None if winner is None else (own, winner)
                if verdict := admission.settle(bool(simulated), repeated, self._workers):
                    verdicts.append(verdict)
        except KeyboardInterrupt:
            self.halted = "interrupted"
        for verdict in (verdict for verdict in verdicts if verdict.note):
            venue.tell(verdict.note)
        gravest = min(verdicts, key=_gravity, default=None)
        stopped = self.halted or report.summary.stopped
        return Performance(report.outcome, history, each, stopped, report.counts.get("filtered", 0), gravest)

    def counts(self) -> dict[str, Any]:
        """What all the experiments so far have taken, under the keys of a result."""
        tiers, store = self.monitor.tiers, self._venue.store
        models = {admission.simulation.identity.hash for admission in self._admissions}
        timed = [table for model in models for table in store.tables(model) if table.timed]
        return {
            "runs": tiers.total(),
            "simulated": tiers["simulated"],
            "cache_hits": tiers.total() - tiers["simulated"],
            "failed": self.monitor.failed,
            "checked": sum(admission.checked for admission in self._admissions),
            "seconds": self.monitor.seconds,
            "run_seconds": sum(t.seconds for t in timed) / sum(t.timed for t in timed) if timed else None,
            "workers": self._workers,
        }

    def _carry_out(self, admissions: Sequence[Admission], setup: Setup, journals: Journals) -> Report:
        venue = self._venue
        if replay := venue.replay(admissions, setup, journals.attach(Job(0), setup.plan)):
            with closing(replay), suppress(UnansweredError):
                return self._follow(replay, journals)
        with venue.crew(admissions, setup, [journals.attach(Job(0), setup.plan)], optimisers=1) as crew:
            report = self._follow(crew, journals)
            self._workers = max(self._workers, crew.peak_workers)
        return report

    def _follow(self, crew: Crew, journals: Journals) -> Report:
        """Work until the experiment ends, or is halted."""
        monitor, warned = self.monitor, False
        try:
            while True:
                news = crew.work()
                journals.write(news)
                if news.reports:
                    return news.reports[0]
                searching = monitor.searching and (crew.load.run_seconds or 0) > NOTABLE_RUN_SECONDS
                for snapshot in crew.snapshots if searching else ():
                    workers, widest = crew.most_workers, snapshot.widest * monitor.joint
                    if not warned and widest < workers and snapshot.runs > 3 * snapshot.widest:
                        cause = f"Some of {workers} workers are idle, with {counted(widest, 'run')} in flight"
                        self.notes.append(f'{cause}; set search.in_flight = "workers", or raise the population.')
                        warned = True
                if monitor.look(crew) and (reports := crew.halt()):
                    self.halted = "callback"
                    return reports[0]
        except KeyboardInterrupt:
            if reports := crew.halt():
                self.halted = "interrupted"
                return reports[0]
            raise

    def _own(self, admission: Admission, goal: Objective, joint: History) -> History:
        """One model's part in the joint runs, as the cache has it."""
        keys = goal.space.layout.keys(joint.points, joint.replications)
        stored = runs_of(self._venue.store, admission.simulation).get(keys, self._venue.patience(admission))
        records = goal.respell([stored.get(key, NOT_KEPT) for key in keys], joint.points)
        return History(joint.points, joint.replications, goal.score(joint.points, records), records)


def _gravity(verdict: Verdict) -> tuple[bool, bool]:
    return not verdict.doubted, verdict.kind is Kind.REPEATS


@contextmanager
def performing(study: Study, options: Options, budget: int, progress: Callback | None) -> Iterator[Performer]:
    """`budget` is that of all the experiments together."""
    with (
        Venue(study, options, study.model.cpus) as venue,
        Monitor(venue.store.folder, str(study.file or study.label), budget, progress, venue.notes) as monitor,
    ):
        yield Performer(venue, monitor)
