"""The words for figures, points and findings that the terminal and the report share."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

from twinopt.engine.errors import shorten
from twinopt.engine.records import series_in

STOPS = {
    "budget": "the budget was spent",
    "target": "the target was reached",
    "precision": "the search had had its share of the budget, and the precision was reached",
    "time_limit": "the time limit was reached",
    "exhausted": "the space is exhausted: every point has been tried",
    "stalled": "the method stalled: it proposed nothing new",
    "interrupted": "it was interrupted",
    "callback": "the progress callback asked for that",
    "unfinished": "it is not finished",
}
LET_DOWN = "The start point meets the constraints, and the settings that the search chose do not"
TIED, BETTER_IF = "Too close to call", "Better if feasible"
CUT_SHORT = ("interrupted", "callback", "unfinished")
MOST_SHOWN = 5
MOST_DECIMALS = 7
# A series with so many elements is summed up, and not listed.
LONG_SERIES = 9
# An event that comes less than once in so many runs is always too rare to be sure of.
RAREST = 20


def number(value: float | None, interval: Sequence[float] | None = None) -> str:
    """A value with the digits that its interval can bear, or with six if it has none."""
    if value is None:
        return "none"
    width = interval[1] - interval[0] if interval else 0
    if not 1e-11 * abs(value) + 1e-300 < width < math.inf or abs(value) >= 1e15:
        return f"{value:.6g}" if not 1e6 <= abs(value) < 1e15 else f"{value:.0f}"
    decimals = max(0, 1 - math.floor(math.log10(width / 2)))
    rounded = round(value, decimals) + 0.0
    # Whether an interval reaches 0 decides whether a difference is real.
    if not rounded and interval and (interval[0] > 0 or interval[1] < 0):
        return f"{value:.1g}"
    return f"{rounded:.6g}" if decimals > MOST_DECIMALS and abs(value) < 1e-4 else f"{rounded:.{decimals}f}"


def estimate(value: float | None, interval: Sequence[float] | None) -> str:
    if not interval or interval[0] == interval[1]:
        return number(value)
    low, high = (number(bound, interval) for bound in interval)
    return f"{number(value, interval)} (95% interval {low} to {high})"


def duration(seconds: float) -> str:
    for limit, unit, size in ((1, "ms", 0.001), (120, "s", 1), (7200, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{seconds / size:.{0 if seconds / size >= 10 else 1 if seconds / size >= 1 else 2}f} {unit}"
    return f"{seconds / 86_400:,.1f} days"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 or noun.endswith('s') else 's'}"


def literal(value: object) -> str:
    """A value as a study file has it."""
    if names := getattr(value, "names", None):
        value = dict(zip(names, cast(list[object], value), strict=True))
    if isinstance(value, Mapping):
        return f"{{ {assignments(value)} }}" if value else "{}"
    return json.dumps(value, ensure_ascii=False, default=str)


def assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {literal(value)}" for name, value in values.items())


def settings_of(point: Mapping[str, Any], variables: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each variable of a point, and "= value" with the names and the unit that its table in `variables` gives."""
    settings = []
    for name, value in point.items():
        names, unit = map(variables[name].get, ("names", "unit"))
        text = literal(dict(zip(names, value, strict=True)) if names else value)
        settings.append((name, f"= {text} {unit}" if unit else f"= {text}"))
    return settings


def in_a_line(point: Mapping[str, Any], variables: Mapping[str, Any]) -> str:
    return ", ".join(map(" ".join, settings_of(point, variables)))


