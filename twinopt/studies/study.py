"""A study: a model, its variables, an objective, and how to search."""

import os
import tomllib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, TypeAlias

from twinopt.engine.errors import InputError, at, shorten, warn
from twinopt.engine.files.text import read_text
from twinopt.engine.files.writing import Place
from twinopt.models_adapters.simulation import Simulation, identify
from twinopt.studies.adapters import read_model
from twinopt.studies.bounds import Bounds, variables_of
from twinopt.studies.planning import read_goal, read_plan
from twinopt.studies.schema import SPELLINGS, TABLES, SimulationTable, gather

LARGEST_STUDY = 4 * 2**20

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
        folder: Place = ".",
        **keywords: Any,
    ) -> None:
        if model is not None and not isinstance(model, Mapping):
            model = {"python": model}
        if (bounds := keywords.pop("bounds", None)) is not None and variables is not None:
            raise InputError("there are both variables and bounds; keep one")
        if not isinstance(variables := variables if bounds is None else bounds, Mapping | None):
            variables, model = variables_of(variables), {"array": True, **(model or {})}
        self.tables = gather(
            dict(zip(TABLES, (model, variables, objective, simulation, search, sweep), strict=True)), keywords
        )
        self.folder = Path(folder).resolve()
        self.file: Path | None = None
        # A sweep over several models needs none of its own: the first of them stands in.
        members = self.tables["sweep"].get("models")
        self.stands_in = not self.tables["model"] and isinstance(members, list) and bool(members)
        lead = self.member(members[0]) if self.stands_in and members else self
        self.model_folder: Path = lead.folder
        self.model, self.adapter, self.label = read_model(lead.tables["model"], list(lead.tables["variables"]))
        with self._in_model():
            self.adapter.sources(self.model_folder)
            self.defaults = self.adapter.defaults(self.model_folder)
        self.box, self.goal = read_goal(lead.tables, self.defaults, self.model_folder)
        with self._in_model():
            self.adapter.check(self.model_folder, *self.box.extremes())
        deterministic = self.defaults.deterministic if self.model.deterministic is None else self.model.deterministic
        self.plan = read_plan(self.tables, self.goal, deterministic)

    def __repr__(self) -> str:
        return f"<Study of {self.label}: {self.box.n} variables, budget {self.plan.budget}>"

    def replace(self, **keywords: Any) -> "Study":
        """A copy with other keys, such as `budget=500`. Another method leaves the old one's settings behind."""
        return _build(self.tables, keywords, self.folder, self.file)

    def member(self, name: object) -> "Study":
        """One of `sweep.models`, a built-in model or another study file, under this study's way of searching."""
        own = {name: self.tables[name] for name in ("simulation", "search")}
        with at("sweep.models"):
            if not isinstance(name, str):
                raise InputError(f"{shorten(repr(name))} is no model; name a built-in one, or a study file")
            if not name.endswith(".toml"):
                return Study({"builtin": name}, simulation=own["simulation"], search=own["search"], folder=self.folder)
            tables = _read_tables(self.folder / name)
            with at(name):
                merged: dict[str, Any] = {**tables, **{key: tables[key] | own[key] for key in own}, "sweep": None}
                study = Study(**merged, folder=(self.folder / name).parent)
        study.file = self.folder / name
        return study

    def blamed(self) -> AbstractContextManager[None]:
        """Puts the study file's name in front of any InputError raised inside."""
        return at(self.file) if self.file else nullcontext()

    def simulation(self) -> Simulation:
        """The model as its files are at this moment."""
        model, seed = self.model, SimulationTable.read(self.tables["simulation"]).seed
        with self.blamed():
            identity = identify(self.adapter, self.model_folder, model.files, model.version, seed)
        limits = (model.timeout, model.start_timeout, model.retries, model.cpus, model.gpus, model.licences)
        return Simulation(self.adapter, self.model_folder, self.box, self.label, identity, seed, *limits)

    def _in_model(self) -> AbstractContextManager[None]:
        """The other adapters name the place of an error themselves."""
        return nullcontext() if self.model.python is None else at("model.python")


def load(path: Place, **keywords: Any) -> Study:
    """Read a study file. Keywords such as `budget=500` replace its keys."""
    file = Path(path)
    return _build(_read_tables(file), keywords, file.parent, file)


def _build(tables: Mapping[str, Table], keywords: Mapping[str, Any], folder: Path, file: Path | None) -> Study:
    given, kept = {SPELLINGS.get(key, key) for key, value in keywords.items() if value is not None}, dict(tables)
    if "method" in given and keywords["method"] != kept["search"].get("method", "auto"):
        kept["search"] = {key: value for key, value in kept["search"].items() if key not in ("settings", "warm_start")}
    if given & {"minimise", "maximise"}:
        kept["objective"] = {
            key: value for key, value in kept["objective"].items() if key not in ("minimise", "maximise")
        }
    with at(file) if file else nullcontext():
        study = Study(**{**kept, "folder": folder, **keywords})
    study.file = file
    return study


def as_study(study: Study | Place, **keywords: Any) -> Study:
    if not isinstance(study, Study | str | os.PathLike):
        raise InputError(f"{shorten(repr(study))} is no study; give a twinopt.Study, or the path of a study file")
    if isinstance(study, Study):
        return study.replace(**keywords) if keywords else study
    return load(study, **keywords)


def _read_tables(file: Path) -> dict[str, dict[str, Any]]:
    notes: list[str] = []
    text = read_text(file, limit=LARGEST_STUDY, notes=notes)
    for note in notes:
        warn(note)
    with at(file):
        try:
            return gather(tomllib.loads(text), {})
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
