"""A run's answer in plain words, for the report and the notebook."""

from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.engine.expression import Expression
from twinopt.engine.space.space import Space
from twinopt.report.variables import allowed, differences, is_rounded, on_bounds, space_of, values_in_words
from twinopt.report.wording import (
    CUT_SHORT,
    LET_DOWN,
    across,
    basis,
    blind_spot,
    breaches,
    constraint_of,
    counted,
    duration,
    failing,
    finalist_standing,
    holding,
    is_let_down,
    is_narrow,
    is_risk,
    literal,
    number,
    shortfall,
    sureness,
)


@dataclass(frozen=True)
class Card:
    """A figure or a finding. `tone` is "good", "doubt", "bad" or empty."""

    title: str
    figure: str
    detail: str
    tone: str = ""


def summarise(result: dict[str, Any]) -> dict[str, Any]:
    """What the templates say of a run."""
    space = space_of(result)
    found, constraints = result["best"] is not None, _constraints(result, space)
    return {
        "goal": objective_label(result),
        "across": across(result["study"]),
        "exact": _exact(result["best"]) if found and is_rounded(space, result["best"]) else None,
        "headline": _headline(result),
        "cautions": _cautions(result) if found else [],
        "cards": _cards(result) if found else [],
        "constraints": constraints if found else [],
        "settings": _settings(result, space) if found else [],
        "bounds": on_bounds(space, result["best"]) if found else [],
        "differences": [differences(space, finalist["point"], result["best"]) for finalist in result["finalists"]],
        "standings": [finalist_standing(finalist, result) for finalist in result["finalists"]],
        "shortfall": None if result.get("shortfall") is None else shortfall(result),
        "neighbours": [_neighbour(neighbour, result, space) for neighbour in result.get("neighbours", ())],
        "blind_spot": blind_spot(result) if found else None,
    }


def objective_label(result: dict[str, Any]) -> str:
    return str(result["study"]["objective"] or next(iter(result["outputs"]), "objective"))


def savings(result: dict[str, Any]) -> list[Card]:
    """Times are estimates from the model's mean time for a run, and are left out where that is not known."""
    each, hits, workers = result["run_seconds"], result["cache_hits"], result["workers"]
    simulated = f"{result['simulated']:,} of {counted(result['runs'], 'run')} simulated"
    cards = [
        Card("Time taken", duration(result["seconds"]), simulated + (f", about {duration(each)} each" if each else ""))
    ]
    if not hits:
        cards.append(Card("Saved by the cache", "Nothing", "Every run was new"))
    elif each:
        detail = f"of simulation: {counted(hits, 'run')} had been made before"
        cards.append(Card("Saved by the cache", f"about {duration(hits * each)}", detail))
    else:
        cards.append(Card("Saved by the cache", counted(hits, "run"), "that had been made before"))
    if workers > 1 and each and result["simulated"]:
        serial = result["simulated"] * each
        figure = f"about {duration(serial - result['seconds'])}" if serial > result["seconds"] else "Nothing"
        cards.append(
            Card(f"Saved by {workers:,} workers", figure, f"One by one, the runs take about {duration(serial)}")
        )
    if result["filtered"]:
        cards.append(Card("Saved by the filter", f"{result['filtered']:,}", "unpromising proposals not simulated"))
    return cards


def _headline(result: dict[str, Any]) -> str:
    start = result["start"]
    if result["best"] is None:
        return "No settings can be recommended" if result["runs"] > result["failed"] else "No run gave a result"
    if fails := result.get("best_fails"):
        return f"The best settings found failed in {fails['failed']:,} of {counted(fails['runs'], 'run')}"
    if is_let_down(result):
        return LET_DOWN
    if not result["feasible"]:
        return (
            "The best settings found may break a constraint"
            if _near_miss(result)
            else "No feasible settings were found"
        )
    if result["stopped"] in CUT_SHORT:
        return "The best settings so far"
    if result.get("front"):
        return f"A compromise, from a front of {counted(len(result['front']), 'design')}"
    if not start:
        return "The best settings found"
    if start["point"] == result["best"]:
        return "Nothing better than the start point was found"
    if not start["feasible"]:
        return "The best settings meet the constraints, which the start point does not"
    if _surely_gains(result):
        return f"The best settings beat the start point by {_share(result) or _amount(start)}"
    return "The best settings are not clearly better than the start point"


