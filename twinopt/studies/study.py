"""A study: a model, its variables, an objective, and how to search."""

import copy
import os
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from twinopt.engine.errors import InputError, SeriesFoundError, at, shorten, warn
from twinopt.engine.files.text import PathLike, read_text
from twinopt.engine.problem.cases import Case
from twinopt.engine.problem.objective import SeriesElements
from twinopt.models_adapters.protocol import Adapter
from twinopt.models_adapters.simulation import SimulationSpec, identify
from twinopt.studies.adapters import read_model
from twinopt.studies.bounds import Bounds, variables_of
from twinopt.studies.experiments import ModelFacts
from twinopt.studies.fidelity import KEYS as FIDELITY_KEYS
from twinopt.studies.fidelity import plan_with_levels, read_fidelity
from twinopt.studies.labels import read_labels
from twinopt.studies.measured import Calibration, read_calibration
from twinopt.studies.own_methods import with_own_methods
from twinopt.studies.parameters import changed, check_names, flattened, key_of, stated
from twinopt.studies.planning import read_plan, read_problem
from twinopt.studies.scenarios import BASE, Scenario, plan_for_fit, plan_with, read_scenarios
from twinopt.studies.schema import KINDS, SPELLINGS, TABLES, ModelTable, SimulationTable, gather
from twinopt.studies.uncertain import check_not_variables, read_uncertain

LARGEST_STUDY = 4 * 2**20

T = TypeVar("T")
Table: TypeAlias = Mapping[str, Any]


