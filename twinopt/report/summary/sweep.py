"""A sweep's answer: the ranking in words, and the best setting as TOML."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from twinopt.engine.methods import METHODS
from twinopt.report.data import by_method
from twinopt.report.summary.effort import Effort
from twinopt.report.summary.findings import Finding, Tone
from twinopt.report.summary.setting_effects import SettingEffect, setting_effects
from twinopt.report.wording import assignments, capitalised, counted, duration, joined, literal, out_of, rough
from twinopt.studies.schema import SEARCH_KEYS

MOST_SERIES, MOST_NAMED = 15, 3
CRITERIA = ("f1", "f2", "f3", "f4", "f5")


@dataclass(frozen=True)
class Standing:
    """The share of experiments that a method or a series beats, and how it compares with the one that beats most.

    All of it is empty for the result of an earlier release.
    """

    beats: str = ""
    ends: str = ""
    verdict: str = ""
    tone: Tone = ""

    def __str__(self) -> str:
        return self.beats + f" ({self.ends})" * bool(self.ends)


@dataclass(frozen=True)
class MethodRow:
    """The scores are the mean of all its series, that of the best quarter, and that of its best `setting`."""

    method: str
    standing: Standing
    median: str
    score: str
    top_score: str
    best_score: str
    series: str
    setting: str


@dataclass(frozen=True)
class SeriesRow:
    method: str
    model: str
    standing: Standing
    median: str
    score: str
    criteria: list[str]
    setting: str


class SweepSummary:
    """`result` is what result.json holds. `methods` and the leading `series` are in the order of the ranking."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        series, models = result["series"], result["models"]
        self.result, self.effort = result, Effort(result)
        self.notes: list[str] = result["notes"]
        self.by_quality = result.get("rank_by") == "quality"
        self.subject = f"Sweep on {models[0]['model'] if len(models) == 1 else counted(len(models), 'model')}"
        self.size = f"{counted(len(series), 'series')} of {counted(result['sweep']['repeats'], 'experiment')}"
        self._maximised = {model["model"]: model["maximise"] for model in models}
        self._empty, groups = sum(row["quality"] is None for row in series), by_method(series)
        self.methods = [self._method_row(row, groups[row["method"]]) for row in result["methods"]]
        self.series = list(map(self._series_row, series[:MOST_SERIES]))

    @property
    def headline(self) -> str:
        series, methods = self.result["series"], self.result["methods"]
        if self._empty == len(series):
            return "No series found feasible settings" if series else "No series was finished"
        if len(methods) == 1:
            return f"{counted(len(series), 'series')} of {methods[0]['method']}, ranked"
        if not self.by_quality:
            first = [row["method"] for row in methods if row["score"] == methods[0]["score"]]
            place = "share first place" if first[1:] else f"ranks first of {len(methods)} methods"
            return f"{joined(first)} {place} by the paper's criteria"
        if len(level := [row["method"] for row in methods if row["tied"]]) == 1:
            return f"{level[0]} gives the best results of {len(methods)} methods"
        return (
            f"{joined(level) if len(level) <= MOST_NAMED else f'The {len(level)} best methods'} are too close to call"
        )

    @property
    def basis(self) -> str:
        if not self.by_quality:
            return "The order is by the paper's score, from 0 (best) to 1, which also rewards finding an answer early."
        return "The order is by final results: the share of all experiments on the same model that each one beats."

    @property
    def cautions(self) -> list[str]:
        said, methods = [], self.result["methods"]
        if self.result["stopped"] != "finished":
            said.append("The sweep did not run to its end, so the ranking covers only the series that were finished.")
        if self._empty:
            some = out_of(self._empty, len(self.result["series"]), "series")
            said.append(f"{some} found nothing feasible in any experiment.")
        if not self.by_quality and methods and not methods[0].get("tied", True):
            best = max(methods, key=lambda row: row["beats"])["method"]
            said.append(f"The final results of {best} are clearly better than those of {methods[0]['method']}.")
        return said

    @property
    def findings(self) -> list[Finding]:
        if not (best := self._best):
            return []
        first, setting = self.methods[0], f"with {assignments(best['settings']) or 'its defaults'}"
        if not self.by_quality:
            return [
                Finding("First over all its settings", first.method, f"Mean score {first.score}; lower is better"),
                Finding("First single setting", best["method"], f"Score {score(best['score'])}, {setting}"),
            ]
        level = sum(row["tied"] for row in self.result["methods"]) - 1
        method = f"It beats {first.standing.beats} of the experiments. {_rivals(level, len(self.methods), 'method')}"
        single = f"{capitalised(setting)}. {self.paste_caveat}"
        return [
            Finding(f"{'Leading' if level else 'Best'} method, over all its settings", first.method, method),
            Finding(f"{'Leading' if best['level'] > 1 else 'Best'} single setting", best["method"], single),
        ]

    @property
    def paste(self) -> str:
        return _as_toml(self._best["method"], self._best["settings"]) if self._best else ""

    @property
    def paste_caveat(self) -> str:
        if not self.by_quality:
            return "The first of many settings is partly lucky."
        return _rivals(self._best["level"] - 1, self._best["of"], "setting")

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
    def effects(self) -> list[SettingEffect]:
        return setting_effects(self.result)

    @property
    def untold_effects(self) -> str:
        names = [f"{each.method}'s {each.setting}" for each in self.effects if not each.shares]
        cure = "More repeats, or a larger sample of settings, may show one."
        return f"This sweep cannot tell an effect of {joined(names, 'or')} from chance. {cure}" if names else ""

    @cached_property
    def _best(self) -> dict[str, Any]:
        """The first setting of any method, if any found something feasible."""
        if self._empty == len(series := self.result["series"]):
            return {}
        if leading := self.result.get("leading"):
            return dict(leading)
        # An earlier release did not store it. A method that was cut short before a hard model must not have it.
        reached = {method: len({row["model"] for row in rows}) for method, rows in by_method(series).items()}
        row = min(self.result["methods"], key=lambda row: (-reached[row["method"]], row["best_score"]))
        return {"method": row["method"], "settings": row["best_settings"], "score": row["best_score"]}

    def _method_row(self, row: Mapping[str, Any], series: Sequence[Mapping[str, Any]]) -> MethodRow:
        mean, top, best = (score(row[key]) for key in ("score", "top_score", "best_score"))
        standing, median = _standing(row, self.result["methods"]), self._median(series) * (len(self._maximised) == 1)
        setting = assignments(row["best_settings"]) or "defaults"
        return MethodRow(row["method"], standing, median, mean, top, best, f"{row['series']:,}", setting)

    def _series_row(self, row: Mapping[str, Any]) -> SeriesRow:
        standing = _standing(row, [other for other in self.result["series"] if other["model"] == row["model"]])
        criteria, setting = [score(row[key]) for key in CRITERIA], assignments(row["settings"]) or "defaults"
        median = self._median([row])
        return SeriesRow(row["method"], row["model"], standing, median, score(row["score"]), criteria, setting)

    def _median(self, series: Sequence[Mapping[str, Any]]) -> str:
        """Of the final values on one model, where an experiment that found nothing feasible is the worst."""
        every = [value for row in series for value in row["values"]]
        found = sorted((value for value in every if value is not None), reverse=self._maximised[series[0]["model"]])
        middle = found[(len(every) - 1) // 2 : len(every) // 2 + 1]
        return rough(middle[0] / 2 + middle[-1] / 2, 4) if len(found) > len(every) // 2 else "infeasible"


def score(value: float) -> str:
    return f"{value:#.3g}" if value >= 0.001 else f"{value:.4f}"


def _standing(row: Mapping[str, Any], rivals: Sequence[Mapping[str, Any]]) -> Standing:
    if "beats" not in row:
        return Standing()
    beats, ends = f"{row['beats']:.0%}", " to ".join(dict.fromkeys(f"{end:.0%}" for end in row["beats_interval"] or ()))
    ends = "" if ends == beats else ends
    if not row["tied"]:
        return Standing(beats, ends, "Worse")
    if sum(other["tied"] for other in rivals) > 1:
        return Standing(beats, ends, "Too close to call", "doubt")
    return Standing(beats, ends, "Best" * (len(rivals) > 1), "good")


def _rivals(level: int, count: int, noun: str) -> str:
    """`level` of the others among `count` are not shown to be worse."""
    if not level:
        return f"Every other {noun} is clearly worse." * (count > 1)
    others = f"{counted(level, f'other {noun}')} {'is' if level == 1 else 'are'} too close to call"
    return f"{others}; raise sweep.repeats to look more closely."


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
