"""Simulating options that the user names, and comparing them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from twinopt.actors.signals import Interrupted, graceful_shutdown
from twinopt.cache.stored_runs import stored_runs
from twinopt.engine.errors import InputError, at, warn
from twinopt.engine.experiment.comparisons import differences_from_first
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.measurement import Measurement
from twinopt.engine.experiment.noise import NoiseProfile
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.recovery import raise_all_failed
from twinopt.engine.files.text import PathLike
from twinopt.engine.records import Failure
from twinopt.engine.seeds import FRESH, SELECTION
from twinopt.report.advice import too_few
from twinopt.results.evaluation import Evaluation, options_in, report_folder
from twinopt.results.result import describe_whole
from twinopt.results.saving import EVALUATION, prepare_folder, save_result
from twinopt.running.experiments import run_experiment
from twinopt.running.fixed_points import fixed_points_plan
from twinopt.running.live import reported_live
from twinopt.running.progress import Callback
from twinopt.running.session import Session, SessionOptions
from twinopt.studies.options import Option, OptionList
from twinopt.studies.parameters import key_of, stated
from twinopt.studies.study import Study, as_study, knowing_series

DEFAULT_REPLICATIONS = 10
MOST_COMPARED = 100
NOT_ROBUST = "objective.robust is not applied: each option is run with its own parameters, or in the scenario it names."


@dataclass
class ParameterGroup:
    """The options that have the same parameters, by their places, and the study with those."""

    study: Study
    history: History
    places: list[int] = field(default_factory=list)


@graceful_shutdown()
def evaluate(
    study: Study | PathLike,
    points: Iterable[Mapping[str, Any]] | Mapping[str, Any] | PathLike,
    *,
    replications: int | None = None,
    fresh: bool = False,
    workers: int | None = None,
    address: str | None = None,
    cache: PathLike | None = None,
    out: PathLike | None = None,
    progress: Callback | None = None,
    retry_failed: bool = False,
    resimulate: bool = False,
    verbose: bool = False,
) -> list[dict[str, Any]]:
    """Simulate `points`: dicts of values, a DataFrame, a CSV file, a workbook or a run's result folder.

    Returns one dict for each. A point may also have a `name`, and values for the model's parameters. Each is
    compared with the first.

    replications: the runs for each point. By default the study's, or else 10, or as many as a risk needs.
        If neither gives a number, the point's other runs in the cache count too.
    fresh: use seeds that no search and no confirmation uses: a second opinion on a point that a study picked.

    The other arguments are those of `run`.
    """
    options = SessionOptions(workers, address, cache, retry_failed, verbose, resimulate)
    try:
        evaluation = compare(as_study(study), points, replications, fresh, options, out, progress)
    except Interrupted as stop:
        raise Interrupted(stop.result.document["rows"]) from None
    rows: list[dict[str, Any]] = evaluation.document["rows"]
    return rows


def compare(
    study: Study,
    points: object,
    replications: int | None,
    fresh: bool,
    options: SessionOptions,
    out: PathLike | None,
    progress: Callback | None,
) -> Evaluation:
    option_list = options_in(points, study)
    return knowing_series(study, lambda own: _compare(own, option_list, replications, fresh, options, out, progress))


def _compare(
    study: Study,
    option_list: OptionList,
    replications: int | None,
    fresh: bool,
    options: SessionOptions,
    out: PathLike | None,
    progress: Callback | None,
) -> Evaluation:
    if replications is not None and not (isinstance(replications, int) and 1 <= replications <= SELECTION):
        raise InputError(f"replications: {replications!r} will not do; give a whole number from 1 to {SELECTION:,}")
    plan = study.plan
    groups, folder = _groups(study, option_list.every), prepare_folder(out, EVALUATION)
    usual = max(DEFAULT_REPLICATIONS, study.problem.runs_for_interval)
    each = 1 if plan.deterministic else replications or plan.replications or usual
    first = FRESH if fresh and not plan.deterministic else 0
    notes = [*option_list.notes, *[NOT_ROBUST] * bool(study.robust), *too_few(study.problem, each)]
    if study.robust:
        warn(NOT_ROBUST)
    points_of = [np.array([option_list.every[place].point for place in group.places]) for group in groups]
    seeds = range(first, first + each)
    plans = [fixed_points_plan(group.study.problem, own, seeds) for group, own in zip(groups, points_of, strict=True)]
    with reported_live(folder and report_folder(folder), study, progress) as callback:
        with Session(study, options, max(1, sum(plan.budget for plan in plans if plan)), callback) as session:
            unreliable = _simulate(session, study, groups, plans)
            counts = session.counts()
        if not (replications or plan.replications or fresh or plan.deterministic or unreliable or session.halted):
            for group in groups if len(option_list.every) <= MOST_COMPARED else ():
                group.history = _with_stored_runs(group, options.cache)
        rows = _rows(option_list.every, groups, plan.deterministic, reliable=not unreliable)
        document = {"rows": rows, "replications": each, **counts, "notes": [*notes, *session.notes]}
        evaluation = Evaluation(document | {"study": describe_whole(study) | {"robust": None}}, study.box)
        save_result(evaluation, folder)
    if session.halted == "interrupted":
        raise Interrupted(evaluation)
    return evaluation


def _simulate(session: Session, study: Study, groups: list[ParameterGroup], plans: list[Plan | None]) -> bool:
    """Give each group its history. Returns whether any of the runs cannot be vouched for."""
    session.monitor.searching, unreliable = False, False
    for group, plan in zip(groups, plans, strict=True):
        if plan and not session.halted:
            result = run_experiment(session, [group.study], plan)
            group.history, unreliable = result.history, unreliable or result.unreliable
    if 0 < session.monitor.failed == session.monitor.sources.total() and not session.halted:
        with study.blamed():
            raise_all_failed(study.problem, next(group.history for group in groups if group.history.records))
    return unreliable


def _with_stored_runs(group: ParameterGroup, cache: PathLike | None) -> History:
    """The options' history, and after it every other run of theirs that the cache holds."""
    own, problem = group.history, group.study.problem
    if not own.records or len(problem.cases) > 1:
        return own
    points, replications, records = stored_runs(group.study, cache)
    made = dict(zip(zip(map(bytes, own.points), own.replications.tolist(), strict=True), own.records, strict=True))
    wanted = {point for point, _ in made}
    rows = [row for row, point in enumerate(points) if bytes(point) in wanted and not isinstance(records[row], Failure)]
    keys = [(bytes(points[row]), int(replications[row])) for row in rows]
    found = problem.outputs.normalise([records[row] for row in rows], points[rows])
    # They are this very model's runs only if the ones just made are among them.
    if {key for key, record in made.items() if not isinstance(record, Failure)} - set(keys):
        return own
    new = [place for place, key in enumerate(keys) if key not in made]
    points, replications = (
        np.concatenate([first, more[rows][new]])
        for first, more in ((own.points, points), (own.replications, replications))
    )
    return History.of(problem, points, replications, [*own.records, *(found[place] for place in new)])


