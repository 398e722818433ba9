"""A run's answer as the terminal shows it."""

from collections.abc import Mapping, Sequence
from typing import Any

from twinopt.report.wording import (
    BETTER_IF,
    CUT_SHORT,
    LET_DOWN,
    MOST_SHOWN,
    STOPS,
    TIED,
    across,
    aligned,
    basis,
    blind_spot,
    breaches,
    constraint_of,
    counted,
    duration,
    estimate,
    failing,
    finalist_standing,
    holding,
    in_a_line,
    is_let_down,
    is_narrow,
    is_risk,
    number,
    objectives_of,
    series_in_words,
    settings_of,
    shortfall,
    single,
    sureness,
)

MOST_OUTPUTS = 40


def describe_run(result: Mapping[str, Any], before: Sequence[str] = (), after: Sequence[str] = ()) -> str:
    """The text of `twinopt run`, from the contents of result.json. Further lines go `before` and `after` the answer."""
    lines = [title, ""] if (title := result["study"].get("title")) else []
    lines += [*before, *_answer(result), *after] if result["best"] is not None else ["No run gave a result."]
    spent = f"{result['simulated']:,} simulated, {result['cache_hits']:,} from the cache, {result['failed']:,} failed"
    spent += f"; {result['checked']:,} checked" if result.get("checked") else ""
    spent += f"; the filter saved {result['filtered']:,}" if result["filtered"] else ""
    lines += ["", f"{counted(result['runs'], 'run')} in {duration(result['seconds'])} ({spent})."]
    lines.append(f"Stopped because {STOPS[result['stopped']]}.")
    lines += [f"Failed {failure['runs']:,} ×: {failure['reason']}" for failure in result["failures"][:MOST_SHOWN]]
    return "\n".join(lines)


def _answer(result: Mapping[str, Any]) -> list[str]:
    study, best = result["study"], result["best"]
    title = "Best settings so far" if result["stopped"] in CUT_SHORT else "Best settings"
    title = title.replace("Best settings", "The compromise") if result.get("front") else title
    if not result["feasible"]:
        narrowly = all(entry["met"] or is_narrow(entry) for entry in result["constraints"])
        if narrowly:
            title += ", which may not be feasible"
        else:
            title = LET_DOWN if is_let_down(result) else "Nothing feasible was found. The nearest settings"
    lines = [f"Warning: {failing(result['best_fails'])}", ""] if result["best_fails"] else []
    lines += [title, *aligned(settings_of(best, study["variables"]), "  "), ""]
    goal = study["objective"] or next(iter(result["outputs"]), "objective")
    rows = [(f"{'Maximised' if study['maximise'] else 'Minimised'}", goal + across(study))]
    rows.append(("Value", f"{estimate(result['objective'], result['interval'])}, {basis(result)}"))
    if result.get("objectives"):
        rows = _objective_rows(result)
    elif (start := result["start"]) and not start["feasible"]:
        rows.append(("Start point", f"{breaches(start)}; its value is {number(start['objective'], start['interval'])}"))
    elif is_let_down(result):
        rows.append(("Start point", f"is feasible; its value is {estimate(start['objective'], start['interval'])}"))
    elif start:
        unsure = "; its runs are too few for an interval" * (is_risk(study) and not start["gain_interval"])
        rows.append(("Gain", f"{estimate(start['gain'], start['gain_interval'])} over the start point{unsure}"))
    for constraint in result["constraints"]:
        slack, sure = number(abs(constraint["slack"]), constraint["interval"]), sureness(constraint, result)
        state = f"met with {slack} to spare" if constraint["met"] else f"broken by {slack}"
        rows.append(("Constraint", f"{constraint_of(constraint)}: {state}" + (f" ({sure})" if sure else "")))
    if list(result["outputs"]) != [goal]:
        means, intervals = result["outputs"], result["output_intervals"]
        outputs = [f"{name} {estimate(means[name], intervals[name])}" for name in single(means)]
        rows += _headed("Outputs", outputs + list(map(": ".join, series_in_words(means))), MOST_OUTPUTS)
    scenarios = [
        f"{name}: {estimate(each['objective'], each['interval'])}; {holding(each, study)[1]}".rstrip("; ")
        for name, each in result.get("scenarios", {}).items()
    ]
    rows += _headed("Scenarios", scenarios, len(scenarios))
    for heading in (TIED, BETTER_IF):
        tied = [each["point"] for each in result["finalists"][1:] if finalist_standing(each, result) == heading]
        changes = [{name: point[name] for name in point if point[name] != best.get(name)} for point in tied]
        rows += _headed(heading, [in_a_line(change, study["variables"]) for change in changes], MOST_SHOWN)
    if result["shortfall"] is not None:
        rows.append(("Other finalists", shortfall(result)))
    if unseen := blind_spot(result):
        rows.append(("Rare events", unseen))
    return lines + aligned(rows)


def _objective_rows(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for named in result["study"]["aims"]:
        value = estimate(result["objectives"][named["name"]], result["intervals"][named["name"]])
        rows.append(("Maximised" if named["maximise"] else "Minimised", f"{named['name']}: {value}"))
    rows.append(
        ("Values", f"from {counted(result['confirmed'], 'fresh seed')}" if result["confirmed"] else basis(result))
    )
    if start := result["start"]:
        rows.append(("Start point", objectives_of(start) + ("" if start["feasible"] else f"; {breaches(start)}")))
    return rows


def _headed(heading: str, texts: list[str], most: int) -> list[tuple[str, str]]:
    texts = texts[:most] + [f"and {len(texts) - most:,} more"] * (len(texts) > most)
    return [("" if place else heading, text) for place, text in enumerate(texts)]
