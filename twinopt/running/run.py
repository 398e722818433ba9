"""Running one experiment."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from twinopt.actors.signals import Interrupted, graceful_shutdown
from twinopt.cache.reproduce import Reproducibility
from twinopt.engine.experiment.findings import Outcome
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.files.text import PathLike
from twinopt.engine.records import Failure, Record
from twinopt.engine.space.variables import scale_notes
from twinopt.report.advice import advise, too_small
from twinopt.report.wording import counted
from twinopt.results.history import RunTable
from twinopt.results.result import Result, describe_whole, fidelity_finding, histories_by_case
from twinopt.results.saving import RUN, prepare_folder, save_result
from twinopt.running.experiments import run_experiment
from twinopt.running.keep import keep_files
from twinopt.running.live import reported_live
from twinopt.running.progress import Callback
from twinopt.running.scenarios import ScenarioResults, run_scenarios, split_by_scenario
from twinopt.running.session import Session, SessionOptions
from twinopt.studies.bounds import Bounds
from twinopt.studies.fidelity import fidelity_notes
from twinopt.studies.labels import label_notes
from twinopt.studies.scenarios import base_name, weight_notes
from twinopt.studies.study import Study, Table, as_study, knowing_series


def optimise(
    model: Table | Callable[..., object] | str,
    variables: Table | Bounds | None = None,
    *,
    workers: int | None = None,
    address: str | None = None,
    cache: PathLike | None = None,
    out: PathLike | None = None,
    progress: Callback | None = None,
    retry_failed: bool = False,
    resimulate: bool = False,
    verbose: bool = False,
    **keywords: Any,
) -> Result:
    """Find the best settings of `model`. The keywords are those of `Study`, and the others those of `run`.

    >>> optimise(simulate, {"machines": (1, 5)}, maximise="throughput", budget=200, seed=1)
    """
    options = SessionOptions(workers, address, cache, retry_failed, verbose, resimulate)
    return _run(Study(model, variables, **keywords), options, out, progress)


def run(
    study: Study | PathLike,
    *,
    workers: int | None = None,
    address: str | None = None,
    cache: PathLike | None = None,
    out: PathLike | None = None,
    progress: Callback | None = None,
    retry_failed: bool = False,
    resimulate: bool = False,
    verbose: bool = False,
    **keywords: Any,
) -> Result:
    """Run a study. Keywords such as `budget=500` replace its keys.

    workers: simulations at once. By default one for each CPU; 0 runs them in this process, without Ray.
    address: a Ray cluster to join, as "auto" or "host:port". "slurm" starts one on the nodes of the present job.
    cache: the folder of stored runs, by default .twinopt beside the study.
    out: a folder for result.json, history.csv and report.html, or the name of an .xlsx workbook.
    progress: called with a `Progress` a few times a second. Returning True stops the study.
    retry_failed: simulate again the runs that the cache holds as failed.
    resimulate: set the model's stored runs aside, and make them anew.
    verbose: show Ray's messages.

    On Ctrl-C, the KeyboardInterrupt has the best so far as its attribute `result`.
    """
    study = as_study(study, **keywords)
    return _run(study, SessionOptions(workers, address, cache, retry_failed, verbose, resimulate), out, progress)


@graceful_shutdown()
def _run(study: Study, options: SessionOptions, out: PathLike | None, progress: Callback | None) -> Result:
    folder = prepare_folder(out, RUN)
    with reported_live(folder, study, progress) as callback:
        result = _run_study(study, options, callback, folder)
        save_result(result, folder)
    if result.stopped == "interrupted":
        raise Interrupted(result)
    return result


def _run_study(study: Study, options: SessionOptions, progress: Callback | None, folder: Path | None) -> Result:
    with Session(study, options, study.plan.budget, progress) as session:
        session.notes += [
            *scale_notes(study.tables["variables"]),
            *weight_notes([s for s, _ in study.scenarios], study.robust),
        ]
        session.notify(*too_small(study.search_plan, study.plan.budget))
        session.notify(*fidelity_notes(study.search_plan, study.fidelity))
        session.monitor.time_limit = study.plan.time_limit or session.monitor.time_limit
        study, search = knowing_series(study, lambda own: (own, run_experiment(session, own.models, own.search_plan)))
        if study.robust:
            results = split_by_scenario(study, search)
        else:
            results = run_scenarios(session, study, search) if study.scenarios else ScenarioResults()
        session.notes += label_notes(study.labels, search.outcome.outputs)
        keep_files(session, study, search.outcome, folder)
        counts = session.counts()
    if session.backend.deadline and (session.halted or search.stopped) == "time_limit":
        session.notes.append("The job's time ran out before the budget did. Submit it again, and the study goes on.")
    outcome, plan = search.outcome, study.search_plan
    further = [*results.histories.items(), *histories_by_case(study.fidelity, plan, search.history, search.partial)]
    records = [*search.history.by_case[0], *(run for _, history in further for run in history.records)]
    name = base_name(plan.problem) if study.scenarios or further else None
    # The counts are of all the experiments, and so are the failures.
    found: dict[str, Any] = {**vars(outcome), **counts, "failures": [*outcome.failures, *results.failures]}
    return Result(
        **found,
        scenarios=results.scenarios,
        fidelity=fidelity_finding(study.fidelity, plan, search.history, search.partial, search.counts),
        repeatable=search.check.kind is Reproducibility.REPEATS if search.check else None,
        filtered=search.filtered,
        stopped=session.halted or search.stopped,
        notes=[*session.notes, *_notes(outcome, plan, records, counts["failed"], search.unreliable)],
        _study=describe_whole(study),
        _table=RunTable(search.history, plan.problem, study.simulation_seed, further, name),
    )


def _notes(outcome: Outcome, plan: Plan, records: list[Record], failed: int, unreliable: bool) -> list[str]:
    """What the user should know about how a result came about."""
    notes = [] if unreliable else advise(outcome, plan)
    if lost := [record for record in records if isinstance(record, Failure) and not record.attempts]:
        cause = f"{counted(len(lost), 'run')} failed for a fault of the machine ({lost[0].reason})"
        notes.insert(0, f"{cause}, and the search went on without. Run the study again to make up for that.")
    if failed > len(lost):
        notes.append("Failed runs stay in the cache. To try them again, run with --retry-failed (retry_failed=True).")
    return notes
