"""What the report says while a study is under way."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from twinopt.engine.space.space import Space
from twinopt.report.charts.base import BLUE, chart, line, titled
from twinopt.report.summary import Card
from twinopt.report.variables import values_in_words
from twinopt.report.wording import counted, duration, number

RELOAD_SECONDS = 15
# The page warns its reader when it is older than this.
SILENT_SECONDS = 300
MOST_SETTINGS = 100


def summarise(
    progress: Mapping[str, Any], trail: Sequence[tuple[int, float]], space: Space, running: bool
) -> dict[str, Any]:
    """`progress` has the fields of a `Progress`, and `trail` the best value after various numbers of runs."""
    many, best, left = progress["experiments"] > 1, progress["best"], progress["remaining"]
    done, total = (progress["finished"], progress["experiments"]) if many else (progress["runs"], progress["budget"])
    counts = (
        f"{progress['simulated']:,} simulated, {progress['cache_hits']:,} from the cache, {progress['failed']:,} failed"
    )
    pace = (
        f"about {duration(max(1, left))} left, on {counted(progress['workers'], 'worker')}" if running and left else ""
    )
    cards = [
        Card("Experiments" if many else "Runs", f"{done:,} of {total:,}", counts),
        Card("Time so far", duration(progress["seconds"]), pace),
    ]
    if progress["objective"] is not None:
        cards.insert(0, Card("Best value so far", number(float(f"{progress['objective']:.4g}")), "Not yet confirmed"))
    curve = None
    if len(trail) > 1:
        steps = line([runs for runs, _ in trail], [value for _, value in trail], BLUE, shape="hv")
        curve = chart([steps], 300, titled("Runs") | {"showgrid": False, "tickformat": ",d"}, {})
    variables = list(space.variables.values())[:MOST_SETTINGS] if best else []
    return {
        "headline": "The study is under way" if running else "The study stopped before it had a result",
        "cautions": [],
        "running": running,
        "reload": RELOAD_SECONDS,
        "clock": time.strftime("%H:%M:%S on %d %B %Y"),
        "overdue": int(1000 * (time.time() + SILENT_SECONDS)),
        "share": min(1, done / max(1, total)),
        "cards": cards,
        "settings": [row for each in variables for row in values_in_words(each, best).items()][:MOST_SETTINGS],
        "curve": curve,
    }
