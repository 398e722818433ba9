"""A sweep in words, for the terminal."""

from collections.abc import Mapping
from typing import Any

from twinopt.report.wording import MOST_SHOWN, STOPS, aligned, assignments, counted, duration, number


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
