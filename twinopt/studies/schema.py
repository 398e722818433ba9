"""The tables of a study, as a user writes them. The manual's reference is made from these docstrings."""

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
    """A Python function or class, as `"file.py:name"`."""
    builtin: str | None = None
    """The name of a built-in model."""
    simopt: str | None = None
    """The name of a SimOpt problem."""
    plant_simulation: dict[str, Any] | None = None
    """A table that describes a Plant Simulation model."""
    batch: bool = False
    """The Python model takes many runs at once, as arrays."""
    array: bool = False
    """The Python model takes the variables as one NumPy array, in the order of the study."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Inputs that stay fixed. `--set NAME=VALUE` changes one."""
    files: Texts = Field(default_factory=list)
    """Files, folders or patterns that a program or compiled code reads. When one changes, the model is simulated
    anew."""
    version: Any = None
    """Any value. Change it when the model has changed in a way that twinopt cannot see."""
    timeout: float | None = Field(None, gt=0)
    """Seconds after which a run is killed and counts as failed."""
    start_timeout: float | None = Field(None, gt=0)
    """Seconds that loading the model may take. If only `timeout` is set, this is 600."""
    spot_checks: bool = True
    """Whether twinopt may repeat a few runs to make sure that the stored ones are still right."""
    retries: int = Field(1, ge=0, le=100)
    """How many more times a failed run is tried, on the same seed."""
    deterministic: bool | None = None
    """The model has no noise, so each point runs once and the answer needs no confirmation."""
    cpus: float = Field(1, ge=0.001)
    """The CPUs that one run reserves: a whole number, or a share below 1."""
    gpus: float = Field(0, ge=0)
    """The GPUs that one run reserves, likewise."""
    licences: int | None = Field(None, ge=1)
    """The most runs that one command makes at once."""
    time: Any = None
    """The times of a series that comes without any, as in `{ step = "1 h", start = "2025-03-01" }`."""
    fidelity: Any = None
    """A parameter that makes runs cheaper, with 2 to 5 levels from rough to real: `{ days = [7, 30, 120] }`."""
    fidelity_costs: Any = None
    """What a run costs at each level. By default the cost is in proportion to the level's value."""
    resources: dict[str, Annotated[float, Field(ge=0.001, allow_inf_nan=False)]] = Field(default_factory=dict)
    """Ray's custom resources that one run reserves, as in `{ licence = 1 }`."""
    memory: Any = None
    """The memory that one run reserves, as in `"4 GB"`."""
    keep: Texts = Field(default_factory=list)
    """Files that the model writes. Those of one run of the best point are saved with the result."""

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
    """What the report calls it."""
    unit: str | None = Field(None, max_length=40)
    """The unit that the report shows."""


class ObjectiveTable(LabelTable):
    minimise: Any = None
    """An expression, or a list or table of them for a trade-off. By default the model's only output is minimised."""
    maximise: Any = None
    """The same, for what should be high. A study may have up to four objectives in all."""
    fit: Any = None
    """Measurements to calibrate the model to: a file, or a table from output to values."""
    measure: Literal["rmse", "log", "nse", "kge"] | None = None
    """How the misfit is measured: `"rmse"` (the default), `"log"`, `"nse"` or `"kge"`."""
    scale: dict[str, Annotated[float, Field(gt=0, allow_inf_nan=False)]] = Field(default_factory=dict)
    """For each output of a fit, a number by which its residuals are divided."""
    constraints: Texts = Field(default_factory=list, max_length=MOST_CONSTRAINTS)
    """Comparisons that the answer must meet. One on outputs must hold for the mean of the runs."""
    robust: Literal["mean", "worst"] | None = None
    """`"mean"` or `"worst"`: optimise over all the scenarios, with the constraints holding in each."""


class TimeTable(Settings):
    """`model.time`."""

    step: Any = None
    start: Any = None


class MeasuredTable(Settings):
    file: Any
    """A CSV file or a workbook. In Python it may be a DataFrame."""
    time: Any = None
    """The heading of the column of times, or `false` for none. By default it is recognised by its name or its dates."""
    columns: dict[str, str] = Field(default_factory=dict)
    """The heading of each output's column. By default every column that is named like an output is used."""
    errors: dict[str, str] = Field(default_factory=dict)
    """For an output, the heading of a column of errors. Each residual is divided by its own."""
    missing: Any = None
    """One or more codes for a gap, such as -9999. Write `[]` to say that the file has none."""
    start: Any = Field(None, alias="from")
    """Earlier rows are a warm-up and do not count. Without times, it is a number of rows."""
    parameters: dict[str, Any] = Field(default_factory=dict)
    """The parameters that differed in this experiment."""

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
    """The parameters that differ from the study's own."""
    weight: float = Field(1, ge=0)
    """Its share in a robust mean. With 0, only its constraints count."""


class SimulationTable(Settings):
    replications: int | None = Field(None, ge=1, le=SELECTION)
    """Runs for each point. By default `auto` decides point by point, and the other methods make one."""
    seed: int = Field(0, ge=0)
    """The seed from which those of the runs are derived. Changing it gives new runs."""
    confirm: int | None = Field(None, ge=0, le=SELECTION)
    """Runs kept to choose and measure the answer. By default about a sixth of the budget; 0 turns that off."""
    precision: Any = None
    """Go on measuring the answer until its interval reaches at most this far each way: a number, or `"1%"`."""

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
    """The name of a method, or your own as `"file.py:Class"`."""
    budget: Any = None
    """Distinct runs, stored or new, the confirmation included. The default is 200, or 1,000,000 with a `time_limit`.
    `"dimension"` is 10,000 for each variable. `"entropy"` is N^(1 − 0.05 log₁₀ N) for N points, held at its peak of
    100,000."""
    seed: int = Field(0, ge=0, lt=2**63)
    """The seed of the search's own random choices."""
    target: float | None = None
    """Stop once a feasible point is observed to be this good."""
    tolerance: float = Field(0, ge=0)
    """How near to `target` is near enough."""
    time_limit: float | None = Field(None, gt=0)
    """Seconds that the study may take, start-up aside. The search ends early enough for the confirmation."""
    in_flight: int | None = Field(None, ge=1, le=100_000)
    """How many points may be under way at once, or `"workers"` to follow the machine. By default `auto` grows from 4 to
    256 as it learns. A method that tries one point at a time runs this many independent chains."""
    order: Literal["asked", "arrival"] | None = None
    """`"asked"` (the default) gives the method its results in a fixed order, and `"arrival"` as they come."""
    fast: bool = False
    """Keep all workers busy. It is short for `in_flight = "workers"` and `order = "arrival"`."""
    settings: dict[str, Any] = Field(default_factory=dict)
    """The method's own settings."""
    filter: Any = False
    """`true`, or a table: skip points that a neural network expects to be poor."""
    warm_start: bool = False
    """Let `auto` learn from up to 5,000 stored runs. The answer then depends on what the cache holds."""
    starts: Any = None
    """Designs to try first: a list of points, a CSV file or workbook, or the result folder of an earlier study."""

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