def _cautions(result: dict[str, Any]) -> list[str]:
    cautions = [f"Take care: {failing(fails)}"] if (fails := result.get("best_fails")) else []
    if _near_miss(result):
        cautions.append("A constraint is missed so narrowly that noise could account for it." + _check(result))
    elif is_let_down(result):
        cautions.append("Keep to the start point, and raise the budget or simulation.replications to look further.")
    elif not result["feasible"]:
        cautions.append("The settings below came nearest. Relax a constraint, widen a range or raise the budget.")
    elif any(is_narrow(constraint) for constraint in result["constraints"]):
        cautions.append("A constraint is met so narrowly that noise could account for it." + _check(result))
    if is_risk(result["study"]) and result["confirmed"] and not result["interval"]:
        more = f" {needed:,} would give one." if (needed := result["runs_needed"]) else ""
        cautions.append(f"The value has no interval from {counted(result['confirmed'], 'fresh seed')}.{more}")
    elif (needed := result.get("runs_needed")) and result["interval"]:
        cautions.append(f"The precision that was asked for is not reached. That takes about {needed:,} fresh seeds.")
    elif result["confirmed"] > 1 and not result["interval"]:
        more = f" It takes {needed:,} to meet one that comes once in 20 runs." if needed else ""
        cautions.append(f"Equal values cannot rule out a rare event, so the value has no interval.{more}")
    for name, scenario in () if result["study"].get("robust") else result.get("scenarios", {}).items():
        tone, verdict = holding(scenario, result["study"])
        if opening := {"bad": "does not hold", "beaten": "is not the best"}.get(tone):
            cautions.append(f"The answer {opening} in the scenario {shorten(name, 40)}: {shorten(verdict, 200)}.")
    if result["stopped"] in CUT_SHORT:
        cautions.append("The search did not run to its end, so better settings may exist.")
    if not result["confirmed"] and not result["study"]["deterministic"]:
        cautions.append("The value was not confirmed on fresh seeds. Noise flatters the best of a search: expect less.")
    return cautions


def _check(result: dict[str, Any]) -> str:
    needed = max(constraint.get("runs_needed") or 0 for constraint in result["constraints"])
    return f" About {needed:,} runs would settle it." if needed else " Check it with more runs."


def _cards(result: dict[str, Any]) -> list[Card]:
    if not result.get("objectives"):
        return [_value(result), *([_gain(result)] if result["start"] else [])]
    cards, start = [], result["start"]
    for named in result["study"]["aims"]:
        name, study = named["name"], result["study"] | {"objective": named["name"], "maximise": named["maximise"]}
        own = {"objective": result["objectives"][name], "interval": result["intervals"][name], "study": study}
        card = _value(result | own)
        gave = f". The start point gave {number(start['objectives'][name], start['intervals'][name])}" if start else ""
        cards.append(Card(card.title, card.figure, card.detail + gave))
    return cards


def _value(result: dict[str, Any]) -> Card:
    bounds, detail = result["interval"], "As seen in the search, not confirmed"
    if bounds and bounds[0] != bounds[1]:
        detail = f"{_interval(bounds)}, {basis(result)}"
    elif result["confirmed"]:
        detail = basis(result).capitalize()
    elif result["study"]["deterministic"]:
        detail = "Exact: the model has no noise"
    goal = objective_label(result)
    title = (
        f"{goal if len(goal) <= 30 else 'Objective'} ({'higher' if result['study']['maximise'] else 'lower'} is better)"
    )
    return Card(title, number(result["objective"], bounds), detail)


def _gain(result: dict[str, Any]) -> Card:
    start, title = result["start"], "Gain over the start point"
    if start["point"] == result["best"]:
        return Card(title, "None", "The start point is itself the answer")
    if not start["feasible"]:
        gave = f"Its objective is {number(start['objective'], start['interval'])}"
        detail = f"It {shorten(breaches(start), 200)}. {gave}" + ", but it is no fair yardstick" * result["feasible"]
        return Card("The start point", "Breaks a constraint", detail)
    if is_let_down(result):
        return Card("The start point", "Feasible", f"Its objective is {number(start['objective'], start['interval'])}")
    bounds, parts = start["gain_interval"], []
    if bounds and bounds[0] != bounds[1]:
        parts.append(f"{_interval(bounds)}, with both on the same seeds")
    else:
        parts.append(f"The start point gave {number(start['objective'])}")
    figure = _amount(start) + (f" ({share})" if (share := _share(result)) else "")
    return Card(title, figure, ". ".join(parts), "good" if _surely_gains(result) and result["feasible"] else "")


