"""What an experiment found, in the user's terms: values rather than indices, and objectives with their own signs.

All of it is plain data. The manual's reference is made from these docstrings.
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
    """Its text."""
    verdict: Verdict
    """`"met"` or `"broken"` if a one-sided test at 95% shows that, and otherwise `"undecided"`."""
    met: bool
    """Whether the mean of the runs meets it."""
    slack: float
    """How much it has to spare; negative if it is broken."""
    interval: Interval | None
    """The interval of the slack."""
    confidence: float | None
    """The highest level at which a one-sided bound keeps the limit. It is not the probability that the limit holds."""
    runs_needed: int | None
    """The runs that would settle an undecided constraint."""
    scenario: NotRequired[str]
    """In a robust study, the scenario that this entry is for."""
    elements: NotRequired[ElementFindings]
    """For a limit on a series: each element's `left` and `right` side, the `intervals` of the slacks, and the place of
    the `worst`."""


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
    """The design."""
    runs: int
    """Its runs in the selection."""
    behind: float | None
    """How much worse it was than the winner on the same seeds."""
    behind_interval: Interval | None
    """The interval of that difference."""
    tied: bool
    """Whether the runs cannot tell it from the winner."""
    constraints: list[ConstraintFinding]
    """How it stands with each constraint."""


class OutputChange(TypedDict):
    mean: float
    interval: Interval | None


class StartFinding(OutputFindings):
    point: Design
    """The design."""
    gain: float
    """How much better `best` is, on the same seeds."""
    gain_interval: Interval | None
    """The interval of the gain."""
    runs: int
    """The seeds that both ran."""
    all_runs: int
    """All its runs, from which its other figures come."""
    runs_needed: int | None
    """The seeds that would settle a gain that is in doubt."""
    output_changes: dict[str, OutputChange]
    """For each output, the `mean` and `interval` of its value at `best` less its value here."""


class NeighbourFinding(OutputFindings):
    point: Design
    """The design."""
    change: float | None
    """Its objective less that of `best`."""
    change_interval: Interval | None
    """The interval of the change."""
    runs: int
    """All its runs."""
    failed: int
    """How many of them failed."""
    pairs: int
    """The seeds that it shares with `best`."""
    output_changes: dict[str, OutputChange]
    """The `mean` and `interval` of the change in each output."""


class RunCounts(TypedDict):
    runs: int
    failed: int
    error: str | None


class ScenarioFinding(OutputFindings, RunCounts):
    parameters: dict[str, Any]
    """As given."""
    weight: float
    """As given. In a robust study the weights add up to 1."""
    change: float | None
    """The objective less that with the study's own parameters, on the same seeds."""
    change_interval: Interval | None
    """The interval of the change."""
    start: StartFinding | None
    """Today's design in this scenario."""


class DesignFinding(TypedDict):
    point: Design
    """The design."""
    objectives: dict[str, float]
    """The value of each objective."""
    intervals: dict[str, Interval | None]
    """Their intervals, which only a confirmed design has."""
    outputs: dict[str, float]
    """The mean of each output."""
    confirmed: int
    """Its fresh seeds. With 0, its values are estimates from the search."""
    recommended: bool
    """Whether it is the compromise."""
    extreme: bool
    """Whether it lies so far out in one objective that it is neither drawn nor confirmed."""


class Compromise(TypedDict):
    reached: dict[str, float]
    replaced: bool
    broken: int


class UncertainFinding(TypedDict):
    shares: dict[str, float]
    """For each output, the share of its variance that this input causes."""
    median: Any
    """The input's median."""
    range: tuple[Any, Any]
    """The least and the greatest of its values that were examined."""
    break_even: Any
    """The value at which `best` first breaks a constraint, with the other inputs at their medians. Null if there is
    none."""
    break_even_interval: Interval | None
    """Its interval."""
    breaks: str | None
    """Where the constraint is broken: `"above"`, `"below"` or `"at"` that value, or `"throughout"`."""
    constraint: str | None
    """The constraint that breaks first."""


class LevelFinding(TypedDict):
    value: Any
    cost: float
    runs: int
    used: bool


class FidelityFinding(TypedDict):
    parameter: str
    """Its name."""
    levels: list[LevelFinding]
    """From rough to real, each with its `value`, `cost` and `runs`, and whether the search `used` its results."""
    spent: float
    """The cost of all runs, counted in real runs."""
    saved: float
    """How much more the runs that were used would have cost at the real level."""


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
    """The chosen point, from each variable's name to its value. In a trade-off it is the compromise."""
    objective: float | None = None
    """Its value on fresh seeds. With `confirm = 0` it is the value seen in the search, which flatters it."""
    interval: Interval | None = None
    """The 95% interval of that value, or null if the runs cannot support one."""
    outputs: dict[str, float] = field(default_factory=dict)
    """The mean of each output, and each risk under its own text."""
    output_intervals: dict[str, Interval | None] = field(default_factory=dict)
    """Their intervals."""
    feasible: bool = False
    """Whether all constraints hold in the mean of those runs."""
    confirmed: int = 0
    """The number of fresh seeds."""
    runs_needed: int | None = None
    """The seeds that it would take to reach `precision`, or to meet a rare event if all values were equal."""
    constraints: list[ConstraintFinding] = field(default_factory=list)
    """How each constraint on outputs stands."""
    finalists: list[FinalistFinding] = field(default_factory=list)
    """The winner and its closest rivals, on the seeds that chose between them."""
    shortfall: float | None = None
    """The most by which any finalist may be better than `best`, at 95%."""
    start: StartFinding | None = None
    """Today's design, and the gain over it. Null if the variables have no `start`."""
    neighbours: list[NeighbourFinding] = field(default_factory=list)
    """The measured points one step from `best`."""
    near_misses: list[NeighbourFinding] = field(default_factory=list)
    """Points with a better objective that come nearest to meeting the constraints."""
    best_fails: FailureRate | None = None
    """Null unless `best` failed in some runs. Then its `runs`, `failed`, `rate`, `interval` and commonest `reason`."""
    failed: int = 0
    """How many runs failed."""
    failures: list[FailureFinding] = field(default_factory=list)
    """The commonest reasons, each with `reason`, `runs`, a `point` and its `log`."""
    objectives: dict[str, float] = field(default_factory=dict)
    """In a trade-off, the value of each objective at the compromise."""
    intervals: dict[str, Interval | None] = field(default_factory=dict)
    """Their intervals."""
    front: list[DesignFinding] = field(default_factory=list)
    """The designs of a trade-off, best first in the first objective."""
    compromise: Compromise | None = None
    """`reached` is how far it goes from the front's worst to its best in each objective. `replaced` says whether the
    first choice fell on fresh seeds, and `broken` counts the designs that proved infeasible there."""
    fit: dict[str, Any] | None = None
    """What a calibration found."""
    uncertain: dict[str, UncertainFinding] = field(default_factory=dict)
    """For each uncertain input, what it means for `best`."""
    holds: float | None = None
    """The share of the uncertain values for which `best` meets all constraints."""
    holds_interval: Interval | None = None
    """Its interval."""
