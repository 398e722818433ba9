"""The [sweep] table: which series to run."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, field_validator

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.experiment.plan import Plan, budget_of
from twinopt.engine.methods.paper_grids import PAPER_GRIDS
from twinopt.engine.settings import Settings
from twinopt.engine.space.variables import plain
from twinopt.studies.planning import check_method, kind_of, name_of, read_filter, read_method
from twinopt.studies.schema import FOLLOW_WORKERS, SEARCH_KEYS, SearchTable
from twinopt.studies.study import Study
from twinopt.sweeps import criteria
from twinopt.sweeps.grids import SettingsGrid

MOST_SERIES = 1_000_000


def _normalised(weights: list[float]) -> list[float]:
    if min(weights) < 0 or not sum(weights):
        raise ValueError("weights must be 0 or more, and not all 0")
    return [weight / sum(weights) for weight in weights]


Weights = Annotated[list[float], AfterValidator(_normalised)]


class SweepTable(Settings):
    methods: dict[Any, dict[str, Any]] = Field(default_factory=dict)
    """A table of settings for each method, or just a list of names."""
    models: list[Any] = Field(default_factory=list)
    """Further models, as built-in names or study files. This study's `[search]` and `[simulation]` override theirs."""
    repeats: int = Field(10, ge=1, le=1_000_000)
    """How many times each setting is tried, each with another search seed."""
    sample: int | None = Field(None, ge=1)
    """Try only this many settings of each method, drawn at random. A larger sample includes the smaller."""
    memory: Any = 200_000
    """Runs that each optimiser keeps in memory: a number, `"none"`, or `"all"` to preload the cache."""
    optimisers: int | None = Field(None, ge=1, le=1000)
    """Optimiser actors. By default one for each CPU, up to 16."""
    histories: bool = False
    """Write each experiment's history to `histories/` in the result folder."""
    rank_by: Literal["quality", "criteria"] = "quality"
    """`"quality"` ranks by final results, and `"criteria"` by the five criteria of Raska and others."""
    weights: Weights = Field(list(criteria.WEIGHTS), min_length=5, max_length=5)
    """The weights of those criteria, f1 to f5."""
    quartile_weights: Weights = Field(list(criteria.QUARTILE_WEIGHTS), min_length=4, max_length=4)
    """The weights of a box plot's quarters in f3 to f5, from the best end."""
    epsilon: float = Field(criteria.EPSILON, ge=0)
    """How near the optimum counts as a success in f1."""
    optimum: float | None = None
    """The known best value. By default it is the best that was found."""

    @field_validator("methods", mode="before")
    @classmethod
    def _names_alone(cls, methods: Any) -> Any:
        return {method: {} for method in methods} if isinstance(methods, list) else methods

    @field_validator("memory")
    @classmethod
    def _policy(cls, memory: Any) -> int | None:
        """The number of runs to keep, or None for all."""
        if memory in ("none", "all"):
            return 0 if memory == "none" else None
        if type(memory) is not int or memory < 0:
            raise ValueError(f'{shorten(repr(memory))} is no memory policy; give "none", "all" or a number of runs')
        return memory


class GridOptions(Settings):
    """The keys of a method's table that are not settings."""

    grid: Literal["paper"] | None = None
    sample: int | None = Field(None, ge=1)


