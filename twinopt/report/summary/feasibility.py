"""Whether a design meets its constraints on outputs. Each is met, broken or undecided."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

from twinopt.engine.errors import shorten
from twinopt.engine.space.space import Space
from twinopt.report.constraints import ConstraintLine, constraint_lines
from twinopt.report.names import Name, Names
from twinopt.report.summary.findings import Finding, Tone
from twinopt.report.values import ValueWithInterval
from twinopt.report.wording import at_most, capitalised, joined, number

# An entry of a design's `constraints` in result.json.
Entry: TypeAlias = Mapping[str, Any]

MOST_NAMED = 3
# The confidence from which an undecided constraint is said to be probably kept, or probably broken.
PROBABLE = 0.8
# The gravest first.
TONES: dict[str, Tone] = {"broken": "bad", "undecided": "doubt", "met": "good"}


def verdict_of(constraint: Entry) -> str:
    if "verdict" in constraint:
        return str(constraint["verdict"])
    # Earlier releases stored none.
    bounds = constraint["interval"]
    in_doubt = bounds[0] < 0 < bounds[1] if bounds else constraint.get("runs_needed")
    return "undecided" if in_doubt else "met" if constraint["met"] else "broken"


def feasibility(design: Mapping[str, Any]) -> Tone:
    """That of its gravest constraint."""
    verdicts = {verdict_of(each) for each in design.get("constraints", ())}
    otherwise: Tone = "good" if design.get("feasible", True) else "bad"
    return next((tone for verdict, tone in TONES.items() if verdict in verdicts), otherwise)


def name_of(constraint: Entry) -> str:
    return f"{constraint['constraint']}" + (f" in {constraint['scenario']}" if "scenario" in constraint else "")


@dataclass(frozen=True)
class ConstraintState:
    """How one design stands with one constraint. Of several scenarios, the `entry` is that of the gravest.

    value: that of the quantity that the constraint bounds, which has this `name`.
    verdicts: how many scenarios have each.
    """

    line: ConstraintLine
    name: Name
    entry: Entry
    value: ValueWithInterval
    verdicts: Counter[str]
    runs_needed: int

    @property
    def verdict(self) -> str:
        return verdict_of(self.entry)

    @property
    def tone(self) -> Tone:
        return TONES[self.verdict]

    @property
    def side(self) -> str:
        """Where the value lies, as in "safely under the limit of 15"."""
        limit, kept, ends = self.line.limit, self.entry["met"], self.entry["interval"]
        bound = f"the {'limit' if self.line.sign > 0 else 'minimum'} of {number(limit)}"
        where = "under" if kept == (self.line.sign > 0) else "over"
        if not self.entry["slack"] and self.verdict != "undecided":
            return f"at {bound}"
        if self.verdict == "undecided":
            sure = self.entry["confidence"]
            if sure is not None and (sure if kept else 1 - sure) >= PROBABLE:
                return f"probably {where} {bound}"
            return f"too close to {bound} to tell" if ends else f"{where} {bound}, but on too few runs to tell"
        if not kept or not ends or ends[0] == ends[1]:
            return f"{where} {bound}"
        return f"{'safely' if ends[0] > 0 else 'only just'} {where} {bound}"

    @property
    def figure(self) -> str:
        """The value in a few digits, which never round it onto its limit."""
        figures = (self.value.brief, self.value.figure, f"{self.value.value:.10g}")
        return next((each for each in figures if float(each) != self.line.limit), self.value.brief)

    @property
    def place(self) -> str:
        entry = self.entry
        element = f" at its worst element, number {entry['elements']['worst']}" if "elements" in entry else ""
        return element + (f" in the scenario {shorten(entry['scenario'], 40)}" if "scenario" in entry else "")

    @property
    def reading(self) -> str:
        """As in "wait 46 min, over the limit of 15"."""
        return f"{shorten(self.name.words, 80)} {self.name.amount(self.figure)}{self.place}, {self.side}"

    @property
    def finding(self) -> Finding:
        # A verdict is one-sided, so a two-sided interval that only just crosses the limit would seem to deny it.
        ends = self.entry["interval"]
        clear = self.verdict == "undecided" or not ends or not ends[0] < 0 < ends[1]
        value = self.value.in_full if clear and self.value.ends else self.name.amount(self.figure)
        detail = f"{value}{self.place}, {self.side}" + " (95% sure)" * (not clear)
        if (count := self.verdicts.total()) > 1:
            tally = joined([f"{verdict} in {n}" for verdict in TONES if (n := self.verdicts[verdict])])
            tally = f"{self.verdict} in all" if len(self.verdicts) == 1 else f"{tally} of"
            detail = f"{tally} {count} scenarios. At worst it is {detail}"
        limit = self.name.amount(number(self.line.limit))
        title = f"{self.name.title} {'at most' if self.line.sign > 0 else 'at least'} {limit}"
        title += " in each element" * self.line.by_element
        line = f"{self.line.text}: " + f"{self.verdict}; " * (count == 1) + detail
        return Finding(title, self.verdict.capitalize(), capitalised(detail), self.tone, "Constraint", line)


class Constraints:
    """Those of a study on outputs."""

    def __init__(self, study: Mapping[str, Any], space: Space, names: Names) -> None:
        self.lines, self._names, self._exact = constraint_lines(study, space), names, study["deterministic"]

    def of(self, design: Mapping[str, Any]) -> list[ConstraintState]:
        by_text: dict[str, list[Entry]] = {}
        for entry in design.get("constraints", ()):
            by_text.setdefault(entry["constraint"], []).append(entry)
        return [self._state(line, by_text[line.text]) for line in self.lines if line.text in by_text]

    def unmet(self, design: Mapping[str, Any]) -> list[ConstraintState]:
        """Those that are broken, or if there is none, those that are undecided."""
        states = self.of(design)
        broken = [state for state in states if state.verdict == "broken"]
        return broken or [state for state in states if state.verdict == "undecided"]

    def tone_of(self, design: Mapping[str, Any], line: ConstraintLine) -> Tone:
        return next((state.tone for state in self.of(design) if state.line is line), "")

    def _state(self, line: ConstraintLine, entries: Sequence[Entry]) -> ConstraintState:
        entry = min(entries, key=lambda each: (list(TONES).index(verdict_of(each)), each["slack"]))
        name = self._names.quantity(line.quantity.text)
        value = replace(line.measured({"constraints": [entry]}), unit=name.unit, estimated=not self._exact)
        needed = max(each.get("runs_needed") or 0 for each in entries)
        return ConstraintState(line, name, entry, value, Counter(map(verdict_of, entries)), needed)


def readings(states: Sequence[ConstraintState]) -> str:
    return "; ".join(at_most([state.reading for state in states], MOST_NAMED))


def standing(design: Mapping[str, Any]) -> str:
    """For a badge."""
    several = len({each["constraint"] for each in design.get("constraints", ())}) != 1
    every, one = ("the constraints", "a constraint") if several else ("the constraint",) * 2
    return {"good": f"Meets {every}", "doubt": f"May break {one}", "bad": f"Breaks {one}"}[feasibility(design)]