class Study:
    """The tables of a study file, checked. Anything wrong with them raises an InputError.

    `model` is the [model] table, or just a function, a class or "file.py:function". Most keys can also be given as
    keywords: `Study(simulate, {"machines": (1, 5)}, maximise="throughput", budget=200)`. There `seed` is the
    search's, and `simulation_seed` the simulation's. Paths are relative to `folder`, by default the current one.
    With a list of bounds for `variables`, the model takes one array, as in SciPy.
    """

    def __init__(
        self,
        model: Table | Callable[..., object] | str | None = None,
        variables: Table | Bounds | None = None,
        objective: Table | None = None,
        simulation: Table | None = None,
        search: Table | None = None,
        sweep: Table | None = None,
        *,
        scenarios: Table | None = None,
        measured: Sequence[Table] | Table | None = None,
        outputs: Table | None = None,
        uncertain: Table | None = None,
        title: str | None = None,
        folder: PathLike = ".",
        **keywords: Any,
    ) -> None:
        self._series: SeriesElements = keywords.pop("_series", {})
        if model is not None and not isinstance(model, Mapping):
            model = {"python": model}
        if (bounds := keywords.pop("bounds", None)) is not None and variables is not None:
            raise InputError("there are both variables and bounds; keep one")
        if not isinstance(variables := variables if bounds is None else bounds, Mapping | None):
            variables, model = variables_of(variables), {"array": True, **(model or {})}
        tables = (model, variables, objective, simulation, search, sweep, scenarios, measured, outputs, uncertain)
        self.tables = gather(dict(zip(TABLES, tables, strict=True)), keywords)
        if not isinstance(title, str | None):
            raise InputError(f"title: {shorten(repr(title))} is no text; put it in quotes")
        self.title, self.labels = title, read_labels(self.tables)
        self.folder = Path(folder).resolve()
        self.tables = with_own_methods(self.tables, self.folder)
        self.file: Path | None = None
        # A sweep over several models needs none of its own: the first of them stands in.
        members = self.tables["sweep"].get("models")
        self.stands_in = not self.tables["model"].keys() & {*KINDS} and isinstance(members, list) and bool(members)
        lead = self.member(members[0]) if self.stands_in and members else self
        self.model_folder: Path = lead.folder
        self.fidelity, variables = read_fidelity(lead.tables["model"]), lead.tables["variables"]
        self.uncertain = read_uncertain(lead.tables, self.fidelity)
        check_not_variables(self.uncertain, self.fidelity, variables)
        self.model, self.adapter, self.label = read_model(lead.tables["model"], list(variables), self.uncertain)
        with self._in_model():
            self.adapter.sources(self.model_folder)
            self.defaults = self.adapter.defaults(self.model_folder)
        calibration = read_calibration(lead.tables, self.model_folder, lambda: self._facts(lead.tables))
        fit = calibration.fit if calibration else None
        self.box, problem = read_problem(lead.tables, self.defaults, self.model_folder, fit)
        self.problem = (problem.with_series(self._series) if self._series else problem).with_uncertain(self.uncertain)
        # The scenarios that stand for measured experiments, and are no what-ifs.
        self._measured_scenarios = calibration.scenarios if calibration else set()
        self._experiments = self._read_experiments(calibration, lead.tables) if calibration else []
        for case in self.cases:
            with self._in_model():
                case.adapter.check(self.model_folder, *self.box.extremes())
        deterministic = self.defaults.deterministic if self.model.deterministic is None else self.model.deterministic
        self.plan = read_plan(self.tables, self.problem, deterministic)
        self.simulation_seed = SimulationTable.read(self.tables["simulation"]).seed
        self.robust = self.tables["objective"].get("robust")
        self.scenarios = self._scenarios()
        # The search's own plan, which shares the budget with the scenarios.
        self.search_plan = plan_with(self.plan, [scenario for scenario, _ in self.scenarios], self.robust)
        if fit:
            self.search_plan = plan_for_fit(self.search_plan)
        self.search_plan = plan_with_levels(self.search_plan, self.fidelity)
        self.models = self._models()

    def __repr__(self) -> str:
        return f"<Study of {self.label}: {self.box.n} variables, budget {self.plan.budget}>"

    def replace(self, **keywords: Any) -> "Study":
        """A copy with other keys, such as `budget=500`. Another method leaves the old one's settings behind."""
        return _build({**self.tables, "title": self.title}, keywords, self.folder, self.file)

    def with_series(self, series: SeriesElements) -> "Study":
        """A copy that knows these outputs to be series, as a run has shown."""
        return self.replace(_series={**self._series, **series})

    @property
    def cases(self) -> list["Study"]:
        """For each case of the problem, the study of its model. They differ only among the experiments of a fit."""
        return [self._experiment(case) for case in range(len(self._experiments))] or [self]

    def _models(self) -> list["Study"]:
        """The studies whose models the search runs: each scenario of a robust study, at each level of fidelity."""
        own, fidelity = [study for _, study in self.scenarios] if self.robust else [self], self.fidelity
        if fidelity is None or len(self.search_plan.problem.level_costs) == 1:
            return own
        with at("model.fidelity"):
            for scenario in (
                each for each, _ in self.scenarios if self.robust and fidelity.parameter in each.parameters
            ):
                raise InputError(f"the scenario {scenario.name} sets {fidelity.parameter} too; remove one of the two")
            return own + [each.under({fidelity.parameter: value}) for value in fidelity.values[1:] for each in own]

    def _experiment(self, case: int) -> "Study":
        study = copy.copy(self)
        study.model, study.adapter = self._experiments[case]
        study.problem, study._experiments = self.problem.in_experiment(case), []
        return study

    def _facts(self, tables: Table) -> ModelFacts:
        offered = self.adapter.offers(self.model_folder) | flattened(self.model.parameters)
        variables = {*self.defaults.variables, *tables["variables"]}
        scenarios = {each.name: each.parameters for each in read_scenarios(tables["scenarios"])}
        return ModelFacts(self.defaults, {k: v for k, v in offered.items() if k not in variables}, scenarios)

    def _read_experiments(self, calibration: Calibration, tables: Table) -> list[tuple[ModelTable, Adapter]]:
        """The model of each experiment, unless there is only the study's own. Several become the problem's cases."""
        if len(cases := calibration.cases) == 1 and not cases[0][1]:
            return []
        models = []
        for name, changes in cases:
            with at(f"measured ({name})" if name else "measured"):
                self._refuse_variables(changes)
                table = tables["model"] | {"parameters": changed(self.model.parameters, changes)}
                drawn = {key: own for key, own in self.uncertain.distributions.items() if key not in changes}
                model, adapter, _ = read_model(
                    table, list(tables["variables"]), replace(self.uncertain, distributions=drawn)
                )
                adapter.sources(self.model_folder)
                check_names(changes, self.parameters)
            models.append((model, adapter))
        if (count := len(cases)) > 1:
            self.problem = self.problem.over([Case(name, 1 / count, 1 / count) for name, _ in cases])
        return models

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """Each parameter that the model is known to take, with its value if that is known."""
        offered = {
            name: value
            for name, value in self.adapter.offers(self.model_folder).items()
            if name not in self.box.variables
        }
        return offered | flattened(self.model.parameters)

    @property
    def inputs_key(self) -> object:
        """The same for studies whose parameters, known or uncertain, are the same to the cache."""
        return key_of(self.model.parameters), tuple(self.uncertain.distributions)

    @property
    def stated_parameters(self) -> dict[str, Any]:
        """Those that the study gives, as plain data."""
        return {name: stated(own) for name, own in _without(self.model.parameters, self.uncertain.medians).items()}

    def with_parameters(self, changes: Table) -> "Study":
        """A copy in which some of the model's parameters have other values."""
        return self._changed(changes, self.tables) if changes else self

    def under(self, changes: Table) -> "Study":
        """The same model and objective with other parameters, to run this study's points on."""
        if not changes:
            return self
        study = self._changed(
            changes,
            {
                **self.tables,
                "model": _without(self.tables["model"], FIDELITY_KEYS),
                "objective": _without(self.tables["objective"], ["robust"]),
                "scenarios": {name: self.tables["scenarios"][name] for name in self._measured_scenarios},
                "search": {},
                "simulation": {"seed": self.simulation_seed},
            },
        )
        if study.box.names != self.box.names or study.box.layout.describe() != self.box.layout.describe():
            raise InputError("these parameters give the model other variables; make them a study of their own")
        if self.plan.deterministic and not study.plan.deterministic:
            raise InputError("these parameters give the model noise; set model.deterministic = false")
        return study

    def _changed(self, changes: Table, tables: Table) -> "Study":
        if self.stands_in:
            raise InputError("a sweep over several models has no parameters of its own; set them in each study file")
        self._refuse_variables(changes)
        # A value that is given takes the place of a distribution, or of the levels.
        fixed = FIDELITY_KEYS if self.fidelity and self.fidelity.parameter in changes else ()
        model = _without(tables["model"], fixed) | {"parameters": changed(self.model.parameters, changes)}
        own = {"model": model, "uncertain": _without(tables["uncertain"], changes), "title": self.title}
        study = _build({**tables, **own}, {"_series": self._series}, self.folder, None)
        check_names(changes, self.parameters)
        study.file = self.file
        return study

    def _refuse_variables(self, changes: Table) -> None:
        for name in (name for name in changes if name in self.box.known_names):
            raise InputError(f"{name} is a variable, not a parameter; to fix it, give it one value under [variables]")

    def _scenarios(self) -> list[tuple[Scenario, "Study"]]:
        """Each scenario with its study. A robust study has its own parameters first among them."""
        found = []
        for scenario in read_scenarios(self.tables["scenarios"]):
            if scenario.name in self._measured_scenarios:
                continue
            with at(f"scenarios.{scenario.name}"):
                if len(self.problem.cases) > 1:
                    raise InputError(
                        "no measurement names it, and a fit to several experiments has no what-ifs; remove it"
                    )
                study = self.under(scenario.parameters)
                if self.robust and (study.problem.objective.text, study.problem.constraint_texts) != (
                    self.problem.objective.text,
                    self.problem.constraint_texts,
                ):
                    raise InputError("it changes the model's own aim; spell that out under [objective]")
            found.append((scenario, study))
        if not self.robust:
            return found
        own = next((pair for pair in found if pair[1].inputs_key == self.inputs_key), None)
        if own is None and BASE in self.tables["scenarios"]:
            raise InputError(f"scenarios.{BASE}: that is the name for the study's own parameters; give it another")
        return [
            (own[0] if own else Scenario(BASE, {}, implied=True), self),
            *(pair for pair in found if pair is not own),
        ]

    def member(self, name: object) -> "Study":
        """One of `sweep.models`, under this study's way of searching.

        A built-in model, a study file and a Study bring their own variables and goal. A function takes this study's.
        """
        own = {name: self.tables[name] for name in ("simulation", "search")}
        with at("sweep.models"):
            if isinstance(name, Study):
                merged: dict[str, Any] = {**name.tables, **{key: name.tables[key] | own[key] for key in own}}
                study = _build(
                    merged | {"sweep": None, "title": name.title}, {"_series": self._series}, name.folder, name.file
                )
                study.label = name.title or name.label
                return study
            if callable(name) or (isinstance(name, str) and ".py:" in name):
                common = {key: value for key, value in self.tables["model"].items() if key in ModelTable.model_fields}
                model = _without(common, KINDS) | {"python": name}
                return _build(
                    {**self.tables, "model": model, "sweep": None}, {"_series": self._series}, self.folder, None
                )
            if not isinstance(name, str):
                cure = "give a function, a Study, a study file, or the name of a built-in model"
                raise InputError(f"{shorten(repr(name))} is no model; {cure}")
            if not name.endswith(".toml"):
                return Study({"builtin": name}, simulation=own["simulation"], search=own["search"], folder=self.folder)
            tables = _read_tables(self.folder / name)
            with at(name):
                merged = {**tables, **{key: tables[key] | own[key] for key in own}, "sweep": None}
                study = Study(**merged, _series=self._series, folder=(self.folder / name).parent)
        study.file = self.folder / name
        return study

    def blamed(self) -> AbstractContextManager[None]:
        """Puts the study file's name in front of any InputError raised inside."""
        return at(self.file) if self.file else nullcontext()

    def simulation(self) -> SimulationSpec:
        """The model as its files are at this moment."""
        if (count := len(self._experiments)) > 1:
            cause = f"each of the {count} experiments is a model of its own, and this command takes one"
            raise InputError(f"measured: {cause}; give it a study without them, and use --set for their parameters")
        if self._experiments:
            return self.cases[0].simulation()
        model, seed = self.model, self.simulation_seed
        with self.blamed():
            identity = identify(self.adapter, self.model_folder, model.files, model.version, seed)
        limits = (model.timeout, model.start_timeout, model.retries, model.cpus, model.gpus, model.licences)
        resources = model.resources | ({"memory": model.memory} if model.memory else {})
        return SimulationSpec(self.adapter, self.model_folder, self.box, self.label, identity, seed, *limits, resources)

    def _in_model(self) -> AbstractContextManager[None]:
        """The other adapters name the place of an error themselves."""
        return nullcontext() if self.model.python is None else at("model.python")


