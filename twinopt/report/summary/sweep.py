"""A sweep's answer: the ranking in words, the best setting as TOML, and the effect of each setting."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean
from typing import Any

from twinopt.engine.methods import METHODS
from twinopt.report.data import by_method
from twinopt.report.summary.effort import Effort
from twinopt.report.summary.findings import Finding
from twinopt.report.variables import shown
from twinopt.report.wording import assignments, counted, duration, literal, number, out_of
from twinopt.studies.schema import SEARCH_KEYS

MOST_VALUES, MOST_SERIES = 10, 15
CRITERIA = ("f1", "f2", "f3", "f4", "f5")


@dataclass(frozen=True)
class MethodRow:
    """The scores are the mean of all its series, that of the best quarter, and that of its best `setting`."""

    method: str
    score: str
    top_score: str
    best_score: str
    series: str
    setting: str
    with_setting: str


@dataclass(frozen=True)
class SeriesRow:
    method: str
    model: str
    score: str
    criteria: list[str]
    median: str
    setting: str


class SweepSummary:
    """`result` is what result.json holds. `methods` and the leading `series` are in the order of the ranking."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        series, models = result["series"], result["models"]
        self.result, self.effort = result, Effort(result)
        self.notes: list[str] = result["notes"]
        self.subject = f"Sweep on {models[0]['model'] if len(models) == 1 else counted(len(models), 'model')}"
        self.size = f"{counted(len(series), 'series')} of {counted(result['sweep']['repeats'], 'experiment')}"
        self.methods = list(map(_method_row, result["methods"]))
        self.series = list(map(_series_row, series[:MOST_SERIES]))
        self._empty = sum(row["quality"] is None for row in series)

    @property
    def headline(self) -> str:
        series, methods = self.result["series"], self.result["methods"]
        if self._empty == len(series):
            return "No series found feasible settings" if series else "No series was finished"
        *others, last = (row["method"] for row in methods if row["score"] == methods[0]["score"])
        if len(methods) == 1:
            return f"{counted(len(series), 'series')} of {last}, ranked"
        if others:
            return f"{', '.join(others)} and {last} share first place"
        return f"{last} ranks first of {len(methods)} methods"

    @property
    def cautions(self) -> list[str]:
        said = []
        if self.result["stopped"] != "finished":
            said.append("The sweep did not run to its end, so the ranking covers only the series that were finished.")
        if self._empty:
            some = out_of(self._empty, len(self.result["series"]), "series")
            said.append(f"{some} found nothing feasible in any experiment.")
        return said

    @property
    def findings(self) -> list[Finding]:
        if not self._best:
            return []
        first, best = self.methods[0], _method_row(self._best)
        return [
            Finding("Best method over all its settings", first.method, f"Mean score {first.score}; lower is better"),
            Finding("Best single setting", best.method, f"Score {best.best_score}, {best.with_setting}"),
        ]

    @property
    def paste(self) -> str:
        return _as_toml(self._best["method"], self._best["best_settings"]) if self._best else ""

    @property
    def tally(self) -> list[str]:
        result = self.result
        resumed = f", {counted(result['resumed'], 'experiment')} from before" if result["resumed"] else ""
        runs = f"{counted(result['runs'], 'run')}: {self.effort.sources(tiers=True)}."
        return [f"{self.size} in {duration(result['seconds'])}{resumed}.", runs]

    def caution_on(self, model: str) -> str:
        values = (value for row in self.result["series"] if row["model"] == model for value in row["values"])
        return "No experiment found feasible settings." if all(value is None for value in values) else ""

    @cached_property
    def effects(self) -> list[tuple[str, str, list[tuple[str, float]]]]:
        """For each method and each setting that it varied: the mean score of the series with each value."""
        effects, groups = [], by_method(self.result["series"])
        for method in (row.method for row in self.methods):
            series = sorted(groups[method], key=lambda row: row["number"])
            for setting in dict.fromkeys(name for row in series for name in row["settings"]):
                values = [row["settings"].get(setting) for row in series]
                pairs = list(zip(values, (row["score"] for row in series), strict=True))
                ordered = all(type(value) in (int, float) for value in values)
                scores: dict[str, list[float]] = {}
                for value, each in sorted(pairs) if ordered else pairs:
                    scores.setdefault("default" if value is None else shown(value), []).append(each)
                if len(scores) > 1:
                    effects.append((method, setting, _means(scores, ordered)))
        return effects

    @cached_property
    def _best(self) -> dict[str, Any]:
        """The method that has the best setting, if any found something feasible."""
        if self._empty == len(series := self.result["series"]):
            return {}
        # A method that was cut short before a hard model would otherwise have the best setting.
        reached = {method: len({row["model"] for row in rows}) for method, rows in by_method(series).items()}
        return dict(min(self.result["methods"], key=lambda row: (-reached[row["method"]], row["best_score"])))


def score(value: float) -> str:
    return f"{value:.3f}"


def _method_row(row: Mapping[str, Any]) -> MethodRow:
    mean, top, best = (score(row[key]) for key in ("score", "top_score", "best_score"))
    given = assignments(row["best_settings"])
    series = f"{row['series']:,}"
    return MethodRow(row["method"], mean, top, best, series, given or "defaults", f"with {given or 'its defaults'}")


def _series_row(row: Mapping[str, Any]) -> SeriesRow:
    criteria, median = [score(row[key]) for key in CRITERIA], number(row["quality"] and row["quality"][2])
    setting = assignments(row["settings"]) or "defaults"
    return SeriesRow(row["method"], row["model"], score(row["score"]), criteria, median, setting)


def _as_toml(method: str, settings: Mapping[str, Any]) -> str:
    """The [search] table of a study that uses this setting."""
    named = (
        f"method = {literal(method)}" if method in METHODS else f"# From Python, give method = {literal(method)[1:-1]}"
    )
    search = _pairs({key: value for key, value in settings.items() if key in SEARCH_KEYS})
    own = _pairs({key: value for key, value in settings.items() if key not in SEARCH_KEYS})
    return "\n".join(["[search]", named, *search, *(["", "[search.settings]", *own] if own else [])])


def _pairs(table: Mapping[str, Any]) -> list[str]:
    """TOML has no None, and leaving a key out means the same."""
    return [
        f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else literal(key)} = {_toml(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return repr(value) if isinstance(value, float) else literal(value)


def _means(scores: dict[str, list[float]], ordered: bool) -> list[tuple[str, float]]:
    """Too many numbers are joined into ranges, and of too many other values the best are kept."""
    names, size = list(scores), math.ceil(len(scores) / MOST_VALUES)
    if not ordered and size > 1:
        names, size = sorted(names, key=lambda name: fmean(scores[name]))[:MOST_VALUES], 1
    parts = [names[begin : begin + size] for begin in range(0, len(names), size)]
    return [
        (f"{part[0]} to {part[-1]}" if len(part) > 1 else part[0], fmean(s for name in part for s in scores[name]))
        for part in parts
    ]
