"""What a study cost in runs and time, what was saved, and why it stopped."""

from collections.abc import Mapping
from typing import Any

from twinopt.report.summary.findings import Finding
from twinopt.report.wording import capitalised, counted, duration, number, out_of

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
CUT_SHORT = ("interrupted", "callback", "unfinished")


class Effort:
    """`counts` is a result of any kind, or the progress of a study."""

    def __init__(self, counts: Mapping[str, Any]) -> None:
        self._counts = counts

    @property
    def total(self) -> str:
        return f"{counted(self._counts['runs'], 'run')} in {duration(self._counts['seconds'])}"

    def sources(self, tiers: bool = False) -> str:
        """Where the runs came from, and with `tiers` from which part of the cache."""
        counts = self._counts
        hits = ", ".join(f"{tier} {count:,}" for tier, count in counts["hits"].items() if count) if tiers else ""
        cached = f"{counts['cache_hits']:,} from the cache" + f" ({hits})" * bool(hits)
        return f"{counts['simulated']:,} simulated, {cached}, {counts['failed']:,} failed"

    @property
    def tally(self) -> str:
        """Of a run."""
        checked, filtered = self._counts["checked"], self._counts["filtered"]
        more = f"; {checked:,} checked" * bool(checked) + f"; the filter saved {filtered:,}" * bool(filtered)
        return f"{self.total} ({self.sources()}{more})."

    @property
    def reason(self) -> str:
        """It is empty for a sweep that ran to its end, and for an evaluation."""
        return STOPS.get(self._counts.get("stopped", ""), "")

    @property
    def stop(self) -> str:
        return self.reason and f"Stopped because {self.reason}."

    @property
    def account(self) -> str:
        why = self.reason or self._counts["stopped"]
        return f"The study made {counted(self._counts['runs'], 'run')} and stopped because {why}."

    @property
    def failed(self) -> str:
        counts = self._counts
        more = sum(each["runs"] for each in counts["failures"]) < counts["failed"]
        return f"{out_of(counts['failed'], counts['runs'], 'run')} failed{'; these are the commonest reasons' * more}."

    @property
    def failures(self) -> list[tuple[str, str]]:
        """How often, and why."""
        return [(f"Failed {each['runs']:,} ×", each["reason"]) for each in self._counts.get("failures", ())]

    @property
    def of_run(self) -> list[Finding]:
        """Times are estimates from the model's mean time for a run, and are left out where that is not known."""
        runs, simulated, seconds, each, hits, workers, filtered = (
            self._counts[key]
            for key in ("runs", "simulated", "seconds", "run_seconds", "cache_hits", "workers", "filtered")
        )
        pace = f", about {duration(each)} each" if each else ""
        found = [self._taken(f"{out_of(simulated, runs, 'run')} simulated{pace}")]
        found.append(self._cached(each) if hits else Finding("Saved by the cache", "Nothing", "Every run was new"))
        if workers > 1 and each and simulated:
            serial = simulated * each
            saved = f"about {duration(serial - seconds)}" if serial > seconds else "Nothing"
            detail = f"One by one, the runs take about {duration(serial)}"
            found.append(Finding(f"Saved by {workers:,} workers", saved, detail))
        found += [self.short_runs] * bool(self.short_runs.figure)
        if filtered:
            found.append(Finding("Saved by the filter", f"{filtered:,}", "unpromising proposals not simulated"))
        return found

    @property
    def short_runs(self) -> Finding:
        """What the cheaper levels of fidelity saved."""
        if not (fidelity := self._counts.get("fidelity")):
            return Finding()
        *cheaper, real = fidelity["levels"]
        name, title, said = fidelity["parameter"], "Saved by short runs", []
        for level in (level for level in cheaper if level["runs"]):
            runs = f"{counted(level['runs'], 'run')} with {name} = {level['value']}"
            cost = f"cost as much as {number(round(level['runs'] * level['cost'], 1))} full runs"
            said.append(f"{runs} {cost}" + ", and were set aside since they disagreed with those" * (not level["used"]))
        said.append(f"all the figures come from runs with {name} = {real['value']}")
        figure = f"about {counted(round(fidelity['saved']), 'full run')}" if fidelity["saved"] >= 1 else "Nothing"
        line = f"{'; '.join(said)}"
        return Finding(title, figure, capitalised(line), "", "Short runs", line)

    @property
    def of_sweep(self) -> list[Finding]:
        counts, resumed, failed = self._counts, self._counts["resumed"], self._counts["failed"]
        taken = counted(counts["experiments"], "experiment") + f", {resumed:,} of them from before" * bool(resumed)
        asked = f"of {counts['runs']:,} asked for" + f", of which {failed:,} failed" * bool(failed)
        return [self._taken(taken), Finding("Simulated", counted(counts["simulated"], "run"), asked), self._cached()]

    def _taken(self, detail: str) -> Finding:
        return Finding("Time taken", duration(self._counts["seconds"]), detail)

    def _cached(self, each: float | None = None) -> Finding:
        title, hits = "Saved by the cache", self._counts["cache_hits"]
        if not each:
            return Finding(title, counted(hits, "run"), "that had been made before")
        detail = f"of simulation: {counted(hits, 'run')} had been made before"
        return Finding(title, f"about {duration(hits * each)}", detail)