def load(path: PathLike, **keywords: Any) -> Study:
    """Read a study file. Keywords such as `budget=500` replace its keys."""
    file = Path(path)
    return _build(_read_tables(file), keywords, file.parent, file)


def _without(table: Table, keys: Collection[str]) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in keys}


def _build(tables: Table, keywords: Mapping[str, Any], folder: Path, file: Path | None) -> Study:
    given, kept = {SPELLINGS.get(key, key) for key, value in keywords.items() if value is not None}, dict(tables)
    if "method" in given and keywords["method"] != kept["search"].get("method", "auto"):
        kept["search"] = _without(kept["search"], ("settings", "warm_start"))
    if given & {"minimise", "maximise", "fit", "measured"}:
        replaced = ["minimise", "maximise", "fit", "label", "unit"]
        replaced += [] if given & {"fit", "measured"} else ["scale", "measure"]
        kept["measured"] = None
        kept["objective"] = _without(kept["objective"], replaced)
    with at(file) if file else nullcontext():
        study = Study(**{**kept, "folder": folder, **keywords})
    study.file = file
    return study


def knowing_series(study: Study, action: Callable[[Study], T]) -> T:
    """Carry out an action. If its first run shows that a constraint is on a series, begin again with that known."""
    try:
        return action(study)
    except SeriesFoundError as found:
        if found.series.keys() <= study.problem.series.keys():
            raise
        return knowing_series(study.with_series(found.series), action)