def _groups(study: Study, option_list: list[Option]) -> list[ParameterGroup]:
    by_changes: dict[object, ParameterGroup] = {}
    by_parameters: dict[object, ParameterGroup] = {}
    for place, option in enumerate(option_list):
        if (changes := key_of(option.parameters)) not in by_changes:
            with at(option.place):
                own = study.under({name: v for name, v in option.parameters.items() if not _is_as_now(study, name, v)})
            by_changes[changes] = by_parameters.setdefault(
                own.inputs_key, ParameterGroup(own, History.empty(own.problem))
            )
        by_changes[changes].places.append(place)
    return list(by_parameters.values())


def _is_as_now(study: Study, name: str, value: object) -> bool:
    """A row for today often spells out a default. Passed on, it would make another model, whose runs are all new."""
    now = None if name in study.uncertain.distributions else study.parameters.get(name)
    return isinstance(now, int | float | str) and isinstance(value, int | float | str) and now == value


def _rows(option_list: list[Option], groups: list[ParameterGroup], exact: bool, reliable: bool) -> list[dict[str, Any]]:
    measured, parameters = {}, {}
    for group in groups:
        runs: dict[bytes, list[int]] = {}
        for run, point in enumerate(group.history.points):
            runs.setdefault(point.tobytes(), []).append(run)
        # Among very many points, looking at each one's neighbours would take longer than the runs.
        noise = NoiseProfile(group.study.problem, group.history, len(runs) <= MOST_COMPARED, reliable, exact)
        for place in group.places:
            point = option_list[place].point
            measured[place] = Measurement.among(noise, point, np.array(runs.get(point.tobytes(), []), dtype=np.int64))
            given = {name: stated(value) for name, value in option_list[place].parameters.items() if "." not in name}
            parameters[place] = given | group.study.stated_parameters
    differences = differences_from_first([measured[place] for place in range(len(option_list))], exact)
    # The first option may come again, and is not compared with itself.
    for place in groups[0].places if groups else ():
        if option_list[place].name == option_list[0].name and (option_list[place].point == option_list[0].point).all():
            differences[place] = None
    return [
        {
            "name": option.name,
            "point": measured[place].design,
            **measured[place].describe(),
            **measured[place].counts(),
            "parameters": dict(parameters[place]),
            "difference": difference if reliable else None,
        }
        for place, (option, difference) in enumerate(zip(option_list, differences, strict=True))
    ]
