"""What a reader calls the variables, the outputs and the objective: their labels, or their names as words."""

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from twinopt.report.wording import capitalised, number, with_unit

# A longer formula is no name for an objective.
LONGEST_FORMULA = 30
_REDUCTIONS = {"sum": "total", "mean": "mean", "min": "lowest", "max": "highest", "std": "standard deviation of"}


@dataclass(frozen=True)
class Name:
    """`words` is for the middle of a sentence. `given` is the label, or else the name as the study spells it."""

    words: str
    given: str
    unit: str = ""
    is_formula: bool = False

    @property
    def title(self) -> str:
        """A symbol such as s may have a twin in capitals, so it stays as it is."""
        first = self.words.partition(" ")[0]
        plain = not self.is_formula and first.islower() and len(self.words) > 2
        return capitalised(self.words) if plain else self.words

    @property
    def heading(self) -> str:
        return self.title + f" ({self.unit})" * bool(self.unit)

    @property
    def subject(self) -> str:
        """With an article, unless it is a symbol or no noun, as "cancelled" and "over an hour" are not."""
        bare = self.is_formula or len(self.words) <= 2 or re.search(r"ed$|^(over|under|in|on|at) ", self.words)
        return self.words if bare else f"the {self.words}"

    def amount(self, figure: str) -> str:
        return with_unit(figure, self.unit)


class Names:
    """`study` is that of result.json, and `outputs` are the model's."""

    def __init__(self, study: Mapping[str, Any], outputs: Mapping[str, Any]) -> None:
        self._variables, self._outputs = study["variables"], study.get("outputs", {})
        self._aims = {aim["name"]: aim["text"] for aim in study.get("aims", ())}
        self.objective = self._objective(study, next(iter(outputs), "objective"))

    def variable(self, text: str) -> Name:
        """Of a variable, or of an element such as machines[lathe]. Any other text stays as it is."""
        name, rest = re.findall(r"(?s)(\w*)(.*)", text)[0]
        if name not in self._variables or (rest and not rest.startswith(("[", " ("))):
            return Name(text, text, is_formula=True)
        whole, element = _named(name, self._variables[name]), re.sub(r"^\[(.*?)\]", r" (\1)", rest)
        return Name(whole.words + element, whole.given + rest, whole.unit)

    def output(self, name: str) -> Name:
        """Of an output, of an element of a series, or of an expression that is reported among the outputs."""
        stem, _, place = name.rpartition("_")
        if name not in self._outputs and stem in self._outputs and re.fullmatch(r"[-\d.e+]+", place):
            series = self.output(stem)
            return Name(f"{series.words} at {place}", f"{series.given} at {place}", series.unit)
        if name in self._outputs or not re.search(r"[()\[\]*/+<>]| - ", name):
            return _named(name, self._outputs.get(name, {}))
        return self.quantity(name)

    def quantity(self, text: str) -> Name:
        """Of an expression."""
        if text in self._outputs:
            return self.output(text)
        with suppress(SyntaxError, RecursionError, ValueError, MemoryError):
            if found := self._described(ast.parse(text.strip(), mode="eval").body):
                return replace(found, given=found.given or text)
        return Name(text, text, is_formula=True)

    def aim(self, name: str) -> Name:
        """One of several objectives, whose name is its label unless that is only its expression."""
        own = self.quantity(self._aims[name])
        return own if name == self._aims[name] else _named(name, {"unit": own.unit})

    def _objective(self, study: Mapping[str, Any], only_output: str) -> Name:
        if self._aims:
            return self.aim(next(iter(self._aims)))
        text = study["objective"]
        own = self.quantity(text) if text else self.output(only_output)
        unit = study.get("unit") or own.unit
        if study.get("label"):
            return _named(own.given, {"label": study["label"], "unit": unit})
        # What is minimised and follows from the settings alone is a price list.
        priced = set(re.findall(r"\b[^\W\d]\w*\b(?!\()", text or "_")) <= set(self._variables)
        if own.is_formula and priced and not study["maximise"]:
            return Name("cost", own.given, unit)
        short = len(own.words) <= LONGEST_FORMULA or not own.is_formula
        return Name(own.words, own.given, unit, own.is_formula) if short else Name("objective", own.given, unit)

    def _described(self, node: ast.expr) -> Name | None:
        match node:
            case ast.Name(id=name):
                return self.variable(name) if name in self._variables else self.output(name)
            case ast.Subscript(value=ast.Name(id="outputs"), slice=ast.Constant(value=str(name))):
                return _named(name, self._outputs.get(name, {}))
            case ast.Call(func=ast.Name(id="chance"), args=[condition]):
                return Name(f"chance that {ast.unparse(condition)}", "")
            case ast.Call(func=ast.Name(id=function), args=[inner, *more]) if of := self._described(inner):
                match function, more:
                    case "percentile", [ast.Constant(value=int(percent) | float(percent))]:
                        return Name(f"{_ordinal(percent)} percentile of {of.subject}", "", of.unit)
                    case "tail_mean", [ast.Constant(value=int(percent) | float(percent))]:
                        return Name(f"mean {of.words} of the highest {number(100 - percent)}% of runs", "", of.unit)
                    case _, [] if function in _REDUCTIONS:
                        return Name(f"{_REDUCTIONS[function]} {of.words}".replace("mean mean ", "mean "), "", of.unit)
        return None


def _named(name: str, table: Mapping[str, Any]) -> Name:
    label, unit = table.get("label"), table.get("unit") or ""
    words = label or re.sub(r"(?<=[a-z]{2})([A-Z])(?=[a-z])", lambda at: f" {at[1].lower()}", name).replace("_", " ")
    words = words.strip() or name
    # A capital that only begins a word goes, and that of AGVs or X-ray stays.
    plain = re.match(r"[^\W\d_]{2}", words) and words.partition(" ")[0][1:].islower()
    return Name(words[0].lower() + words[1:] if plain else words, label or name, unit)


def _ordinal(percent: float) -> str:
    regular = percent % 1 == 0 and not 10 < percent < 14
    return number(percent) + {1: "st", 2: "nd", 3: "rd"}.get(int(percent) % 10 * regular, "th")
