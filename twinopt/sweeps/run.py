"""Running a sweep: methods × settings × repeats, over one model or several."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from twinopt.actors.messages import Job, JobReport, JobSetup
from twinopt.actors.signals import Interrupted, graceful_shutdown
from twinopt.cache.stored_runs import model_runs_of
from twinopt.engine.errors import InputError, StoreError
from twinopt.engine.experiment.summary import Summary, checkpoints
from twinopt.engine.files.text import PathLike
from twinopt.engine.files.writing import write_csv
from twinopt.engine.problem.problem import Problem
from twinopt.report.wording import counted
from twinopt.results.history import RunTable
from twinopt.results.result import describe_study
from twinopt.results.saving import SWEEP, names_workbook, prepare_folder, save_result
from twinopt.running.live import reported_live
from twinopt.running.progress import Callback
from twinopt.running.resume import Journals, note_key
from twinopt.running.session import Session, SessionOptions
from twinopt.studies.planning import read_method
from twinopt.studies.study import Study, as_study, knowing_series
from twinopt.sweeps.frames import MOST_KEPT
from twinopt.sweeps.plan import SweepPlan
from twinopt.sweeps.ranking import Entry, entries_of, rank_methods, rank_series, rank_settings
from twinopt.sweeps.result import SweepResult
from twinopt.sweeps.series import (
    FinishedSeries,
    RunningSeries,
    by_hypervolume,
    plain_floats,
    score_series,
)

HISTORIES = "histories"


@graceful_shutdown()
def sweep(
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
) -> SweepResult:
    """Run the series of a study's [sweep] table, and rank them. The arguments are those of `run`.

    Each experiment is stored when it ends, so the same call resumes a sweep that was stopped.
    """
    study, options = as_study(study), SessionOptions(workers, address, cache, retry_failed, verbose, resimulate)
    # A sweep fills the workers with many experiments, and each of those should repeat.
    study = study.replace(fast=False) if study.tables["search"].get("fast") else study
    return knowing_series(study, lambda own: _sweep(own, options, out, progress))


def _sweep(study: Study, options: SessionOptions, out: PathLike | None, progress: Callback | None) -> SweepResult:
    plan = SweepPlan(study)
    with study.blamed():
        plan.check_size()
        for member in (member for member in plan.studies if member.robust):
            raise InputError(f"objective.robust: a sweep cannot rank robust searches of {member.label}; remove it")
        if plan.table.histories and (out is None or names_workbook(Path(out))):
            raise InputError("sweep.histories: they need a folder to go to; give out")
    folder = prepare_folder(out, SWEEP)
    histories = prepare_folder(folder / HISTORIES) if folder and plan.table.histories else None
    model_sweeps: list[ModelSweep] = []
    with reported_live(folder, study, progress) as progress:
        cpus = max(member.model.cpus for member in plan.studies)
        with Session(study, options, plan.runs, progress, title=", ".join(plan.labels), cpus=cpus) as session:
            monitor = session.monitor
            monitor.experiments, monitor.series = plan.experiments, plan.series
            monitor.series_of = lambda number: number // plan.table.repeats
            for place, member in enumerate(plan.studies):
                model_sweeps.append(ModelSweep(plan, place, member, session, histories, options.retry_failed))
            stopped = "finished"
            try:
                if not all(model_sweep.run() for model_sweep in model_sweeps):
                    stopped = monitor.cause_of_halt
            except KeyboardInterrupt:
                stopped = "interrupted"
        result = _result(plan, model_sweeps, session, stopped)
        save_result(result, folder if result.series else None)
    if stopped == "interrupted":
        raise Interrupted(result)
    return result


@dataclasses.dataclass
class ModelSweep:
    """The part of a sweep that is on one model."""

    plan: SweepPlan
    place: int
    study: Study
    session: Session
    histories: Path | None
    retry_failed: bool

    def __post_init__(self) -> None:
        self.validator = self.session.validate_cache(self.study)
        self.simulation, self.monitor = self.validator.simulation, self.session.monitor
        self.longest, self._keeps_experiments = self.plan.longest(self.study), self.plan.experiments <= MOST_KEPT
        self.finished: list[FinishedSeries] = []
        self.refusals: dict[str, list[str]] = {}
        self._underway: dict[int, RunningSeries] = {}
        self._fronts: list[RunningSeries] = []
        self._journals = Journals(self.session.store, self.simulation)

    def run(self) -> bool:
        """Returns whether it ran to the end."""
        jobs, table, monitor = self._jobs(), self.plan.table, self.monitor
        # Ray is not started for a model whose experiments are all stored.
        first = next(jobs, None)
        if first is None:
            self.session.finish(self.validator, simulated=False)
            return True
        preloaded = {}
        if table.memory is None:
            preloaded = model_runs_of(self.session.store, self.simulation).everything(
                self.session.retry_policy(self.validator)
            )
        setup = JobSetup(self.study.plan, table.memory, preloaded, table.histories, self._wants_gpu())
        optimisers = 1 if self.plan.experiments == len(self.plan.studies) else table.optimisers
        simulated = monitor.sources["simulated"]
        with (
            self.study.blamed(),
            self.session.executor([self.validator], setup, chain([first], jobs), optimisers) as executor,
        ):
            while not executor.done:
                events = executor.work()
                self._journals.write(events)
                self._keep(events.reports)
                if monitor.update(executor):
                    return False
        self.session.finish(self.validator, monitor.sources["simulated"] > simulated)
        return True

    def _wants_gpu(self) -> bool | None:
        wishes = set()
        for entry in self.plan.grids:
            devices = entry.grid.values.get("device", [None])
            for device in (devices[index] for index in range(len(devices))):
                wishes.add(read_method(entry.method, {"device": device} if device else {}).wants_gpu())
        return True if True in wishes else None if None in wishes else False

    def _jobs(self) -> Iterator[Job]:
        """The experiments that are not stored yet. Those that are go straight to their series."""
        base, repeats, monitor = self.study.plan, self.plan.table.repeats, self.monitor
        every = ((entry, settings) for entry in self.plan.grids for settings in entry.settings(base.seed))
        for number, (entry, settings) in enumerate(
            every, start=self.place * self.plan.series // len(self.plan.studies)
        ):
            try:
                changes = entry.changes(settings, base)
            except InputError as error:
                self.refusals.setdefault(entry.name, []).append(str(error))
                monitor.finished += repeats
                continue
            key = note_key(self.simulation, "summary", dataclasses.replace(base, **changes))
            series = self._underway[number] = RunningSeries(
                number, entry.name, settings, key, changes.get("budget", base.budget), self.longest
            )
            stored = self.session.store.notes(key)
            for repeat in range(repeats):
                note = stored.pop(self._key(series, repeat), None)
                file = self._history_file(number, repeat)
                if note and not (self.retry_failed and note["failed"]) and (file is None or file.exists()):
                    monitor.resumed += 1
                    monitor.resumed_runs += note["runs"]
                    self._enter(series, repeat, Summary(**note))
                else:
                    job = Job(number * repeats + repeat, {**changes, "seed": base.seed + repeat})
                    yield self._journals.attach(job, dataclasses.replace(base, **job.changes))

    def _keep(self, reports: list[JobReport]) -> None:
        notes = {}
        for report in reports:
            number, repeat = divmod(report.number, self.plan.table.repeats)
            series = self._underway[number]
            if report.history and (file := self._history_file(number, repeat)):
                table = RunTable(report.history, self.study.problem, self.simulation.seed)
                try:
                    write_csv(file, table.header, table.rows())
                except StoreError:
                    cure = "run the sweep again to write them from the cache"
                    self.session.notify(f"Some histories could not be written to {file.parent}; {cure}.")
            notes[self._key(series, repeat)] = vars(report.summary)
            self.monitor.sources += report.sources
            self._enter(series, repeat, report.summary)
        if notes:
            self.session.store.add(notes=notes)

    def _enter(self, series: RunningSeries, repeat: int, summary: Summary) -> None:
        series.enter(repeat, summary)
        self.monitor.finished += 1
        self.monitor.failed += summary.failed
        if len(series.summaries) < self.plan.table.repeats:
            return
        del self._underway[series.number]
        if self.study.problem.has_front:
            self._fronts.append(series)
        else:
            self.finished.append(series.finish(self.study.problem.objective.sign, self._keeps_experiments))

    def measure_fronts(self, problem: Problem) -> None:
        """Only now that all fronts are in is the region known in which they are compared."""
        measured = by_hypervolume([series.summaries for series in self._fronts], problem, self.longest)
        for series, summaries in zip(self._fronts, measured, strict=True):
            self.finished.append(dataclasses.replace(series, summaries=summaries).finish(-1.0, self._keeps_experiments))

    def _key(self, series: RunningSeries, repeat: int) -> bytes:
        return series.key + (self.study.plan.seed + repeat).to_bytes(8)

    def _history_file(self, number: int, repeat: int) -> Path | None:
        """Named by content as well as by number, since the numbers move when a grid is edited."""
        mark = self._underway[number].key.split(b":")[2][:6].decode() + self.simulation.identity.hash[:6]
        return (
            self.histories and self.histories / f"series-{number + 1}-seed-{self.study.plan.seed + repeat}-{mark}.csv"
        )


def _result(plan: SweepPlan, model_sweeps: list[ModelSweep], session: Session, stopped: str) -> SweepResult:
    monitor = session.monitor
    entries: list[Entry] = []
    models, curves, notes = [], {}, list(session.notes)
    for model_sweep, label in zip(model_sweeps, plan.labels, strict=True):
        study, optimum = model_sweep.study, plan.optimum(model_sweep.study)
        for method, reasons in model_sweep.refusals.items():
            notes.append(f"Skipped {counted(len(reasons), 'setting')} of {method} on {label}, such as {reasons[0]}.")
        sign, described = (
            study.problem.objective.sign,
            describe_study(study.plan, label, study.file, model_sweep.simulation.seed),
        )
        if study.problem.has_front:
            model_sweep.measure_fronts(study.problem)
            sign, optimum, described = -1.0, None, described | {"objective": "hypervolume", "maximise": True}
        if model_sweep.finished:
            rows = score_series(model_sweep.finished, label, sign, model_sweep.longest, optimum, plan.table)
            entries += entries_of(rows, model_sweep.finished)
        models.append(described | {"optimum": optimum, "checkpoints": checkpoints(model_sweep.longest)})
        for entry in model_sweep.finished:
            curve = {"bands": plain_floats(entry.bands), "count": entry.generated, "spread": entry.spread.tolist()}
            curves[str(entry.number + 1)] = curve
    if stopped == "finished" and not entries:
        raise InputError(
            next(
                reason
                for model_sweep in model_sweeps
                for reasons in model_sweep.refusals.values()
                for reason in reasons
            )
        )
    entries.sort(key=lambda entry: entry.row["number"])
    series, settings = (rank(entries, plan.table.rank_by) for rank in (rank_series, rank_settings))
    leading = settings[0] | {"of": len(settings), "level": sum(row["tied"] for row in settings)} if settings else None
    hits = Counter({source: monitor.sources[source] for source in ("memory", "store", "flight")})
    hits["resumed"] = monitor.resumed_runs
    table = plan.table.model_dump(include={"repeats", "weights", "quartile_weights", "epsilon"})
    return SweepResult(
        series=series,
        methods=rank_methods(entries, settings, plan.table.rank_by),
        rank_by=plan.table.rank_by,
        experiments=sum(len(row["values"]) for row in series),
        resumed=monitor.resumed,
        runs=hits.total() + monitor.sources["simulated"],
        simulated=monitor.sources["simulated"],
        cache_hits=hits.total(),
        hits=dict(hits),
        checked=session.checked,
        failed=monitor.failed,
        stopped=stopped,
        seconds=monitor.seconds,
        notes=notes,
        _details={"sweep": table, "models": models, "curves": curves, "leading": leading},
        _sources=[
            (each, label, own.study.plan.seed)
            for own, label in zip(model_sweeps, plan.labels, strict=True)
            for each in sorted(own.finished, key=lambda each: each.number)
        ],
    )
