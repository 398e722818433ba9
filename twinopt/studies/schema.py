"""The tables of a study, as a user writes them. docs/study-file.md describes every key."""

import math
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from pathlib import PureWindowsPath
from typing import Annotated, Any, Literal, Self

from pydantic import ByteSize, Field, TypeAdapter, ValidationError, field_validator, model_validator

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.seeds import SELECTION
from twinopt.engine.settings import Settings, Texts

# The `in_flight` that follows the machine.
FOLLOW_WORKERS = "workers"
# Keys of [search] that a method's table may vary beside its own settings.
SEARCH_KEYS = ("in_flight", "filter", "budget")

MOST_RUNS = 10**9
MOST_CONSTRAINTS = 10_000
KINDS = ("python", "builtin", "command", "simopt", "plant_simulation", "fmu")


class ModelTable(Settings):
    """Without the keys for a program or an FMU, which belong to their adapters."""

    python: Any = None
    builtin: str | None = None
    simopt: str | None = None
    plant_simulation: dict[str, Any] | None = None
    batch: bool = False
    array: bool = False
    parameters: dict[str, Any] = Field(default_factory=dict)
    files: Texts = Field(default_factory=list)
    version: Any = None
    timeout: float | None = Field(None, gt=0)
    start_timeout: float | None = Field(None, gt=0)
    spot_checks: bool = True
    retries: int = Field(1, ge=0, le=100)
    deterministic: bool | None = None
    cpus: float = Field(1, ge=0.001)
    gpus: float = Field(0, ge=0)
    licences: int | None = Field(None, ge=1)
    time: Any = None
    fidelity: Any = None
    fidelity_costs: Any = None
    resources: dict[str, Annotated[float, Field(ge=0.001, allow_inf_nan=False)]] = Field(default_factory=dict)
    memory: Any = None
    keep: Texts = Field(default_factory=list)

    @field_validator("memory")
    @classmethod
    def _bytes(cls, given: Any) -> int | None:
        with suppress(ValidationError):
            if isinstance(given, str) and (size := int(TypeAdapter(ByteSize).validate_python(given))) >= 2**20:
                return size
        if given is not None:
            raise ValueError(f'{shorten(repr(given))} is no amount of memory; give it with a unit, as in "4 GB"')
        return None

    @field_validator("resources")
    @classmethod
    def _custom(cls, resources: dict[str, float]) -> dict[str, float]:
        for name, amount in resources.items():
            if own := {"cpu": "cpus", "gpu": "gpus", "memory": "memory"}.get(name.lower()):
                raise ValueError(f"{name} has a key of its own; write model.{own}")
            cls._whole_or_a_share(amount)
        return resources

    @field_validator("keep")
    @classmethod
    def _within_the_folder(cls, patterns: list[str]) -> list[str]:
        for pattern in patterns:
            if not pattern.strip() or (path := PureWindowsPath(pattern)).anchor or ".." in path.parts:
                raise ValueError(f"{shorten(pattern)!r} is not in the model's working folder; give a relative name")
        return patterns

    @field_validator("cpus", "gpus")
    @classmethod
    def _whole_or_a_share(cls, amount: float) -> float:
        if amount > 1 and amount % 1:
            raise ValueError(f"{amount} cannot be reserved; give a whole number, or a share below 1")
        return amount


class LabelTable(Settings):
    label: str | None = Field(None, max_length=80)
    unit: str | None = Field(None, max_length=40)


class ObjectiveTable(LabelTable):
    minimise: Any = None
    maximise: Any = None
    fit: Any = None
    measure: Literal["rmse", "log", "nse", "kge"] | None = None
    scale: dict[str, Annotated[float, Field(gt=0, allow_inf_nan=False)]] = Field(default_factory=dict)
    constraints: Texts = Field(default_factory=list, max_length=MOST_CONSTRAINTS)
    robust: Literal["mean", "worst"] | None = None


class TimeTable(Settings):
    """`model.time`."""

    step: Any = None
    start: Any = None


class MeasuredTable(Settings):
    file: Any
    time: Any = None
    columns: dict[str, str] = Field(default_factory=dict)
    errors: dict[str, str] = Field(default_factory=dict)
    missing: Any = None
    start: Any = Field(None, alias="from")
    parameters: dict[str, Any] = Field(default_factory=dict)

    @field_validator("time")
    @classmethod
    def _a_heading(cls, time: Any) -> Any:
        if time is not None and time is not False and not isinstance(time, str):
            raise ValueError(f"{shorten(repr(time))} is no heading; name the column of times, or give false for none")
        return time

    @field_validator("missing")
    @classmethod
    def _codes(cls, given: Any) -> Any:
        codes = list(given) if isinstance(given, list | tuple | set) else [given]
        if given is not None and not all(isinstance(code, Real | str) and not isinstance(code, bool) for code in codes):
            raise ValueError(f'{shorten(repr(given))} is no code for a gap; write it like -9999 or [-9999, "ERR"]')
        return None if given is None else codes


class ScenarioTable(Settings):
    parameters: dict[str, Any] = Field(default_factory=dict)
    weight: float = Field(1, ge=0)


