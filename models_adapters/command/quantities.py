"""The unit that follows a number in a program's output, and converting to the unit that the study asks for."""

import re
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

from twinopt.engine.errors import shorten, suggest
from twinopt.engine.files.text import fold
from twinopt.engine.units import factor, is_unit
from twinopt.models_adapters.outputs import ParsedOutputs
from twinopt.models_adapters.protocol import RunError

_WORD = r"%|[€$£]|[^\W\d][\w/^]{0,15}"
_AFTER = re.compile(rf"[ \t]*(?:[(\[](?P<inside>{_WORD})[)\]]|(?P<word>{_WORD})(?![\w/^]|\s*[=:]))")
_FURTHER = re.compile(r" ?(\d+(?:[.,]\d+)?) ?([^\W\d]+)")


def unit_after(text: str, start: int, any_word: bool = False) -> str:
    """The unit at `start`, or "". A duration in parts, as in 1 min 30 s, comes whole: "min 30 s"."""
    if parts := re.compile(r"[ \t]*([^\W\d]+)((?: ?\d+(?:[.,]\d+)? ?[^\W\d]+)+)").match(text, start):
        units = [parts[1], *(unit for _, unit in _FURTHER.findall(parts[2]))]
        if all(unit == "m" or factor(unit, "s") for unit in units) and set(units) != {"m"}:
            return re.sub(r"(?<![^\W\d])m(?![^\W\d])", "min", f"{parts[1]} {parts[2].strip()}")
    match = _AFTER.match(text, start)
    unit = (match["inside"] or match["word"]) if match else ""
    return unit if is_unit(unit) or (any_word and match and match["word"]) else ""


def convert_units(outputs: ParsedOutputs, units: Mapping[str, str], wanted: Mapping[str, str]) -> None:
    """Convert the outputs that are `wanted` in some unit, and note the units of the others."""
    targets = {fold(name): unit for name, unit in wanted.items()}
    series = outputs.series or {}
    for name in list(outputs):
        unit = units.get(name)
        if unit and (further := _FURTHER.findall(unit)) and " " in unit:
            unit = unit.partition(" ")[0]
            rest = sum(Fraction(amount.replace(",", ".")) * (factor(part, unit) or 0) for amount, part in further)
            outputs[name] += float(rest if outputs[name] >= 0 else -rest)
        stem, _, ending = name.rpartition("_")
        if fold(name) not in targets and stem and is_unit(ending) and (len(outputs) == 1 or fold(stem) in targets):
            # The unit is in the name, as in "Wait (min)", and the name changes with it.
            if fold(stem) not in targets:
                outputs.metadata[stem] = ending
                continue
            if name in series:
                series[stem] = series.pop(name)
            outputs[stem], name, unit = outputs.pop(name), stem, ending
        if (target := targets.get(fold(name))) is not None:
            outputs[name] = _converted(name, outputs[name], unit or "", target)
            if name in series:
                series[name] = replace(
                    series[name], values=series[name].values * _converted(name, 1.0, unit or target, target)
                )
        elif unit is not None:
            outputs.metadata[name] = unit
    known = [*outputs, *outputs.metadata]
    for name in (name for name in wanted if fold(name) not in map(fold, known)):
        raise RunError(f"model.units names {shorten(name)!r}, which is no output; {suggest(name, known)}")


def _converted(name: str, value: float, unit: str, target: str) -> float:
    # Beside other durations, an m is a minute.
    ratio = factor("min" if unit == "m" and factor(target, "s") else unit, target)
    if ratio is None and value:
        given = f"in {unit}" if unit else "printed without a unit"
        raise RunError(f"{name} is {given}, which cannot be converted to {target}; change model.units")
    return value * (ratio or 1).numerator / (ratio or 1).denominator