def _interval(bounds: list[float]) -> str:
    return f"95% interval {number(bounds[0], bounds)} to {number(bounds[1], bounds)}"


def _amount(start: dict[str, Any]) -> str:
    return number(start["gain"], start["gain_interval"])


def _surely_gains(result: dict[str, Any]) -> bool:
    bounds = result["start"]["gain_interval"]
    # Without an interval, the gain was the same in every run.
    steady = result["study"]["deterministic"] or (result["start"].get("runs", 0) > 1 and not is_risk(result["study"]))
    return bool(bounds[0] > 0 if bounds else steady and result["start"]["gain"] > 0)


def _share(result: dict[str, Any]) -> str | None:
    """The gain as a percentage, which means something only if the objective keeps clear of 0."""
    start = result["start"]
    if not all(value > 0 for value in (start["objective"], result["objective"], *(start["interval"] or ()))):
        return None
    share = start["gain"] / start["objective"]
    return f"{share:.{0 if 0.1 <= abs(share) < 0.99 or share > 1 else 1}%}" if 0.001 <= abs(share) < 10 else None


def _near_miss(result: dict[str, Any]) -> bool:
    return not result["feasible"] and all(each["met"] or is_narrow(each) for each in result["constraints"])


def _constraints(result: dict[str, Any], space: Space) -> list[Card]:
    cards = []
    for constraint in result["constraints"]:
        met, narrow, slack = (
            constraint["met"],
            is_narrow(constraint),
            number(abs(constraint["slack"]), constraint["interval"]),
        )
        detail = f"{slack} to spare" if met else f"by {slack}"
        if sure := sureness(constraint, result):
            detail += f"; {sure}"
        state = ("Met narrowly" if met else "Missed narrowly") if narrow else "Met" if met else "Broken"
        cards.append(Card(constraint_of(constraint), state, detail, "doubt" if narrow else "good" if met else "bad"))
    built_in = [text for text in result["study"]["constraints"] if not Expression(text, space.shapes).outputs]
    return cards + [Card(text, "Met", "by all the settings tried", "good") for text in built_in]


def _exact(point: dict[str, Any]) -> str:
    return "\n".join(f"{name} = {literal(value)}" for name, value in point.items())


def _settings(result: dict[str, Any], space: Space) -> list[dict[str, Any]]:
    rows = []
    for variable in space.variables.values():
        start = values_in_words(variable, result["start"]["point"]) if result["start"] else {}
        for place, (name, value) in enumerate(values_in_words(variable, result["best"]).items()):
            rows.append({"name": name, "value": value, "start": start.get(name), "allowed": allowed(variable, place)})
    return rows


def _neighbour(neighbour: dict[str, Any], result: dict[str, Any], space: Space) -> dict[str, Any]:
    """A step away from the chosen settings, and what it was measured to do."""
    change, bounds = neighbour["change"], neighbour["change_interval"]
    low, high = bounds or (change or 0, change or 0)
    verdict = "No change" if low == high == 0 else "No clear change"
    if low > 0 or high < 0:
        verdict = "Better" if (low > 0) == result["study"]["maximise"] else "Worse"
    remarks = [
        f"{'may break' if is_narrow(each) else 'breaks'} {each['constraint']}"
        for each in neighbour["constraints"]
        if not each["met"]
    ]
    verdict += ", but not feasible" * (verdict == "Better" and bool(remarks))
    if neighbour["failed"]:
        remarks.append(f"failed in {neighbour['failed']:,} of {counted(neighbour['runs'], 'run')}")
    return {
        "step": differences(space, neighbour["point"], result["best"]),
        "change": "" if change is None else "+" * (change > 0) + number(change, bounds),
        "interval": _interval(bounds) if bounds and low != high else "",
        "verdict": "" if change is None else verdict,
        "remarks": "; ".join(remarks),
    }
