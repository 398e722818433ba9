"""A run's answer, and the way to all that is said beside it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.engine.space.space import Space
from twinopt.report.constraints import is_on_outputs, used_outputs
from twinopt.report.names import Name, Names
from twinopt.report.summary import answer, comparisons
from twinopt.report.summary.comparisons import Alternative, Comparison, Finalist
from twinopt.report.summary.effort import CUT_SHORT, Effort
from twinopt.report.summary.feasibility import Constraints, feasibility, readings, standing
from twinopt.report.summary.findings import Finding, failed_in, objective_label, study_subject
from twinopt.report.summary.fit import FitSummary
from twinopt.report.summary.front import FrontSummary
from twinopt.report.summary.outputs import OutputRow, output_rows
from twinopt.report.summary.recommendation import Recommendation, against_start, is_let_down, recommend
from twinopt.report.summary.scenarios import ScenarioRow, caution_on, scenario_row
from twinopt.report.summary.settings import SettingRow, setting_rows
from twinopt.report.summary.uncertain import UncertainSummary
from twinopt.report.values import ValueWithInterval, gain_of, objective_of, objectives_of, other_start
from twinopt.report.variables import (
    differences,
    is_rounded,
    on_bounds,
    space_of,
)
from twinopt.report.wording import better, capitalised, counted, direction, literal

# The keys that the folders of earlier releases may lack.
LATER_KEYS: dict[str, Any] = {"checked": 0, "output_intervals": {}, "scenarios": {}, "front": []}
LATER_KEYS |= {"neighbours": [], "near_misses": [], "fidelity": None}
LATER_KEYS |= dict.fromkeys(("repeatable", "runs_needed", "shortfall", "best_fails", "objectives", "fit"))
LATER_STUDY_KEYS: dict[str, Any] = {"title": None, "parameters": {}, "robust": None, "aims": [], "risks": []}
LATER_STUDY_KEYS |= {"default_parameters": {}}

ACROSS = {"mean": " as a mean over the scenarios", "worst": " in the worst scenario"}
# An event that comes less than once in so many runs is always too rare to be sure of.
RAREST = 20
MOST_SPELT_OUT = 8


class RunSummary:
    """`result` is what result.json holds. Each part is worked out when it is asked for, so printing stays cheap."""

    def __init__(self, result: Mapping[str, Any]) -> None:
        self.study = study = LATER_STUDY_KEYS | result["study"]
        self.result = result = {**LATER_KEYS, **result, "study": study}
        if not result["confirmed"] and not study["deterministic"]:
            # Earlier releases called a constraint met on the runs that had picked the design.
            result["constraints"] = [{"verdict": "undecided"} | each for each in result["constraints"]]
        self.found: bool = result["best"] is not None
        self.notes: list[str] = result["notes"]
        self.subject = study_subject(study["title"], study["model"])
        self.names = Names(study, result["outputs"])
        self.goal = objective_label(study, result["outputs"])
        self.direction = direction(study["maximise"])
        aims = [(direction(aim["maximise"]), aim["text"]) for aim in study["aims"]]
        self.aims = aims or [(self.direction, self.goal)]
        self.across = ACROSS.get(study["robust"], "")
        self.tone = feasibility(result)
        self.value = self._with_unit(objective_of(result), self.names.objective)
        self.shortfall = comparisons.shortfall(result["shortfall"])
        self.has_other_outputs = list(result["outputs"]) not in ([], [self.goal])
        self.effort = Effort(result)
        self.front = FrontSummary(result, self.names) if result["front"] else None
        self.fit = FitSummary(result["fit"]) if result["fit"] else None

    @cached_property
    def space(self) -> Space:
        return space_of(self.result)

    @cached_property
    def limits(self) -> Constraints:
        return Constraints(self.study, self.space, self.names)

    @cached_property
    def uncertain(self) -> UncertainSummary | None:
        if not self.found or not self.study.get("uncertain"):
            return None
        return UncertainSummary(self.result, self.names, used_outputs(self.study, self.space))

    def design(self, point: Mapping[str, Any]) -> str:
        """Its settings or, if they are many, those in which it differs from the chosen design."""
        if self.space.n <= MOST_SPELT_OUT or not self.found:
            return differences(self.space, point, {}, self.names)
        changes = differences(self.space, point, self.result["best"], self.names)
        return f"As chosen, but {changes}" if changes else "The chosen settings"

    @cached_property
    def recommendation(self) -> Recommendation:
        return recommend(self.result, self.limits, lambda: self._action)

    @cached_property
    def lead(self) -> str:
        """What the chosen settings do, for under the headline."""
        if not self.found or (self.fit and not self.result["constraints"]):
            return ""
        said = answer.effects(self.result, self.space, self.names, self.limits, self.across)
        if self.headline.lower().endswith(self._action.lower()) or not said or self._action.startswith("use the"):
            return said
        if self.result["start"] and not other_start(self.result):
            return said.replace("That", "It", 1)
        return f"The search's {'nearest' if self.tone == 'bad' else 'best'} choice is to {self._action}. {said}"

    @property
    def headline(self) -> str:
        fails = self.result["best_fails"]
        return f"The best settings found {failed_in(fails)}" if fails else self.recommendation.headline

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
        said = [self.failing.detail, self.recommendation.caution, self._imprecision()]
        said += self.fit.cautions if self.fit else []
        said += [self._rival(), "" if self.study["robust"] else caution_on(self.scenarios)]
        if result["stopped"] in CUT_SHORT:
            said.append("The search did not run to its end, so better settings may exist.")
        if not result["confirmed"] and not self.study["deterministic"]:
            said.append(
                "These figures were not confirmed on fresh seeds. The best of a search is partly luck: expect less."
            )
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
            replace(
                self._card(self.names.objective, self.value), heading="Value", line=f"{self.value.in_full}, {basis}"
            ),
            *([self._against_start()] if self.result["start"] else []),
            *(self.fit.findings if self.fit else []),
        ]

    @property
    def gain(self) -> ValueWithInterval | None:
        """The gain over the start point, if that is a fair thing to state."""
        start = self.result["start"]
        fair = start and start["feasible"] and not is_let_down(self.result)
        return self._with_unit(gain_of(start), self.names.objective) if fair else None

    @property
    def constraints(self) -> list[Finding]:
        """Those on outputs."""
        return [state.finding for state in self.limits.of(self.result)]

    @property
    def all_constraints(self) -> list[Finding]:
        texts = [text for text in self.study["constraints"] if not is_on_outputs(text, self.space)]
        built_in = [Finding(text, "Met", "By all the settings tried", "good") for text in texts]
        return self.constraints + built_in if self.found else []

    def basis(self, name: str | None = None) -> str:
        """What the value rests on, or that of the objective with this name among several."""
        result, runs = self.result, self.result["confirmed"]
        bounds = result["intervals"][name] if name else result["interval"]
        if not runs and not self.study["deterministic"]:
            return "from the search, and not confirmed"
        if not runs:
            return "from one run, which did not repeat" if result["repeatable"] is False else "exact"
        seeds = counted(runs, "fresh seed")
        if self._is_risk(name):
            needed = self.study["runs_for_interval"]
            return f"from {seeds}" + f"; an interval takes {needed:,}" * (not bounds and runs < needed)
        if bounds and bounds[0] == bounds[1]:
            return "exact, since it follows from the settings"
        return f"the same on all {seeds}" if bounds is None and runs > 1 else f"from {seeds}"

    @property
    def blind_spot(self) -> Finding:
        """No interval allows for an event that no run has met, so say how common one could be and still go unseen."""
        runs, noisy = (
            self.result["confirmed"],
            self.value.ends or any(s.value.ends for s in self.limits.of(self.result)),
        )
        if not runs or not noisy or (once := round(1 / (1 - 0.05 ** (1 / runs)))) >= RAREST:
            return Finding()
        line = f"These {runs} runs could have missed a rare event, such as a breakdown that strikes in 1 run of {once}"
        return Finding(detail=f"{line} or fewer.", heading="Rare events", line=f"{line} or fewer.")

    @property
    def confirmation(self) -> str:
        """What the figures rest on."""
        if not (runs := self.result["confirmed"]):
            return ""
        retested = f"The chosen settings were retested on {counted(runs, 'fresh seed')}"
        intervals = "In 19 studies of 20, a 95% interval holds the value that endless runs would give."
        return f"{retested}: random numbers that played no part in choosing them. {intervals}"

    @property
    def reservations(self) -> list[Finding]:
        """For the end of the terminal's text: what the runs have not ruled out, and the cure for a broken limit."""
        close, rival = comparisons.close_finalists(self.result), Finding(heading="Take care", line=self._rival())
        others = Finding(heading="Other finalists", line=self.shortfall * bool(self.result["shortfall"] or not close))
        cure = Finding(heading="What to do", line=self.recommendation.caution * (self.tone == "bad"))
        return [rival, *close, others, self.blind_spot, cure]

    @cached_property
    def settings(self) -> list[SettingRow]:
        return setting_rows(self.result, self.space, self.names) if self.found else []

    @cached_property
    def unrounded(self) -> str:
        """The settings as a study file has them, if any of `settings` is rounded or summed up."""
        best = (
            self.result["best"]
            if self.found and (self.space.profiles or is_rounded(self.space, self.result["best"]))
            else {}
        )
        return "\n".join(f"{name} = {literal(value)}" for name, value in best.items())

    @cached_property
    def on_bounds(self) -> list[tuple[str, str]]:
        found = on_bounds(self.space, self.result["best"]) if self.found else []
        return [(self.names.variable(name).title, f"at the {side} bound, {bound}") for name, side, bound in found]

    @cached_property
    def outputs(self) -> list[OutputRow]:
        return output_rows(self.result, self.space, self.names)

    @cached_property
    def scenarios(self) -> list[ScenarioRow]:
        return [scenario_row(name, each, self.study, self.limits) for name, each in self.result["scenarios"].items()]

    @cached_property
    def what_ifs(self) -> list[ScenarioRow]:
        """The scenarios, after the study's own case if the search knew only that."""
        if not self.scenarios or self.study["robust"]:
            return self.scenarios
        own = self.result | {"parameters": {}, "failed": 0}
        return [scenario_row("As studied", own, self.study, self.limits), *self.scenarios]

    @cached_property
    def finalists(self) -> list[Finalist]:
        return comparisons.finalists(self.result, self.space, self.names)

    @cached_property
    def neighbours(self) -> list[Alternative]:
        return comparisons.alternatives(self.result, "neighbours", self.space, self.names, self.limits)

    @cached_property
    def near_misses(self) -> list[Alternative]:
        """The start point has a place of its own."""
        start = other_start(self.result).get("point")
        result = self.result | {"near_misses": [each for each in self.result["near_misses"] if each["point"] != start]}
        return comparisons.alternatives(result, "near_misses", self.space, self.names, self.limits)

    @property
    def parameters(self) -> list[tuple[str, str, bool]]:
        """The model's, each with its value and whether that is the model's own default."""
        given, defaults = self.study["parameters"], self.study["default_parameters"]
        return [(name, literal(value), name not in given) for name, value in (given | defaults).items()]

    def missing_runs(self, recorded: int) -> str:
        """`recorded` counts the rows of history.csv."""
        if recorded == (runs := self.result["runs"]):
            return ""
        holds = f"history.csv holds {counted(recorded, 'run')} where the result counts {runs:,}"
        return f"{holds}. The charts show those in the file."

    @cached_property
    def _action(self) -> str:
        return answer.action(self.result, self.space, self.names)

    def _with_unit(self, value: ValueWithInterval, name: Name) -> ValueWithInterval:
        return replace(value, unit=name.unit, estimated=not self.study["deterministic"])

    def _is_risk(self, name: str | None = None) -> bool:
        """Whether the objective, which goes by its name among several, has a risk in it."""
        texts, name = {each["name"]: each["text"] for each in self.study["aims"]}, name or self.study["objective"]
        return texts.get(name, name) in self.study["risks"]

    def _rival(self) -> str:
        """That another design, on all its runs, does better than the chosen one."""
        rivals = (each for each in (*self.near_misses, *self.neighbours) if each.verdict == Comparison.BETTER.of_step)
        if not (rival := next((each for each in rivals if not each.remarks), None)):
            return ""
        change = f"changes {self.names.objective.subject} by {self.names.objective.amount(rival.change.figure)}"
        return (
            f"Another design looks better: {shorten(rival.step, 120)} {change}. Check it with twinopt evaluate --fresh."
        )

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

    def _card(self, name: Name, value: ValueWithInterval, aim: Mapping[str, Any] | None = None) -> Finding:
        """`aim` is one of several objectives."""
        title = f"{shorten(name.title, 60)}{self.across} ({better((aim or self.study)['maximise'])})"
        basis = self.basis(aim["name"] if aim else None)
        detail = f"{value.span}, {basis}" if value.span else capitalised(basis)
        return Finding(title, value.amount, detail + ": the model has no noise" * (basis == "exact"))

    def _several_values(self) -> list[Finding]:
        found, start, runs, begun = [], self.result["start"], self.result["confirmed"], []
        for aim in self.study["aims"]:
            key, name, heading = aim["name"], self.names.aim(aim["name"]), f"{direction(aim['maximise']).capitalize()}d"
            card = self._card(name, value := self._with_unit(objectives_of(self.result)[key], name), aim)
            if start:
                begun.append(f"{key} {(old := self._with_unit(objectives_of(start)[key], name)).in_full}")
                card = replace(card, detail=f"{card.detail}. The start point gave {old.amount}")
            found.append(replace(card, heading=heading, line=f"{key}: {value.in_full}"))
        found.append(Finding(heading="Values", line=f"from {counted(runs, 'fresh seed')}" if runs else self.basis()))
        if start:
            line = "; ".join(filter(None, [", ".join(begun), readings(self.limits.unmet(start))]))
            found.append(Finding(heading="Start point", line=line))
        return found

    def _against_start(self) -> Finding:
        start, title, name = self.result["start"], "Gain over the start point", self.names.objective
        value = self._with_unit(objective_of(start), name)
        if not other_start(self.result):
            return Finding(heading="Start point", line="is itself the answer")
        if gain := self.gain:
            sure, few = against_start(self.result) is Comparison.BETTER, self._is_risk() and not gain.interval
            figure = gain.amount + f" ({self._share()})" * bool(sure and self._share())
            paired = (
                f"{gain.span}, with both on the same {counted(start['runs'], 'seed')}"
                if start.get("runs")
                else gain.span
            )
            detail = paired if gain.span else f"The start point gave {value.amount}"
            line = f"{gain.in_full} over the start point" + "; its runs are too few for an interval" * few
            return Finding(title, figure, detail, "good" if sure and self.tone == "good" else "", "Gain", line)
        said = ". ".join(
            filter(None, [readings(self.limits.unmet(start)), f"It puts {shorten(name.subject, 60)} at {value.amount}"])
        )
        state = standing(start)
        return Finding("The start point", state, capitalised(said), "", "Start point", f"{state.lower()}: {said}")

    def _share(self) -> str:
        """The gain as a percentage, which means something only if the objective keeps clear of 0."""
        start = self.result["start"]
        if not all(value > 0 for value in (start["objective"], self.result["objective"], *(start["interval"] or ()))):
            return ""
        share = start["gain"] / start["objective"]
        return f"{share:.{0 if 0.1 <= abs(share) < 0.99 or share > 1 else 1}%}" if 0.001 <= abs(share) < 10 else ""
