"""What an experiment found, in the user's terms: values rather than indices, and objectives with their own signs.

All of it is plain data. docs/results.md describes each key.
"""

from dataclasses import dataclass, field
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict

from twinopt.engine.statistics.means import Interval

# Nothing is said of a design beside the winner that has fewer runs than this, unless the model has no noise.
LEAST_SHOWN = 5

# From each variable's name to its value.
Design: TypeAlias = dict[str, Any]
Verdict: TypeAlias = Literal["met", "broken", "undecided"]


class ElementFindings(TypedDict):
    """For each element of a constraint on a series: its two sides, and the interval of what it has to spare."""

    left: list[float]
    right: list[float]
    intervals: list[Interval | None]
    worst: int


class ConstraintFinding(TypedDict):
    constraint: str
    verdict: Verdict
    met: bool
    slack: float
    interval: Interval | None
    confidence: float | None
    runs_needed: int | None
    scenario: NotRequired[str]
    elements: NotRequired[ElementFindings]


class ValueFinding(TypedDict):
    objective: float | None
    interval: Interval | None


class OutputFindings(ValueFinding):
    outputs: dict[str, float]
    output_intervals: dict[str, Interval | None]
    feasible: bool
    constraints: list[ConstraintFinding]
    # A value is None only if the point has no run with a score.
    objectives: NotRequired[dict[str, Any]]
    intervals: NotRequired[dict[str, Interval | None]]


class FinalistFinding(ValueFinding):
    point: Design
    runs: int
    behind: float | None
    behind_interval: Interval | None
    tied: bool
    constraints: list[ConstraintFinding]


class OutputChange(TypedDict):
    mean: float
    interval: Interval | None


class StartFinding(OutputFindings):
    point: Design
    gain: float
    gain_interval: Interval | None
    runs: int
    all_runs: int
    runs_needed: int | None
    output_changes: dict[str, OutputChange]


class NeighbourFinding(OutputFindings):
    point: Design
    change: float | None
    change_interval: Interval | None
    runs: int
    failed: int
    pairs: int
    output_changes: dict[str, OutputChange]


class RunCounts(TypedDict):
    runs: int
    failed: int
    error: str | None


class ScenarioFinding(OutputFindings, RunCounts):
    parameters: dict[str, Any]
    weight: float
    change: float | None
    change_interval: Interval | None
    start: StartFinding | None


class DesignFinding(TypedDict):
    point: Design
    objectives: dict[str, float]
    intervals: dict[str, Interval | None]
    outputs: dict[str, float]
    confirmed: int
    recommended: bool
    extreme: bool


class Compromise(TypedDict):
    reached: dict[str, float]
    replaced: bool
    broken: int


class UncertainFinding(TypedDict):
    shares: dict[str, float]
    median: Any
    range: tuple[Any, Any]
    break_even: Any
    break_even_interval: Interval | None
    breaks: str | None
    constraint: str | None


class LevelFinding(TypedDict):
    value: Any
    cost: float
    runs: int
    used: bool


class FidelityFinding(TypedDict):
    parameter: str
    levels: list[LevelFinding]
    spent: float
    saved: float


class FailureRate(TypedDict):
    runs: int
    failed: int
    rate: float
    interval: Interval | None
    reason: str


class FailureFinding(TypedDict):
    reason: str
    runs: int
    point: Design
    log: str


@dataclass(frozen=True)
class Outcome:
    best: Design | None = None
    objective: float | None = None
    interval: Interval | None = None
    outputs: dict[str, float] = field(default_factory=dict)
    output_intervals: dict[str, Interval | None] = field(default_factory=dict)
    feasible: bool = False
    confirmed: int = 0
    runs_needed: int | None = None
    constraints: list[ConstraintFinding] = field(default_factory=list)
    finalists: list[FinalistFinding] = field(default_factory=list)
    shortfall: float | None = None
    start: StartFinding | None = None
    neighbours: list[NeighbourFinding] = field(default_factory=list)
    near_misses: list[NeighbourFinding] = field(default_factory=list)
    best_fails: FailureRate | None = None
    failed: int = 0
    failures: list[FailureFinding] = field(default_factory=list)
    objectives: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, Interval | None] = field(default_factory=dict)
    front: list[DesignFinding] = field(default_factory=list)
    compromise: Compromise | None = None
    fit: dict[str, Any] | None = None
    uncertain: dict[str, UncertainFinding] = field(default_factory=dict)
    holds: float | None = None
    holds_interval: Interval | None = None
