"""A result as the terminal shows it. The report shares the sentences on a fit and on a front."""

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
    assignments,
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
    literal,
    number,
    objectives_of,
    series_in_words,
    settings_of,
    shortfall,
    single,
    sureness,
)

MOST_OUTPUTS = 40

MOST_VARIABLES_LISTED = 20
# Outputs whose sizes differ by this factor need a scale.
LOPSIDED = 30

MOST_DESIGNS_LISTED = 12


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


def fitting_range(entry: Mapping[str, Any]) -> str:
    """The range of a variable that fits about as well."""
    ends = [entry["low"], entry["high"]]
    low, high = (number(end, ends) if isinstance(end, float) else literal(end) for end in ends)
    whole = entry["shares"][0] == 0 and entry["shares"][2] == 1
    return f"only {low}" if ends[0] == ends[1] else f"{low} to {high}" + ": the data do not fix it" * whole


def fit_notes(fit: Mapping[str, Any]) -> list[str]:
    said = []
    for pair in fit["tradeoffs"][:MOST_VARIABLES_LISTED]:
        (one, other), way = pair["variables"], "higher" if pair["correlation"] > 0 else "lower"
        cause = f"a higher {one} with a {way} {other} fits about as well, so the data cannot tell them apart"
        said.append(f"{one} and {other} trade off: {cause}. Fix one, or measure something that separates them.")
    if not fit["ranges"]:
        said.append("The runs are too few to say how closely the data fix the variables; raise search.budget.")
    for each in (each for each in fit["series"] if not fit["clock"] and each["length"] > each["rows"]):
        lengths = f"{each['length']:,} simulated values and {counted(each['rows'], 'measured row')}"
        said.append(f"{each['name']} has {lengths}, matched from the first on. If that is wrong, add a time column.")
    sizes = {each["name"]: max(map(abs, each["measured"])) for each in fit["series"] if any(each["measured"])}
    if sizes and all(each["scale"] == 1 for each in fit["series"]):
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[large] > LOPSIDED * sizes[small]:
            said.append(f"{small} is far smaller than {large}, so it hardly counts; set objective.scale to weigh them.")
    return said


def describe_fit(fit: Mapping[str, Any]) -> list[str]:
    """The lines of `twinopt run` after the answer."""
    lines = ["", "Residuals (root mean square, unscaled)"]
    rows = [(each["name"], number(each["rms"]), counted(len(each["mean"]), "measurement")) for each in fit["series"]]
    lines += aligned(rows[:MOST_VARIABLES_LISTED], "  ")
    if fit["ranges"]:
        lines += [
            "",
            f"About as good a fit (a misfit up to {fit['tolerated']:.3g}, estimated), with the others refitted",
        ]
        lines += aligned(
            [(name, fitting_range(entry)) for name, entry in fit["ranges"].items()][:MOST_VARIABLES_LISTED], "  "
        )
    return lines + ["", *fit_notes(fit)] * bool(fit_notes(fit))


def design_value(design: Mapping[str, Any], name: str) -> str:
    """A design's value in one objective, with its interval if it has one."""
    value, bounds = design["objectives"][name], design["intervals"][name]
    if bounds and bounds[0] != bounds[1]:
        return f"{number(value, bounds)} ({number(bounds[0], bounds)} to {number(bounds[1], bounds)})"
    return number(value)


def design_standing(design: Mapping[str, Any], study: Mapping[str, Any]) -> str:
    if design["confirmed"]:
        return counted(design["confirmed"], "fresh seed")
    return "exact" if study["deterministic"] else "estimate"


def compromise_reason(result: Mapping[str, Any]) -> str:
    """Why the compromise is recommended, and what its neighbours on the front would cost."""
    why, usual = result["compromise"], [design for design in result["front"] if not design["extreme"]]
    if len(usual) == 1:
        return "No design was found that is worth trading against it."
    shares = " and ".join(f"{share:.0%} in {name}" for name, share in why["reached"].items())
    lead = "It is the design nearest to having the best of every objective at once"
    if why["replaced"]:
        lead = "The first choice did not hold on fresh seeds, and of those that did, this is the nearest to the ideal"
    return f"{lead}. Of the way from the front's worst to its best, it goes {shares}."


