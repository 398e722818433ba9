"""A sweep's experiments one by one, for analysis in Python."""

from collections.abc import Iterable, Iterator
from typing import Any

from twinopt.engine.experiment.summary import checkpoints
from twinopt.report.wording import literal
from twinopt.sweeps.series import FinishedSeries

# The experiments of a larger sweep would not fit in memory.
MOST_KEPT = 200_000

# A series, the label of its model, and the search seed of its first repeat.
Source = tuple[FinishedSeries, str, int]


def experiment_rows(sources: Iterable[Source]) -> Iterator[dict[str, Any]]:
    for series, model, seed in sources:
        for repeat, summary in sorted(series.summaries.items()):
            figures = {name: getattr(summary, name) for name in ("found_at", "runs", "failed", "stopped", "best")}
            yield _named(series, model, seed + repeat, {"objective": summary.value, **figures})


def curve_rows(sources: Iterable[Source]) -> Iterator[dict[str, Any]]:
    for series, model, seed in sources:
        for repeat, summary in sorted(series.summaries.items()):
            for runs, value in zip(checkpoints(series.curve_budget), summary.curve, strict=True):
                if runs <= series.budget:
                    yield _named(series, model, seed + repeat, {"runs": runs, "best_so_far": value})


def _named(series: FinishedSeries, model: str, seed: int, figures: dict[str, Any]) -> dict[str, Any]:
    row = {"series": series.number + 1, "model": model, "method": series.method, "seed": seed, "budget": series.budget}
    taken = {*row, *figures} - {"budget"}
    for name, value in series.settings.items():
        row[f"settings:{name}" if name in taken else name] = literal(value) if isinstance(value, dict | list) else value
    return row | figures