@dataclass(frozen=True)
class MethodGrid:
    name: str
    method: Any
    grid: SettingsGrid
    sample: int | None

    @property
    def count(self) -> int:
        return min(self.grid.size, self.sample or self.grid.size)

    def settings(self, seed: int) -> Iterator[dict[str, Any]]:
        return map(self.grid.__getitem__, self.grid.numbers(self.sample, f"{self.name} {seed}"))

    def changes(self, settings: dict[str, Any], plan: Plan) -> dict[str, Any]:
        """How a series differs from the study's plan. Raises an InputError if the method refuses these settings."""
        place = f"sweep.methods.{self.name}"
        method = read_method(self.method, {k: v for k, v in settings.items() if k not in SEARCH_KEYS}, place)
        with at(place):
            method.check(plan.problem.space)
            check_method(plan.problem, method, settings.get("filter"))
        changes: dict[str, Any] = {"method": method}
        if "in_flight" in settings:
            _refuse_following(settings, place)
            changes["in_flight"] = SearchTable.read({"in_flight": settings["in_flight"]}, place).in_flight
        if "filter" in settings:
            changes["filter"] = read_filter(settings["filter"], f"{place}.filter")
        if "budget" in settings:
            changes["budget"] = budget_of(
                SearchTable.read({"budget": settings["budget"]}, place).budget, plan.problem.space
            )
            with at(f"{place}.budget"):
                dataclasses.replace(plan, budget=changes["budget"])
        return changes

    def budgets(self, plan: Plan) -> list[int]:
        """Those that its series have, or as many of them as a forecast needs."""
        values = self.grid.values.get("budget") or [plan.budget]
        places = {*range(0, len(values), 1 + len(values) // 100), len(values) - 1}
        return [budget_of(values[place], plan.problem.space) for place in places]


def _refuse_following(table: Mapping[str, Any], place: str) -> None:
    if table.get("in_flight") == FOLLOW_WORKERS:
        raise InputError(f"{place}.in_flight: a sweep keeps the workers busy with many experiments; give a number")


class SweepPlan:
    """`studies` has one for each model."""

    def __init__(self, study: Study) -> None:
        with study.blamed():
            self.table = SweepTable.read(plain(study.tables["sweep"]), "sweep")
            _refuse_following(study.tables["search"], "search")
            if not self.table.methods:
                raise InputError(
                    "sweep.methods: there is none; add a table for each method, such as [sweep.methods.de]"
                )
            self.grids = [self._grid(method, table) for method, table in self.table.methods.items()]
            self.studies = ([] if study.stands_in else [study]) + list(map(study.member, self.table.models))
            if self.table.optimum is not None and len(self.studies) > 1:
                raise InputError("sweep.optimum: one value cannot serve several models; remove it")
            for grid in self.grids:
                self._try(grid, self.studies[0].plan)
        labels = [member.label for member in self.studies]
        self.labels = [
            f"{label} ({place + 1})" if labels.count(label) > 1 else label for place, label in enumerate(labels)
        ]
        self.series = len(self.studies) * sum(grid.count for grid in self.grids)
        self.experiments = self.series * self.table.repeats
        budgets = [(grid.count, grid.budgets(member.plan)) for member in self.studies for grid in self.grids]
        self.runs = self.table.repeats * sum(count * sum(own) // len(own) for count, own in budgets)

    def longest(self, study: Study) -> int:
        """The largest budget of any series on one of the models."""
        return max(budget for grid in self.grids for budget in grid.budgets(study.plan))

    def size(self) -> dict[str, Any]:
        """What `--dry-run` prints."""
        methods = [{"method": grid.name, "settings": grid.grid.size, "series": grid.count} for grid in self.grids]
        totals = {"series": self.series, "repeats": self.table.repeats, "experiments": self.experiments}
        return {"models": self.labels, "methods": methods, **totals, "runs": self.runs}

    def check_size(self) -> None:
        if self.series > MOST_SERIES:
            cure = "add sample = 200 under [sweep] to try some settings of each method"
            raise InputError(f"sweep: it has {self.series:,} series, and the limit is {MOST_SERIES:,}; {cure}")

    def optimum(self, study: Study) -> float | None:
        """A built-in model's own counts only if no noise blurs it, and the study has not changed the problem."""
        own = study.plan.deterministic and not study.tables["variables"] and not study.tables["objective"]
        return study.defaults.optimum if self.table.optimum is None and own else self.table.optimum

    def _grid(self, method: Any, table: dict[str, Any]) -> MethodGrid:
        with at("sweep.methods"):
            kind = kind_of(method)
        name = method if isinstance(method, str) else name_of(kind.model_construct())
        place = f"sweep.methods.{name}"
        choice = GridOptions.read(
            {key: value for key, value in table.items() if key in GridOptions.model_fields}, place
        )
        given = {key: value for key, value in table.items() if key not in GridOptions.model_fields}
        known = [*kind.model_fields, *SEARCH_KEYS, *GridOptions.model_fields]
        for key in (key for key in given if key not in known):
            raise InputError(f"{place}: unknown key {shorten(key)!r}; {suggest(key, known)}")
        if "warm_start" in given:
            raise InputError(f"{place}.warm_start: a series would learn from the others' runs; remove it")
        if choice.grid and name not in PAPER_GRIDS:
            raise InputError(f"{place}.grid: the papers have no grid for this method; list its settings")
        grid = SettingsGrid({**(PAPER_GRIDS[name] if choice.grid else {}), **given}, place)
        return MethodGrid(name, method, grid, choice.sample or self.table.sample)

    def _try(self, entry: MethodGrid, plan: Plan) -> None:
        """Fail now on a value that is wrong in itself. A combination that a method refuses is skipped later."""
        for key, values in entry.grid.values.items():
            for value in (values[index] for index in {*range(min(len(values), 100)), len(values) - 1}):
                try:
                    dataclasses.replace(plan, **entry.changes({key: value}, plan))
                except InputError as error:
                    if str(error).startswith(f"sweep.methods.{entry.name}.{key}"):
                        raise