def front_notes(result: Mapping[str, Any]) -> list[str]:
    front, said = result["front"], []
    if not result["study"]["deterministic"] and (guessed := sum(not design["confirmed"] for design in front)):
        said.append(f"{guessed:,} of {counted(len(front), 'design')} rest on the search alone, and may be flattered.")
    if extreme := sum(design["extreme"] for design in front):
        cure = "A constraint on an objective sets the region of interest instead"
        said.append(f"Left out as extreme, far beyond the front's knee: {counted(extreme, 'design')}. {cure}.")
    if broken := result["compromise"]["broken"]:
        said.append(f"Dropped for breaking a constraint or failing on fresh seeds: {counted(broken, 'design')}.")
    return said


def describe_front(result: Mapping[str, Any]) -> list[str]:
    """The lines of `twinopt run` that list the front: its confirmed designs, or else an even spread."""
    study, names = result["study"], list(result["objectives"])
    usual = [design for design in result["front"] if not design["extreme"]]
    if len(usual) > MOST_DESIGNS_LISTED:
        even = {round(step * (len(usual) - 1) / (MOST_DESIGNS_LISTED - 1)) for step in range(MOST_DESIGNS_LISTED)}
        even = set() if sum(design["confirmed"] > 0 for design in usual) > 2 else even
        usual = [d for place, d in enumerate(usual) if d["confirmed"] or d["recommended"] or place in even]
    rows = [("", *names, "rests on", "settings")]
    for design in usual:
        figures, settings = (
            (design_value(design, name) for name in names),
            in_a_line(design["point"], study["variables"]),
        )
        rows.append(("*" * design["recommended"], *figures, design_standing(design, study), settings))
    intervals = ", with 95% intervals" * any(design["confirmed"] for design in usual)
    title = f"The front: {len(usual)} of {counted(len(result['front']), 'design')}{intervals}"
    return [title, *aligned(rows, "  "), "", f"* The compromise. {compromise_reason(result)}", *front_notes(result), ""]


def describe_sweep(result: Mapping[str, Any]) -> str:
    """The text of `twinopt sweep`, from the contents of result.json."""
    lines = ["No series was finished."]
    if result["series"]:
        methods = [("", "method", "mean score", "best 25%", "series", "best setting")]
        for place, row in enumerate(result["methods"], start=1):
            figures = (f"{row['score']:.3f}", f"{row['top_score']:.3f}", f"{row['series']:,}")
            methods.append((str(place), row["method"], *figures, assignments(row["best_settings"]) or "defaults"))
        lines = ["Methods, best first (a lower score is better)", *aligned(methods, "  ")]
    if result["series"] and len(result["models"]) == 1:
        series = [["", "method", "score", "f1", "f2", "f3", "f4", "f5", "median", "settings"]]
        for place, row in enumerate(result["series"][: 2 * MOST_SHOWN], start=1):
            criteria = [f"{row[key]:.3f}" for key in series[0][2:8]]
            median = number(row["quality"] and row["quality"][2])
            series.append([str(place), row["method"], *criteria, median, assignments(row["settings"]) or "defaults"])
        lines += ["", "Best series", *aligned(series, "  ")]
    done = f"{counted(len(result['series']), 'series')} of {counted(result['sweep']['repeats'], 'experiment')}"
    resumed = f", {counted(result['resumed'], 'experiment')} from before" if result["resumed"] else ""
    hits = ", ".join(f"{tier} {count:,}" for tier, count in result["hits"].items() if count)
    saved = f"{result['cache_hits']:,} from the cache" + (f" ({hits})" if hits else "")
    lines += ["", f"{done} in {duration(result['seconds'])}{resumed}."]
    lines.append(
        f"{counted(result['runs'], 'run')}: {result['simulated']:,} simulated, {saved}, {result['failed']:,} failed."
    )
    return "\n".join(lines + ([f"Stopped because {STOPS[result['stopped']]}."] if result["stopped"] in STOPS else []))


def describe_size(size: Mapping[str, Any]) -> str:
    """The text of `twinopt sweep --dry-run`."""
    rows = [(row["method"], f"{row['settings']:,}", f"{row['series']:,}") for row in size["methods"]]
    totals = (
        f"{counted(size['series'], 'series')} on {counted(len(size['models']), 'model')} × {size['repeats']:,} repeats"
    )
    lines = aligned([("method", "settings", "to try"), *rows])
    return "\n".join([*lines, "", f"{totals} = {size['experiments']:,} experiments, at most {size['runs']:,} runs."])