class SimulationTable(Settings):
    replications: int | None = Field(None, ge=1, le=SELECTION)
    seed: int = Field(0, ge=0)
    confirm: int | None = Field(None, ge=0, le=SELECTION)
    precision: Any = None

    @field_validator("precision")
    @classmethod
    def _a_number_or_a_share(cls, precision: Any) -> Any:
        share = isinstance(precision, str) and precision.rstrip().endswith("%")
        with suppress(ValueError, TypeError, OverflowError):
            amount = float(precision.rstrip().removesuffix("%") if share else precision)
            if 0 < amount < math.inf and not isinstance(precision, bool):
                return f"{amount:g}%" if share else amount
        if precision is not None:
            cure = 'give the half-width of the interval as a number above 0, or as a share such as "1%"'
            raise ValueError(f"{shorten(repr(precision))} is no precision; {cure}")
        return None

    @model_validator(mode="after")
    def _confirmed(self) -> Self:
        if self.precision is not None and self.confirm == 0:
            raise ValueError("precision needs a confirmation, which confirm = 0 turns off; remove one of the two")
        return self


class SearchTable(Settings):
    method: Any = "auto"
    budget: Any = None
    seed: int = Field(0, ge=0, lt=2**63)
    target: float | None = None
    tolerance: float = Field(0, ge=0)
    time_limit: float | None = Field(None, gt=0)
    in_flight: int | None = Field(None, ge=1, le=100_000)
    order: Literal["asked", "arrival"] | None = None
    fast: bool = False
    settings: dict[str, Any] = Field(default_factory=dict)
    filter: Any = False
    warm_start: bool = False
    starts: Any = None

    @field_validator("in_flight", mode="before")
    @classmethod
    def _left_to_the_session(cls, given: Any) -> Any:
        if isinstance(given, str) and given != FOLLOW_WORKERS:
            raise ValueError(f'{shorten(repr(given))} will not do; give a number of points, or "{FOLLOW_WORKERS}"')
        return None if isinstance(given, str) else given

    @field_validator("budget")
    @classmethod
    def _runs_or_a_rule(cls, budget: Any) -> Any:
        if isinstance(budget, str) and budget.strip().isdecimal():
            budget = int(budget)
        if type(budget) in (int, float) and 1 <= budget <= MOST_RUNS and budget % 1 == 0:
            return int(budget)
        if budget not in (None, "entropy", "dimension"):
            cure = f'give a number of runs from 1 to {MOST_RUNS:,}, "entropy" or "dimension"'
            raise ValueError(f"{shorten(repr(budget))} is no budget; {cure}")
        return budget


TABLES = (
    "model",
    "variables",
    "objective",
    "simulation",
    "search",
    "sweep",
    "scenarios",
    "measured",
    "outputs",
    "uncertain",
)
# The tables whose keys are the user's own names.
NAMED = ("variables", "scenarios", "outputs", "uncertain")
SPELLINGS = {"minimize": "minimise", "maximize": "maximise", "licenses": "licences"}
# Where each keyword of `Study` and `optimise` belongs.
KEYWORDS = {
    **{key: ("model", key) for key in ModelTable.model_fields if key not in KINDS},
    **{key: ("objective", key) for key in ObjectiveTable.model_fields},
    **{key: ("simulation", key) for key in SimulationTable.model_fields},
    **{key: ("search", key) for key in SearchTable.model_fields},
    "simulation_seed": ("simulation", "seed"),
}


def gather(tables: Mapping[str, object], keywords: Mapping[str, object]) -> dict[str, Any]:
    """Copies of all the tables, in British spelling, with the keywords put in their places. `measured` is a list."""
    gathered: dict[str, Any] = {name: {} for name in TABLES} | {"measured": _measured(tables.get("measured"))}
    for name, table in ((name, table) for name, table in tables.items() if name != "measured"):
        if name not in TABLES:
            home = KEYWORDS.get(SPELLINGS.get(name, name))
            cure = f"put it under [{home[0]}]" if home else suggest(name, [*TABLES, "title"])
            raise InputError(f"unknown {'table' if isinstance(table, Mapping) else 'key'} {shorten(name)!r}; {cure}")
        if not isinstance(table, Mapping | None):
            raise InputError(
                f"{name}: should be a table, not {shorten(repr(table))}; write [{name}] with keys below it"
            )
        for key, value in (table or {}).items():
            if key == "title" and isinstance(value, str):
                raise InputError(f"{name}.title: it belongs to the whole study; move it above the first table")
            spelt = SPELLINGS[key] if name not in NAMED and key in SPELLINGS else key
            if spelt in gathered[name]:
                raise InputError(f"{name}: {spelt} is given twice; keep one spelling")
            gathered[name][spelt] = value
    for keyword, value in keywords.items():
        if (home := KEYWORDS.get(SPELLINGS.get(keyword, keyword))) is None:
            raise InputError(f"unknown keyword {keyword!r}; {suggest(keyword, [*KEYWORDS, *TABLES, 'title'])}")
        if value is not None:
            gathered[home[0]][home[1]] = value
    return gathered


def follows_workers(search: Mapping[str, Any]) -> bool:
    """Whether, by this [search] table, the number of points in flight follows the number of workers."""
    return bool(search.get("in_flight", FOLLOW_WORKERS if search.get("fast") else None) == FOLLOW_WORKERS)


def _measured(given: object) -> list[dict[str, Any]]:
    entries: Any = given if isinstance(given, list | tuple) else [] if given is None else [given]
    if not all(isinstance(entry, Mapping) for entry in entries):
        raise InputError('measured: each entry should be a table; write [[measured]] with file = "..." below it')
    return [dict(entry) for entry in entries]