def as_study(study: Study | PathLike, **keywords: Any) -> Study:
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"{shorten(repr(study))} is no study; give a twinopt.Study, or the path of a study file")
    if isinstance(study, Study):
        return study.replace(**keywords) if keywords else study
    return load(study, **keywords)


def _read_tables(file: Path) -> dict[str, Any]:
    notes: list[str] = []
    text = read_text(file, limit=LARGEST_STUDY, notes=notes)
    for note in notes:
        warn(note)
    with at(file):
        try:
            tables = tomllib.loads(text)
            return {"title": tables.pop("title", None), **gather(tables, {})}
        except RecursionError:
            raise InputError("it is nested too deeply; flatten its lists and tables") from None
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"this is not valid TOML: {shorten(error, 120)}; {_cure(text, str(error))}") from None


def _cure(text: str, error: str) -> str:
    """Advice on the mistakes that people make in TOML."""
    number = error.partition("at line ")[2].partition(",")[0]
    line = text.split("\n")[int(number) - 1] if number.isdecimal() else ""
    if set(line) & set("“”„‘’"):  # noqa: RUF001
        return 'use plain quotes (")'
    if "\xa0" in line:
        return "replace the no-break space on that line with a plain one"
    if "\\" in line:
        return "write / in paths, or put them in single quotes"
    if "overwrite" in error or "twice" in error:
        return "give each key and table only once"
    return "put text in quotes, and write decimals with a point and true and false in lower case"
