"""From the tables of a study to the plan of an experiment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.experiment.plan import Plan, budget_of
from twinopt.engine.methods import METHODS, method_class
from twinopt.engine.methods.base import Method
from twinopt.engine.methods.filtering import Filter
from twinopt.engine.problem.fit import Fit
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space
from twinopt.engine.space.variables import plain
from twinopt.models_adapters.protocol import Defaults
from twinopt.studies.formats import check_formats, within_formats
from twinopt.studies.objectives import SENSES, check_keys, problem_of
from twinopt.studies.schema import ObjectiveTable, SearchTable, SimulationTable
from twinopt.studies.starts import with_starts

DEFAULT_BUDGET = 200
# The budget of a study that gives only a time limit.
TIMED_BUDGET = 1_000_000
LEAST_FOR_RISKS = 10


def read_problem(
    tables: Mapping[str, Mapping[str, Any]], defaults: Defaults, folder: Path = Path(), fit: Fit | None = None
) -> tuple[Space, Problem]:
    """The space without its constraints, and the problem. What the study leaves out comes from the model."""
    box = within_formats(Space.read({**defaults.variables, **tables["variables"]}), defaults.placeholders)
    check_formats(box, defaults.placeholders)
    given, own = (
        ObjectiveTable.read(dict(tables["objective"]), "objective"),
        ObjectiveTable.read(dict(defaults.objective)),
    )
    stated = fit or any(tables["objective"].get(key) is not None for key in (*SENSES, "scale", "measure"))
    constraints = (given if "constraints" in given.model_fields_set else own).constraints
    problem = problem_of(box, tables["objective"] if stated else defaults.objective, constraints, fit)
    check_keys(problem, tables)
    if defaults.outputs is not None:
        used = problem.outputs
        names = defaults.possible([*used.inputs, *used.measured])
        # Without an objective there must be a single output, and what may turn out to be text does not count.
        used.check(names if used.names or used.measured else [name for name in names if name not in defaults.unsure])
    return box, problem.within(with_starts(problem.space, tables["search"].get("starts"), folder))


def read_plan(tables: Mapping[str, Mapping[str, Any]], problem: Problem, deterministic: bool) -> Plan:
    simulation = SimulationTable.read(plain(tables["simulation"]), "simulation")
    search = SearchTable.read(plain(tables["search"]), "search")
    # Uncertain inputs make any model noisy.
    deterministic = deterministic and not problem.uncertain
    budget = budget_of(search.budget or (TIMED_BUDGET if search.time_limit else DEFAULT_BUDGET), problem.space)
    replications = 1 if deterministic else simulation.replications
    _check_risks(problem, deterministic, replications, budget)
    settings = search.settings | ({"warm_start": True} if search.warm_start else {})
    if search.warm_start and "warm_start" not in read_method(search.method, search.settings).model_dump():
        raise InputError('search.warm_start: only the method "auto" can learn from the cache; remove one of the two')
    method = read_method(search.method, settings)
    with at("search.settings"):
        method.check(problem.space)
    with at("search"):
        check_method(problem, method, search.filter)
    # Without noise there is nothing to confirm. A method may still give up a few runs for the best's neighbours.
    confirm = simulation.confirm
    if deterministic and (confirm is not None or problem.has_front or problem.fit):
        confirm = 0
    plan = Plan(
        problem,
        method,
        budget,
        seed=search.seed,
        confirm=confirm,
        replications=replications,
        deterministic=deterministic,
        in_flight=search.in_flight,
        order=search.order or ("arrival" if search.fast else "asked"),
        target=search.target,
        tolerance=search.tolerance,
        time_limit=search.time_limit,
        filter=read_filter(search.filter, "search.filter"),
        precision=None if deterministic else simulation.precision,
    )
    if (needed := len(problem.space.starts) * (replications or 1)) > max(budget - plan.reserve, replications or 1):
        cause = f"they take {needed:,} runs, and the budget leaves {budget - plan.reserve:,} for the search"
        cure = "give fewer, or a result folder, which gives only its finalists, or raise search.budget"
        raise InputError(f"search.starts: {cause}; {cure}")
    return plan


def _check_risks(problem: Problem, deterministic: bool, replications: int | None, budget: int) -> None:
    for name, term in problem.outputs.statistics.items():
        if deterministic and term.statistic != "mean":
            cure = "remove deterministic = true, or use the output itself"
            raise InputError(f"objective: {shorten(name)} is over a point's runs, and the model has no noise; {cure}")
        if budget < LEAST_FOR_RISKS:
            cure = f"raise it to {LEAST_FOR_RISKS} at the very least"
            raise InputError(f"search.budget: {budget} is too small for {shorten(name)}; {cure}")
        if replications == 1 and term.statistic in ("percentile", "tail_mean", "std"):
            raise InputError(f"simulation.replications: one run has no {shorten(name)}; raise it, or remove it")


def check_method(problem: Problem, method: Method, filtered: object) -> None:
    if problem.has_front and not method.several:
        cause = f"the method {name_of(method)} takes one objective, and this study has {len(problem.objectives)}"
        raise InputError(f"{cause}; use auto or nsga2, or turn all but one into constraints")
    if problem.has_front and filtered not in (False, None):
        raise InputError("the filter judges by one objective, and this study has several; remove it")


def kind_of(method: object) -> type[Method]:
    """The class behind a method's name, class or instance."""
    if isinstance(method, str):
        return method_class(method)
    kind = method if isinstance(method, type) else type(method)
    if not issubclass(kind, Method):
        raise InputError(f"{shorten(repr(method))} is no method; give a name, or a subclass of twinopt.Method")
    return kind


def read_method(method: object, settings: Mapping[str, Any], place: str = "search.settings") -> Method:
    with at("search.method"):
        kind = kind_of(method)
    own = {key: getattr(method, key) for key in method.model_fields_set} if isinstance(method, Method) else {}
    return kind.read({**own, **settings}, place)


def read_filter(given: object, place: str) -> Filter | None:
    if not isinstance(given, bool | dict):
        raise InputError(f"{place}: {shorten(repr(given))} is no filter; give true, false or a table")
    return None if given is False else Filter.read({} if given is True else given, place)


def name_of(method: Method) -> str:
    kind = type(method)
    place = f"{kind.__module__.removeprefix('twinopt.engine.methods.')}.{kind.__name__}"
    return next((name for name, home in METHODS.items() if home == place), kind.__name__)
