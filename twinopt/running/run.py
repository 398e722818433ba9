"""Running one experiment."""

import dataclasses
from collections.abc import Callable
from typing import Any

from twinopt.actors.crew import Crew
from twinopt.actors.messages import Job, Report, Setup
from twinopt.actors.signals import Interrupted, ending_gently
from twinopt.engine.experiment.outcome import Outcome
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.files.writing import Place
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import SELECTION
from twinopt.engine.space.keys import replication_of
from twinopt.engine.space.variables import scale_notes
from twinopt.report.advice import advise
from twinopt.report.wording import counted
from twinopt.results.folder import RUN, keep, prepare
from twinopt.results.history import RunTable
from twinopt.results.result import Result, describe_study
from twinopt.running.journals import Journals
from twinopt.running.monitor import Monitor
from twinopt.running.past_runs import prior_of, runs_of
from twinopt.running.progress import Callback
from twinopt.running.venue import Options, Venue
from twinopt.running.verdict import Kind, without_claims
from twinopt.studies.bounds import Bounds
from twinopt.studies.study import Study, Table, as_study

# Runs quicker than this leave workers idle whatever is in flight, so it is not worth a word.
NOTABLE_RUN_SECONDS = 0.02


def optimise(
    model: Table | Callable[..., object] | str,
    variables: Table | Bounds | None = None,
    *,
    workers: int | None = None,
    address: str | None = None,
    cache: Place | None = None,
    out: Place | None = None,
    progress: Callback | None = None,
    retry_failed: bool = False,
    verbose: bool = False,
    **keywords: Any,
) -> Result:
    """Find the best settings of `model`. The keywords are those of `Study`, and the others those of `run`.

    >>> optimise(simulate, {"machines": (1, 5)}, maximise="throughput", budget=200, seed=1)
    """
    return _run(
        Study(model, variables, **keywords), Options(workers, address, cache, retry_failed, verbose), out, progress
    )


def run(
    study: Study | Place,
    *,
    workers: int | None = None,
    address: str | None = None,
    cache: Place | None = None,
    out: Place | None = None,
    progress: Callback | None = None,
    retry_failed: bool = False,
    verbose: bool = False,
    **keywords: Any,
) -> Result:
    """Run a study. Keywords such as `budget=500` replace its keys.

    workers: simulations at once. By default one for each CPU; 0 runs them in this process, without Ray.
    address: a Ray cluster to join, as "auto" or "host:port".
    cache: the folder of stored runs, by default .twinopt beside the study.
    out: a folder for result.json, history.csv and report.html.
    progress: called with a `Progress` a few times a second. Returning True stops the study.
    retry_failed: simulate again the runs that the cache holds as failed.
    verbose: show Ray's messages.

    On Ctrl-C, the KeyboardInterrupt has the best so far as its attribute `result`.
    """
    study = as_study(study, **keywords)
    return _run(study, Options(workers, address, cache, retry_failed, verbose), out, progress)


@ending_gently()
def _run(study: Study, options: Options, out: Place | None, progress: Callback | None) -> Result:
    folder = prepare(out, RUN)
    result = perform(study, study.plan, options, progress)
    keep(result, folder)
    if result.stopped == "interrupted":
        raise Interrupted(result)
    return result


def perform(study: Study, plan: Plan, options: Options, progress: Callback | None) -> Result:
    """Carry out `plan` on the study's model."""
    with Venue(study, options, study.model.cpus) as venue:
        admission, store, notes = venue.admit(study), venue.store, venue.notes
        simulation = admission.simulation
        notes += scale_notes(study.tables["variables"]) if plan is study.plan else []
        if getattr(plan.method, "warm_start", False):
            # The seeds of a confirmation must play no part in a search, not even a later one.
            prior = runs_of(store, simulation).everything(venue.patience(admission))
            prior = {key: record for key, record in prior.items() if replication_of(key) < SELECTION}
            plan = dataclasses.replace(plan, prior=prior_of(simulation, prior))
        journals = Journals(store, simulation)
        setup = Setup(plan, gpu=plan.method.wants_gpu())
        with (
            Monitor(store.folder, str(study.file or study.label), plan.budget, progress, notes) as monitor,
            study.blamed(),
            venue.crew(admission, setup, [journals.attach(Job(0), plan)], optimisers=1) as crew,
        ):
            monitor.time_limit = plan.time_limit or monitor.time_limit
            report, stopped = _follow(crew, monitor, journals)
            workers = crew.peak_workers
        assert report.history
        outcome, simulated, verdict = report.outcome, report.tiers["simulated"], None
        # The points of an evaluation have no winner.
        searched = plan.give_up and outcome.best is not None
        winner = (report.history, study.box.encode(outcome.best or {})) if searched else None
        try:
            verdict = None if stopped else admission.settle(bool(simulated), winner, workers)
        except KeyboardInterrupt:
            stopped = "interrupted"
        if verdict and verdict.note:
            venue.tell(verdict.note)
        timed = [table for table in store.tables(simulation.identity.hash) if table.timed]
    doubted = verdict is not None and verdict.kind in (Kind.DOUBTFUL, Kind.LEAKS)
    return Result(
        **(without_claims(vars(outcome)) if doubted else vars(outcome)),
        runs=report.tiers.total(),
        simulated=simulated,
        cache_hits=report.tiers.total() - simulated,
        checked=admission.checked,
        repeatable=verdict.kind is Kind.REPEATS if verdict else None,
        filtered=report.counts.get("filtered", 0),
        stopped=stopped or report.summary.stopped,
        seconds=monitor.seconds,
        run_seconds=sum(table.seconds for table in timed) / sum(table.timed for table in timed) if timed else None,
        workers=workers,
        notes=[*notes, *_remarks(outcome, plan, report.history.records, doubted)],
        _study=describe_study(plan, study.label, study.file, simulation.seed),
        _table=RunTable(report.history, plan.objective, simulation.seed),
    )


def _follow(crew: Crew, monitor: Monitor, journals: Journals) -> tuple[Report, str | None]:
    """Work until the experiment ends, and say what stopped it, if that came from outside."""
    warned = False
    try:
        while True:
            news = crew.work()
            journals.write(news)
            if news.reports:
                return news.reports[0], None
            for snapshot in crew.snapshots if (crew.load.run_seconds or 0) > NOTABLE_RUN_SECONDS else ():
                workers = crew.most_workers
                if not warned and snapshot.widest < workers and snapshot.runs > 3 * snapshot.widest:
                    cause = f"Some of {workers} workers are idle, with {counted(snapshot.widest, 'run')} in flight"
                    monitor.notes.append(f"{cause}; raise search.in_flight or the method's population to use them.")
                    warned = True
            if monitor.look(crew) and (reports := crew.halt()):
                return reports[0], "callback"
    except KeyboardInterrupt:
        if reports := crew.halt():
            return reports[0], "interrupted"
        raise


def _remarks(outcome: Outcome, plan: Plan, records: list[Record], doubted: bool) -> list[str]:
    """What the user should know about how a result came about."""
    notes = [] if doubted else advise(outcome, plan)
    if lost := [record for record in records if isinstance(record, Failure) and not record.attempts]:
        cause = f"{counted(len(lost), 'run')} failed for a fault of the machine ({lost[0].reason})"
        notes.insert(0, f"{cause}, and the search went on without. Run the study again to make up for that.")
    if outcome.failed > len(lost):
        notes.append("Failed runs stay in the cache. To try them again, run with --retry-failed (retry_failed=True).")
    return notes