def aligned(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [(indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def long_series(outputs: Iterable[str]) -> dict[str, dict[str, float]]:
    return series_in(outputs, LONG_SERIES)


def single(outputs: Iterable[str]) -> list[str]:
    """The outputs that are in no long series."""
    names = list(outputs)
    elements = {name for times in long_series(names).values() for name in times}
    return [name for name in names if name not in elements]


def series_in_words(means: Mapping[str, float | None]) -> list[tuple[str, str]]:
    """Each long series, and the stretch of its values."""
    said = []
    for stem, times in long_series(name for name, mean in means.items() if mean is not None).items():
        values = [means[name] or 0.0 for name in times]
        low, high = (number(float(f"{end(values):.4g}")) for end in (min, max))
        said.append((stem, f"a series of {len(values):,}, " + (f"all {low}" if low == high else f"{low} to {high}")))
    return said


def is_let_down(result: Mapping[str, Any]) -> bool:
    """Whether the start point is feasible, and the chosen point clearly is not."""
    broken = any(not each["met"] and not is_narrow(each) for each in result["constraints"])
    return bool(broken and result["start"] and result["start"]["feasible"])


def finalist_standing(finalist: Mapping[str, Any], result: Mapping[str, Any]) -> str:
    low, high = finalist["behind_interval"] or [finalist["behind"] or 0] * 2
    if finalist["tied"]:
        return BETTER_IF if high < 0 and result["constraints"] else TIED
    return "Its runs failed" if not finalist["runs"] else "Worse" if low > 0 else "Breaks a constraint"


def objectives_of(design: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} {estimate(v, design['intervals'][name])}" for name, v in design["objectives"].items())


def across(study: Mapping[str, Any]) -> str:
    return {"mean": ", as a mean over the scenarios", "worst": ", in the worst scenario"}.get(
        study.get("robust", ""), ""
    )


def constraint_of(constraint: Mapping[str, Any]) -> str:
    return f"{constraint['constraint']}" + (f" in {constraint['scenario']}" if "scenario" in constraint else "")


def breaches(point: Mapping[str, Any]) -> str:
    """The constraints that a point's mean does not keep, and by how much."""
    broken = [each for each in point.get("constraints", ()) if not each["met"]]
    listed = [f"{constraint_of(each)} by {number(-each['slack'], each['interval'])}" for each in broken[:MOST_SHOWN]]
    listed += [f"and {len(broken) - MOST_SHOWN:,} more"] * (len(broken) > MOST_SHOWN)
    verb = "may break" if broken and all(map(is_narrow, broken)) else "breaks"
    return f"{verb} {', '.join(listed) or 'a constraint'}"


def holding(scenario: Mapping[str, Any], study: Mapping[str, Any]) -> tuple[str, str]:
    """Whether the chosen point is still a good answer in a scenario: "good", "doubt", "beaten", "bad" or "", and why.

    A robust answer is not meant to be the best in every scenario, so it is not held against the start point.
    """
    exact = study["deterministic"]
    if scenario["objective"] is None or scenario["failed"]:
        runs = f"{scenario['failed']:,} of {counted(scenario['runs'], 'run')} failed: " * bool(scenario["runs"])
        return "bad", runs + shorten(scenario["error"], 120)
    constraints = scenario["constraints"]
    start: Any = None if study["robust"] else scenario["start"]
    if not scenario["feasible"]:
        return "doubt" if all(each["met"] or is_narrow(each) for each in constraints) else "bad", breaches(scenario)
    fair = start and start["feasible"] and not any(map(is_narrow, start.get("constraints", ())))
    if fair and (start["gain"] if exact else (start["gain_interval"] or [0])[-1]) < 0:
        return "beaten", f"the start point is better there, by {number(-start['gain'], start['gain_interval'])}"
    if unsure := [each["constraint"] for each in constraints if is_narrow(each)]:
        return "doubt", f"meets {', '.join(unsure)} so narrowly that noise could account for it"
    if not exact and any(each["confidence"] is None for each in constraints):
        return "doubt", "meets the constraints in these runs, which cannot say how surely"
    ahead = fair and (start["gain"] if exact else (start["gain_interval"] or [0])[0]) > 0
    reasons = ["meets the constraints"] * bool(constraints) + ["beats the start point"] * bool(ahead)
    return "good" if reasons else "", " and ".join(reasons)


def is_risk(study: Mapping[str, Any]) -> bool:
    """Whether the objective, which may go by its name among several, has a risk in it."""
    texts = {named["name"]: named["text"] for named in study.get("aims", ())}
    return texts.get(study["objective"], study["objective"]) in study.get("risks", ())


def basis(result: Mapping[str, Any]) -> str:
    """What the reported value rests on."""
    if not result["confirmed"]:
        if result["study"]["deterministic"] and result.get("repeatable") is False:
            return "from one run, which did not repeat"
        return "exact" if result["study"]["deterministic"] else "as seen in the search, where noise flatters the best"
    seeds = counted(result["confirmed"], "fresh seed")
    if is_risk(study := result["study"]):
        few = not result["interval"] and result["confirmed"] < study["runs_for_interval"]
        return f"from {seeds}" + f"; an interval takes {study['runs_for_interval']:,}" * few
    if result["interval"] and result["interval"][0] == result["interval"][1]:
        return f"exact for these settings, which ran on {seeds}"
    return f"the same on all {seeds}" if result["interval"] is None and result["confirmed"] > 1 else f"from {seeds}"


def blind_spot(result: Mapping[str, Any]) -> str | None:
    """No interval allows for an event that no run has met, so say how common one could be and still go unseen."""
    runs, bounds = result["confirmed"], result["interval"]
    if not bounds or bounds[0] == bounds[1] or (once := round(1 / (1 - 0.05 ** (1 / runs)))) >= RAREST:
        return None
    return f"{runs} runs can miss one that comes less than once in {once}; the interval does not allow for that"


def failing(fails: Mapping[str, Any]) -> str:
    rate = f"{fails['rate']:.0%}" if fails["rate"] >= 0.01 else f"{fails['rate']:.1%}"
    if bounds := fails["interval"]:
        rate += f"; 95% interval {bounds[0]:.0%} to {bounds[1]:.0%}"
    count, reason = f"{fails['failed']:,} of {counted(fails['runs'], 'run')}", shorten(fails["reason"], 120)
    return f"these settings failed in {count} ({rate}): {reason}. Their figures count only the other runs."


def is_narrow(constraint: Mapping[str, Any]) -> bool:
    """Whether noise could account for its being met, or for its being broken."""
    if not (bounds := constraint["interval"]):
        # A percentile may have too few runs for an interval, and enough to settle its limit.
        return bool(constraint.get("runs_needed"))
    return bool(bounds[0] < 0 < bounds[1])


def sureness(constraint: Mapping[str, Any], result: Mapping[str, Any]) -> str:
    if constraint["confidence"] is not None:
        return f"{chance(constraint['confidence'])} sure that it holds"
    if constraint.get("runs_needed"):
        return "the runs cannot say how surely"
    return f"the same in all {result['confirmed']:,} runs" if result["confirmed"] > 1 else ""


def shortfall(result: Mapping[str, Any]) -> str:
    """By how much another finalist may be better, rounded up."""
    if not (amount := result["shortfall"]):
        return "none is better (95% sure)"
    unit = 10.0 ** (math.floor(math.log10(amount)) - 1) if 1e-300 < amount < math.inf else 0
    return f"none is better by more than {number(math.ceil(amount / unit) * unit if unit else amount)} (95% sure)"


def chance(probability: float) -> str:
    """A share that never rounds to a certainty."""
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"
