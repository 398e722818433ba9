"""What `evaluate` found: how each option stands with the constraints, and with the first option."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.names import Names
from twinopt.report.summary.comparisons import Comparison, compare
from twinopt.report.summary.feasibility import Constraints, feasibility, readings, standing
from twinopt.report.summary.findings import Tone, failure, objective_label
from twinopt.report.summary.outputs import leading_outputs
from twinopt.report.values import ValueWithInterval, change_of, each_in_full, objective_of, objectives_of, output_of
from twinopt.report.variables import space_of
from twinopt.report.wording import assignments, counted, in_a_line, long_series

MOST_OPTIONS, MOST_QUANTITIES = 200, 60


@dataclass(frozen=True)
class Cell:
    """One quantity of one option, and its `difference` from the first option, which has none."""

    value: ValueWithInterval
    difference: ValueWithInterval
    comparison: Comparison | None

    @property
    def verdict(self) -> str:
        return self.comparison.of_output if self.comparison else ""


@dataclass(frozen=True)
class OptionRow:
    """`values` has every objective. `tone` and `remark` are on its constraints and failed runs.

    verdict: what a reader must know of it first, in the `badge`'s tone.
    """

    name: str
    settings: str
    objective: Cell
    values: str
    remark: str
    tone: Tone
    verdict: str
    badge: Tone
    runs: int


class OptionsSummary:
    """`result` is what result.json holds. `outputs` names those that any option gave."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        self.result, self._rows, self._study = result, result["rows"], result["study"]
        self.subject: str = self._study["title"] or f"Options for {self._study['model']}"
        self.notes: list[str] = result["notes"]
        self.outputs = dict.fromkeys(name for row in self._rows for name in row["outputs"])
        self.series = list(long_series(self.outputs))
        self.names, self._space = Names(self._study, self.outputs), space_of(result)
        self.limits = Constraints(self._study, self._space, self.names)
        self.goal = objective_label(self._study, self.outputs)
        parameters = varied(self._rows)
        self.options = [self._option(place, row, parameters) for place, row in enumerate(self._rows)]

    @cached_property
    def quantities(self) -> list[tuple[str, list[Cell]]]:
        """The objective and then the outputs that are in no long series, each with a cell for the first options."""
        rows = self._rows[:MOST_OPTIONS]
        given = dict.fromkeys(name for row in rows for name in row["outputs"])
        names = [name for name in leading_outputs(self._study, self._space, given) if name != self.goal]
        outputs = [(self.names.output(name).heading, [_output_cell(row, name) for row in rows]) for name in names]
        return [(self.names.objective.heading, [option.objective for option in self.options[:MOST_OPTIONS]]), *outputs]

    @property
    def headline(self) -> str:
        options = self.options
        if len(options) < 2:
            return f"The value of {shorten(options[0].name, 40)}" if options else "There are no options"
        first, others = _listed(options[:1]), options[1:]
        if not any(option.objective.comparison for option in options):
            return f"No option could be compared with {first}"
        if options[0].tone == "bad" and not self._rows[0]["error"]:
            if meeting := [option for option in others if option.tone == "good"]:
                return f"{_listed(meeting)} meet{'s' * (len(meeting) == 1)} the constraints, which {first} does not"
            if all(option.tone == "bad" for option in others):
                return "No option meets the constraints"
            return f"{first} breaks a constraint, and no other option is sure to meet them all"
        ahead = [option for option in others if option.objective.comparison is Comparison.BETTER]
        for tone, doubt in (("good", ""), ("doubt", ", but may break a constraint")):
            if better := [option for option in ahead if option.tone == tone]:
                return f"{_listed(better)} {'is' if len(better) == 1 else 'are'} better than {first}{doubt}"
        if ahead:
            return f"Only options that break a constraint or fail do better than {first}"
        if all(option.objective.comparison is Comparison.WORSE for option in others):
            return f"{_listed(others)} {'is' if len(others) == 1 else 'are'} worse than {first}"
        changes = [row["difference"] for row in self._rows if row["difference"]]
        differ = any(each["real"] for change in changes for each in (change, *change["outputs"].values()))
        return f"No option is shown to {'be better than' if differ else 'differ from'} {first}"

    @property
    def basis(self) -> str:
        if self._study["deterministic"]:
            return "The model has no noise, so every figure is exact."
        same = f"Each was run on the same {counted(seeds := self.result['replications'], 'seed')}."
        more = sum(max(0, row["runs"] - seeds) for row in self._rows)
        return same + f" Their {counted(more, 'other stored run')} count{'s' * (more == 1)} too." * bool(more)

    @property
    def allowance(self) -> str:
        if len(self.options) < 2 or self._study["deterministic"]:
            return ""
        origin = f"A difference is from {shorten(self.options[0].name, 40)}, on the same seeds"
        return f"{origin}. Its interval is widened for the number of comparisons."

    @property
    def cautions(self) -> list[str]:
        """On the unclear difference in the objective that is the cheapest to settle."""
        each = ((row["difference"] or {}).get("runs_needed") for row in self._rows)
        if not (needed := [(runs, option.name) for runs, option in zip(each, self.options, strict=True) if runs]):
            return []
        runs, name = min(needed)
        guess = f"If the difference of {shorten(name, 40)} is as large as it looks"
        return [f"{guess}, about {runs:,} replications would show it."]

    def _option(self, place: int, row: Mapping[str, Any], parameters: list[str]) -> OptionRow:
        point, own = row["point"], {name: row["parameters"][name] for name in parameters if name in row["parameters"]}
        # Named options are variations on the first, and are easier to read as such.
        if variation := place and row["name"]:
            point, own = _beyond(point, self._rows[0]["point"]), _beyond(own, self._rows[0]["parameters"])
        settings = ", ".join(filter(None, [in_a_line(point, self._study["variables"]), assignments(own)]))
        settings = (f"with {settings}" if settings else "the same") if variation else settings
        cell = _cell(objective_of(row), row["difference"], "objective", self._study["maximise"])
        values = ", ".join(each_in_full(objectives_of(row))) if row.get("objectives") else cell.value.in_full
        tone: Tone = "bad" if row["error"] else feasibility(row)
        remark = failure(row, row["error"]) if row["error"] else readings(self.limits.unmet(row))
        name = str(row["name"] or f"No. {place + 1}")
        return OptionRow(name, settings, cell, values, remark, tone, *self._verdict(row, cell, tone), row["runs"])

    def _verdict(self, row: Mapping[str, Any], cell: Cell, tone: Tone) -> tuple[str, Tone]:
        """The objective ranks two options only if both meet the constraints."""
        if row["error"]:
            return "Fails" if row["runs"] else "Not allowed", tone
        if row["constraints"] and (tone != "good" or feasibility(self._rows[0]) != "good" or not cell.comparison):
            return standing(row), tone
        return (
            cell.comparison.of_design if cell.comparison else "",
            "good" if cell.comparison is Comparison.BETTER else "",
        )


def varied(rows: Sequence[Mapping[str, Any]]) -> list[str]:
    """The parameters that are not the same in all rows."""
    names = dict.fromkeys(name for row in rows for name in row["parameters"])
    return [name for name in names if len({repr(row["parameters"].get(name)) for row in rows}) > 1]


def _output_cell(row: Mapping[str, Any], name: str) -> Cell:
    return _cell(output_of(row, name), row["difference"] and row["difference"]["outputs"].get(name), "mean")


def _cell(value: ValueWithInterval, change: Mapping[str, Any] | None, key: str, maximise: bool = True) -> Cell:
    difference = change_of(change, key)
    return Cell(value, difference, compare(difference, change["real"], maximise) if change else None)


def _beyond(values: Mapping[str, Any], first: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if name not in first or first[name] != value}


def _listed(options: list[OptionRow]) -> str:
    if len(options) > 2:
        return counted(len(options), "option")
    names = ((shorten(option.name, 40), " " in option.name and option.name[:4] != "No. ") for option in options)
    return " and ".join(f'"{name}"' if spaced else name for name, spaced in names)
