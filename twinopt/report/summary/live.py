"""What can be said while a study is under way."""

from collections.abc import Mapping
from typing import Any

from twinopt.engine.space.space import Space
from twinopt.report.summary.effort import Effort
from twinopt.report.summary.findings import Finding, study_subject
from twinopt.report.variables import values_in_words
from twinopt.report.wording import counted, duration, number

MOST_SETTINGS = 100


class LiveSummary:
    """`progress` has the fields of a `Progress`. `share` is the part of the study that is done."""

    def __init__(self, progress: Mapping[str, Any], title: str | None, model: str, space: Space, running: bool) -> None:
        many, best, left = progress["experiments"] > 1, progress["best"], progress["remaining"]
        done, total = (progress[key] for key in (("finished", "experiments") if many else ("runs", "budget")))
        self.running, self.share = running, min(1, done / max(1, total))
        self.subject = study_subject(title, model)
        self.headline = "The study is under way" if running else "The study stopped before it had a result"
        self.cautions: list[str] = []
        self.notes: list[str] = list(progress["notes"])
        workers = counted(progress["workers"], "worker")
        pace = f"about {duration(max(1, left))} left, on {workers}" if running and left else ""
        self.findings = [
            Finding("Experiments" if many else "Runs", f"{done:,} of {total:,}", Effort(progress).sources()),
            Finding("Time so far", duration(progress["seconds"]), pace),
        ]
        if progress["objective"] is not None:
            value = number(float(f"{progress['objective']:.4g}"))
            self.findings.insert(0, Finding("Best value so far", value, "Not yet confirmed"))
        variables = list(space.variables.values())[:MOST_SETTINGS] if best else []
        self.settings = [row for each in variables for row in values_in_words(each, best).items()][:MOST_SETTINGS]
