"""What the driver, the optimisers and the cache say to each other."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from twinopt.engine.experiment.findings import Outcome
from twinopt.engine.experiment.history import History
from twinopt.engine.experiment.outcome import Choice
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.experiment.summary import Summary
from twinopt.engine.records import Record
from twinopt.engine.space.keys import Layout
from twinopt.engine.store.model_runs import RetryPolicy

# Where a run came from: the optimiser's memory, the store, another experiment's run in flight, or a simulator.
RunSource = Literal["memory", "store", "flight", "simulated"]


@dataclass(frozen=True)
class CachedModel:
    """A model as the cache knows it, and which of its stored failures are accepted.

    config_hash, folder: where its model version is kept, and the study's folder, from which files are named.
    """

    identity: str
    label: str
    layout: Layout
    retry_policy: RetryPolicy
    config_hash: str = ""
    folder: Path = Path()
    batched: bool = False


@dataclass(frozen=True)
class JobSetup:
    """What all the jobs on one model share.

    memory: how many of the latest runs an optimiser keeps, or None for all, beginning with `preloaded`.
    gpu: whether an optimiser needs a share of a GPU; None for "if there is one".
    """

    plan: Plan
    memory: int | None = 0
    preloaded: dict[bytes, Record] = field(default_factory=dict)
    histories: bool = True
    gpu: bool | None = False


@dataclass
class Job:
    """One experiment: the setup's plan with `changes`. `credit` counts the runs that a lost attempt at it simulated."""

    number: int
    changes: dict[str, Any] = field(default_factory=dict)
    journal: list[int] = field(default_factory=list)
    credit: int = 0


@dataclass(frozen=True)
class JobProgress:
    """An experiment under way.

    `peak_in_flight` is the most runs that it has had out at once; `told` adds to its journal. `discount` is as in
    `RunLog`.
    """

    number: int
    runs: int
    simulated: int
    failed: int
    best: dict[str, Any] | None
    objective: float | None
    peak_in_flight: int
    told: list[int]
    discount: float = 0.0


@dataclass(frozen=True)
class JobReport:
    """An experiment that has ended. `partial` is as in `RunLog.partial_histories`."""

    number: int
    outcome: Outcome
    summary: Summary
    history: History | None
    choice: Choice | None
    sources: Counter[RunSource]
    counts: dict[str, int]
    peak_in_flight: int
    told: list[int]
    partial: list[History] = field(default_factory=list)


@dataclass(frozen=True)
class OptimiserUpdate:
    """An optimiser's state: the number of jobs `held`, begun or not, all its runs, and its best objective."""

    reports: list[JobReport]
    in_progress: list[JobProgress]
    held: int
    sources: Counter[RunSource]
    host: str
    best: float | None = None


@dataclass
class RunRequest:
    """What an optimiser asks for: runs, those to put first, and how often it has used stored runs again."""

    keys: list[bytes] = field(default_factory=list)
    urgent: list[bytes] = field(default_factory=list)
    asked: dict[bytes, int] = field(default_factory=dict)


@dataclass
class Delivery:
    """Records by where they came from. `spare_capacity` is how many more runs the simulators could use."""

    records: dict[RunSource, dict[bytes, Record]] = field(default_factory=dict)
    spare_capacity: int = 0


@dataclass(frozen=True)
class Load:
    """The work on one model: runs not yet finished, busy and all simulators, and the recent time for a run."""

    outstanding: int = 0
    busy: int = 0
    workers: int = 0
    run_seconds: float | None = None
