"""A run's answer, and the way to all that is said beside it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.engine.expression import Expression
from twinopt.engine.space.space import Space
from twinopt.report.summary import comparisons
from twinopt.report.summary.comparisons import Comparison, Finalist, Neighbour, compare
from twinopt.report.summary.effort import CUT_SHORT, Effort
from twinopt.report.summary.feasibility import breach, constraint_finding, feasibility, narrow_caution, unmet
from twinopt.report.summary.findings import Finding, failed_in, objective_label, study_subject
from twinopt.report.summary.fit import FitSummary
from twinopt.report.summary.front import FrontSummary
from twinopt.report.summary.outputs import OutputRow, output_rows
from twinopt.report.summary.scenarios import ScenarioRow, scenario_row
from twinopt.report.values import ValueWithInterval, each_in_full, gain_of, objective_of, objectives_of, other_start
from twinopt.report.variables import allowed, is_rounded, on_bounds, space_of, values_in_words
from twinopt.report.wording import better, counted, direction, literal, number

# The keys that the folders of earlier releases may lack.
LATER_KEYS: dict[str, Any] = {"checked": 0, "output_intervals": {}, "scenarios": {}, "neighbours": [], "front": []}
LATER_KEYS |= dict.fromkeys(("repeatable", "runs_needed", "shortfall", "best_fails", "objectives", "fit"))
LATER_STUDY_KEYS: dict[str, Any] = {"title": None, "parameters": {}, "robust": None, "aims": [], "risks": []}

ACROSS = {"mean": ", as a mean over the scenarios", "worst": ", in the worst scenario"}
# An event that comes less than once in so many runs is always too rare to be sure of.
RAREST = 20


@dataclass(frozen=True)
class Verdict:
    """`headline` tops the page and the workbook. `caption` stands over the settings in the terminal."""

    headline: str
    caption: str
    caution: str = ""


@dataclass(frozen=True)
class SettingRow:
    name: str
    value: str
    start: str | None
    allowed: str


class RunSummary:
    """`result` is what result.json holds. Each part is worked out when it is asked for, so printing stays cheap."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        self.study = study = LATER_STUDY_KEYS | result["study"]
        self.result = result = {**LATER_KEYS, **result, "study": study}
        self.found: bool = result["best"] is not None
        self.notes: list[str] = result["notes"]
        self.subject = study_subject(study["title"], study["model"])
        self.goal = objective_label(study, result["outputs"])
        self.direction = direction(study["maximise"])
        aims = [(direction(aim["maximise"]), aim["name"]) for aim in study["aims"]]
        self.aims = aims or [(self.direction, self.goal)]
        self.across = ACROSS.get(study["robust"], "")
        self.value = objective_of(result)
        self.shortfall = comparisons.shortfall(result["shortfall"])
        self.has_other_outputs = list(result["outputs"]) not in ([], [self.goal])
        self.effort = Effort(result)
        self.front = FrontSummary(result) if result["front"] else None
        self.fit = FitSummary(result["fit"]) if result["fit"] else None

    @cached_property
    def space(self) -> Space:
        return space_of(self.result)

    @cached_property
    def verdict(self) -> Verdict:
        result = self.result
        if not self.found:
            nothing = "No settings can be recommended" if result["runs"] > result["failed"] else "No run gave a result"
            return Verdict(nothing, f"{nothing}.")
        if self._is_let_down:
            let_down = "The start point meets the constraints, and the settings that the search chose do not"
            cure = "Keep to the start point, and raise the budget or simulation.replications to look further."
            return Verdict(let_down, let_down, cure)
        if (tone := feasibility(result["constraints"])) == "bad":
            cure = "The settings below came nearest. Relax a constraint, widen a range or raise the budget."
            return Verdict("No feasible settings were found", "Nothing feasible was found. The nearest settings", cure)
        caption = ("The compromise" if self.front else "Best settings") + " so far" * (result["stopped"] in CUT_SHORT)
        if not result["feasible"]:
            doubt = "The best settings found may break a constraint"
            return Verdict(doubt, f"{caption}, which may not be feasible", narrow_caution(result))
        return Verdict(self._achievement(), caption, narrow_caution(result) if tone == "doubt" else "")

    @property
    def headline(self) -> str:
        fails = self.result["best_fails"]
        return f"The best settings found {failed_in(fails)}" if fails else self.verdict.headline

    @property
    def failing(self) -> Finding:
        """That the chosen settings failed in some of their runs, if they did."""
        if not (fails := self.result["best_fails"]):
            return Finding()
        rate = f"{fails['rate']:.0%}" if fails["rate"] >= 0.01 else f"{fails['rate']:.1%}"
        if bounds := fails["interval"]:
            rate += f"; 95% interval {bounds[0]:.0%} to {bounds[1]:.0%}"
        reason = shorten(fails["reason"], 120)
        said = f"these settings {failed_in(fails)} ({rate}): {reason}. Their figures count only the other runs."
        return Finding(detail=f"Take care: {said}", line=f"Warning: {said}")

    @property
    def cautions(self) -> list[str]:
        result = self.result
        said = [self.failing.detail, self.verdict.caution, self._imprecision()]
        said += [] if self.study["robust"] else [row.caution for row in self.scenarios]
        said += self.fit.cautions if self.fit else []
        if result["stopped"] in CUT_SHORT:
            said.append("The search did not run to its end, so better settings may exist.")
        if not result["confirmed"] and not self.study["deterministic"]:
            said.append("The value was not confirmed on fresh seeds. Noise flatters the best of a search: expect less.")
        return list(filter(None, said)) if self.found else []

    @property
    def findings(self) -> list[Finding]:
        """The value of the chosen settings, and how they compare with the start point."""
        if not self.found:
            return []
        if self.result["objectives"]:
            return self._several_values()
        basis = self.basis()
        return [
            Finding(heading=f"{self.direction.capitalize()}d", line=self.goal + self.across),
            replace(self._card(self.goal, self.value), heading="Value", line=f"{self.value.in_full}, {basis}"),
            *([self._against_start()] if self.result["start"] else []),
            *(self.fit.findings if self.fit else []),
        ]

    @property
    def gain(self) -> ValueWithInterval | None:
        """The gain over the start point, if that is a fair thing to state."""
        start = self.result["start"]
        return gain_of(start) if start and start["feasible"] and not self._is_let_down else None

    @property
    def constraints(self) -> list[Finding]:
        """Those on outputs."""
        return [constraint_finding(each, self.result["confirmed"]) for each in self.result["constraints"]]

    @property
    def all_constraints(self) -> list[Finding]:
        texts = [text for text in self.study["constraints"] if not Expression(text, self.space.shapes).outputs]
        built_in = [Finding(text, "Met", "by all the settings tried", "good") for text in texts]
        return self.constraints + built_in if self.found else []

    def basis(self, name: str | None = None) -> str:
        """What the value rests on, or that of the objective with this name among several."""
        result, runs = self.result, self.result["confirmed"]
        bounds = result["intervals"][name] if name else result["interval"]
        if not runs and not self.study["deterministic"]:
            return "as seen in the search, where noise flatters the best"
        if not runs:
            return "from one run, which did not repeat" if result["repeatable"] is False else "exact"
        seeds = counted(runs, "fresh seed")
        if self._is_risk(name):
            needed = self.study["runs_for_interval"]
            return f"from {seeds}" + f"; an interval takes {needed:,}" * (not bounds and runs < needed)
        if bounds and bounds[0] == bounds[1]:
            return f"exact for these settings, which ran on {seeds}"
        return f"the same on all {seeds}" if bounds is None and runs > 1 else f"from {seeds}"

    @property
    def blind_spot(self) -> Finding:
        """No interval allows for an event that no run has met, so say how common one could be and still go unseen."""
        runs = self.result["confirmed"]
        if not self.value.ends or (once := round(1 / (1 - 0.05 ** (1 / runs)))) >= RAREST:
            return Finding()
        line = f"{runs} runs can miss one that comes less than once in {once}; the interval does not allow for that"
        return Finding(heading="Rare events", line=line)

    @property
    def reservations(self) -> list[Finding]:
        """What the runs have not ruled out, for the end of the terminal's text."""
        others = Finding(heading="Other finalists", line=self.shortfall)
        return [*comparisons.close_finalists(self.result), others, self.blind_spot]

    @cached_property
    def settings(self) -> list[SettingRow]:
        rows, start = [], self.result["start"]
        for variable in self.space.variables.values() if self.found else ():
            begun = values_in_words(variable, start["point"]) if start else {}
            for place, (name, value) in enumerate(values_in_words(variable, self.result["best"]).items()):
                rows.append(SettingRow(name, value, begun.get(name), allowed(variable, place)))
        return rows

    @cached_property
    def unrounded(self) -> str:
        """The settings as a study file has them, if any of `settings` is rounded."""
        best = self.result["best"] if self.found and is_rounded(self.space, self.result["best"]) else {}
        return "\n".join(f"{name} = {literal(value)}" for name, value in best.items())

    @cached_property
    def on_bounds(self) -> list[tuple[str, str]]:
        found = on_bounds(self.space, self.result["best"]) if self.found else []
        return [(names, f"at the {side} bound, {bound}") for names, side, bound in found]

    @cached_property
    def outputs(self) -> list[OutputRow]:
        return output_rows(self.result, self.space)

    @cached_property
    def scenarios(self) -> list[ScenarioRow]:
        return [scenario_row(name, each, self.study) for name, each in self.result["scenarios"].items()]

    @cached_property
    def what_ifs(self) -> list[ScenarioRow]:
        """The scenarios, after the study's own case if the search knew only that."""
        if not self.scenarios or self.study["robust"]:
            return self.scenarios
        return [scenario_row("As studied", self.result | {"parameters": {}, "failed": 0}, self.study), *self.scenarios]

    @cached_property
    def finalists(self) -> list[Finalist]:
        return comparisons.finalists(self.result, self.space)

    @cached_property
    def neighbours(self) -> list[Neighbour]:
        return [comparisons.neighbour(each, self.result, self.space) for each in self.result["neighbours"]]

    def missing_runs(self, recorded: int) -> str:
        """`recorded` counts the rows of history.csv."""
        if recorded == (runs := self.result["runs"]):
            return ""
        holds = f"history.csv holds {counted(recorded, 'run')} where the result counts {runs:,}"
        return f"{holds}. The charts show those in the file."

    @property
    def _is_let_down(self) -> bool:
        """Whether the start point is feasible, and the chosen point clearly is not."""
        start = self.result["start"]
        return bool(start and start["feasible"] and feasibility(self.result["constraints"]) == "bad")

    def _is_risk(self, name: str | None = None) -> bool:
        """Whether the objective, which goes by its name among several, has a risk in it."""
        texts, name = {each["name"]: each["text"] for each in self.study["aims"]}, name or self.study["objective"]
        return texts.get(name, name) in self.study["risks"]

    def _achievement(self) -> str:
        """The headline for settings that meet the constraints."""
        result, start = self.result, self.result["start"]
        if result["stopped"] in CUT_SHORT:
            return "The best settings so far"
        if self.front:
            return f"A compromise, from a front of {self.front.size}"
        if not start:
            return "The best settings found"
        if not other_start(result):
            return "Nothing better than the start point was found"
        if not start["feasible"]:
            return "The best settings meet the constraints, which the start point does not"
        if self._surely_gains():
            return f"The best settings beat the start point by {self._share() or gain_of(start).figure}"
        return "The best settings are not clearly better than the start point"

    def _imprecision(self) -> str:
        runs, needed = self.result["confirmed"], self.result["runs_needed"]
        if self.value.interval:
            missed = "The precision that was asked for is not reached"
            return f"{missed}. That takes about {needed:,} fresh seeds." if needed else ""
        if runs and self._is_risk():
            more = f" {needed:,} would give one." if needed else ""
            return f"The value has no interval from {counted(runs, 'fresh seed')}.{more}"
        more = f" It takes {needed:,} to meet one that comes once in 20 runs." if needed else ""
        return f"Equal values cannot rule out a rare event, so the value has no interval.{more}" if runs > 1 else ""

    def _card(self, label: str, value: ValueWithInterval, aim: Mapping[str, Any] | None = None) -> Finding:
        """`aim` is one of several objectives."""
        title = f"{label if len(label) <= 30 else 'Objective'} ({better((aim or self.study)['maximise'])})"
        basis = self.basis(aim["name"] if aim else None)
        detail = f"{value.span}, {basis}" if value.span else basis.capitalize()
        return Finding(title, value.figure, detail + ": the model has no noise" * (basis == "exact"))

    def _several_values(self) -> list[Finding]:
        found, start, runs = [], self.result["start"], self.result["confirmed"]
        for aim in self.study["aims"]:
            name, heading = aim["name"], f"{direction(aim['maximise']).capitalize()}d"
            card = self._card(name, value := objectives_of(self.result)[name], aim)
            gave = f". The start point gave {objectives_of(start)[name].figure}" if start else ""
            found.append(replace(card, detail=card.detail + gave, heading=heading, line=f"{name}: {value.in_full}"))
        found.append(Finding(heading="Values", line=f"from {counted(runs, 'fresh seed')}" if runs else self.basis()))
        if start:
            breaks = "" if start["feasible"] else f"; {breach(unmet(start), amounts=True)}"
            found.append(Finding(heading="Start point", line=", ".join(each_in_full(objectives_of(start))) + breaks))
        return found

    def _against_start(self) -> Finding:
        start, title = self.result["start"], "Gain over the start point"
        value = objective_of(start)
        if gain := self.gain:
            share, few = self._share(), self._is_risk() and not gain.interval
            found = Finding(
                title,
                gain.figure + f" ({share})" * bool(share),
                f"{gain.span}, with both on the same seeds"
                if gain.span
                else f"The start point gave {number(value.value)}",
                "good" if self._surely_gains() and self.result["feasible"] else "",
                "Gain",
                f"{gain.in_full} over the start point" + "; its runs are too few for an interval" * few,
            )
        elif start["feasible"]:
            detail, line = f"Its objective is {value.figure}", f"is feasible; its value is {value.in_full}"
            found = Finding("The start point", "Feasible", detail, "", "Start point", line)
        else:
            breaks, unfair = breach(unmet(start), amounts=True), ", but it is no fair yardstick"
            detail = f"It {shorten(breaks, 200)}. Its objective is {value.figure}" + unfair * self.result["feasible"]
            line = f"{breaks}; its value is {value.figure}"
            found = Finding("The start point", "Breaks a constraint", detail, "", "Start point", line)
        if other_start(self.result):
            return found
        return replace(found, title=title, figure="None", detail="The start point is itself the answer", tone="")

    def _surely_gains(self) -> bool:
        start = self.result["start"]
        # Without an interval, the gain was the same in every run.
        steady = self.study["deterministic"] or (start.get("runs", 0) > 1 and not self._is_risk())
        return compare(gain_of(start), steady) is Comparison.BETTER

    def _share(self) -> str:
        """The gain as a percentage, which means something only if the objective keeps clear of 0."""
        start = self.result["start"]
        if not all(value > 0 for value in (start["objective"], self.result["objective"], *(start["interval"] or ()))):
            return ""
        share = start["gain"] / start["objective"]
        return f"{share:.{0 if 0.1 <= abs(share) < 0.99 or share > 1 else 1}%}" if 0.001 <= abs(share) < 10 else ""
