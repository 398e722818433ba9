"""The table of the chosen settings, beside those of the start point."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.engine.space.space import Space
from twinopt.report.names import Names
from twinopt.report.variables import allowed, profile_in_words, values_in_words


@dataclass(frozen=True)
class SettingRow:
    name: str
    value: str
    start: str | None
    allowed: str
    changed: bool


def setting_rows(result: Mapping[str, Any], space: Space, names: Names) -> list[SettingRow]:
    rows, start, best = [], result["start"], result["best"]
    for variable in space.variables.values():
        begun = values_in_words(variable, start["point"]) if start else {}
        for place, (name, value) in enumerate(values_in_words(variable, best).items()):
            changed = bool(start) and begun.get(name) != value
            title, before = names.variable(name).title, begun.get(name)
            if variable.profile and not variable.labels and name in best:
                value, before = (profile_in_words(variable, own) for own in (best, start and start["point"]))
            rows.append(SettingRow(title, value, before, allowed(variable, place), changed))
    return rows
