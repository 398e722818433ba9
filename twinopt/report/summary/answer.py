"""The answer in a sentence or two: what to change, what that costs, and what it gains."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.engine.space.axes import Axis, Choices, Grid
from twinopt.engine.space.space import Space
from twinopt.report.names import Name, Names
from twinopt.report.summary.comparisons import Comparison, compare
from twinopt.report.summary.feasibility import Constraints, ConstraintState
from twinopt.report.values import ValueWithInterval, gain_of, objective_of, objectives_of, other_start
from twinopt.report.variables import rounded, shown, values_in_words
from twinopt.report.wording import counted, joined

MOST_CHANGES, MOST_CONSTRAINTS, LONGEST_ACTION = 4, 2, 110
# A plural of plain words, whose singular is certain.
_PLURAL = re.compile(r"(?:[^\W\d_]+[ -]){0,2}[^\W\d_]{2,}(?:(?<![suia])(?<!ve|oe|ie)(?<![^o]use)s|[^\Waeiou]ies)")
_NO_THINGS = {"max", "min", "maximum", "minimum", "mean", "per", "of", "in", "on", "to", "for", "between", "series"}


def action(result: Mapping[str, Any], space: Space, names: Names) -> str:
    """What to do, as in "add one nurse and one doctor"."""
    best, start = result["best"], other_start(result).get("point")
    changes = [change for name in best for change in _changes(space, names, name, best, start)]
    verbs = dict.fromkeys(verb for verb, _ in changes)
    parts = [f"{verb} {joined([what for own, what in changes if own == verb])}" for verb in verbs]
    said = ", and ".join(parts) if len(parts) == 2 < len(changes) else joined(parts)
    if 0 < len(changes) <= MOST_CHANGES and len(said) <= LONGEST_ACTION and all(what for _, what in changes):
        return said
    if not start or not changes:
        return "use the settings below"
    changed = [names.variable(name).words for name in best if start.get(name) != best[name]]
    few = len(changed) <= 2 and len(joined(changed)) < LONGEST_ACTION / 2
    return f"change {joined(changed) if few else counted(len(changes), 'setting')} as shown below"


def _changes(
    space: Space, names: Names, name: str, best: Mapping[str, Any], start: Mapping[str, Any] | None
) -> Iterator[tuple[str, str]]:
    """A verb and its object for each value that changes. The object is empty if it cannot be put in a few words."""
    variable = space.variables[name]
    if start and start.get(name) == best[name]:
        return
    if variable.arrangement or (variable.count and not variable.labels and not start):
        yield "set", f"{names.variable(name).words} to {values_in_words(variable, best)[name]}"
        return
    olds = variable.elements(start[name]) if start and name in start else [None] * len(variable.axes)
    for element, axis, old, new in zip(variable.names, variable.axes, olds, variable.elements(best[name]), strict=True):
        if old != new:
            verb, what = _change(names.variable(element), axis, old, new)
            yield verb, what * (not variable.count or bool(variable.labels))


def _change(name: Name, axis: Axis, old: Any, new: Any) -> tuple[str, str]:
    things = re.sub("^(n|num|number of) ", "", name.words)
    counts = isinstance(axis, Grid) and axis.whole and not name.unit and min(new, old or 0) >= 0
    if counts and _PLURAL.fullmatch(things) and not _NO_THINGS & set(things.split()):
        count, one = abs(new - (old or 0)), re.sub(r"(?<=ss|ch|sh)es$|(?<=x)es$|s$", "", re.sub("ies$", "y", things))
        verb = "use" if old is None else "add" if new > old else "remove"
        return verb, f"one {one}" if count == 1 else f"{count:,} {things}"
    alike = old is not None and rounded(axis, old) == rounded(axis, new)
    before, after = (shown(value if alike else rounded(axis, value)) for value in (old, new))
    if old is None:
        return "set", f"{name.words} to {name.amount(after)}"
    numeric = not isinstance(axis, Choices) or (axis.ordered and axis.numeric)
    verb = "change" if not numeric else "raise" if new > old else "lower"
    return verb, f"{name.words} from {before} to {name.amount(after)}"


def effects(result: Mapping[str, Any], space: Space, names: Names, constraints: Constraints, across: str) -> str:
    """What the settings do to the objective and to the constraints. `across` says how scenarios are combined."""
    start = other_start(result)
    before = {state.line.text: state for state in constraints.of(start)}
    states = constraints.of(result)
    # Those that are not met come first, and then those that the change has mended.
    states.sort(key=lambda own: (own.tone == "good", before.get(own.line.text, own).tone == "good"))
    named, others = states[:MOST_CONSTRAINTS], states[MOST_CONSTRAINTS:]
    clauses = [clause + across for clause in _on_objectives(result, space, names)]
    clauses += [_on_constraint(state, before.get(state.line.text)) for state in named]
    sentences = [f"That {', and '.join(clauses[:2])}.", *(f"It {clause}." for clause in clauses[2:])] * bool(clauses)
    if open_ones := sum(state.tone != "good" for state in others):
        sentences.append(f"It is not shown to meet {counted(open_ones, 'other constraint')} either.")
    elif others:
        sentences.append(f"It meets the other {'constraints' if others[1:] else 'constraint'} too.")
    return " ".join(sentences)


def _on_objectives(result: Mapping[str, Any], space: Space, names: Names) -> Iterator[str]:
    start, exact = other_start(result), result["study"]["deterministic"]
    if result["objectives"]:
        for key, value in objectives_of(result, not exact).items():
            yield _moved(names.aim(key), objectives_of(start, not exact)[key] if start else None, value)
        return
    name, value = names.objective, objective_of(result, not exact)
    if result["study"]["objective"] in space.variables and not result["study"].get("label"):
        return
    if not start:
        yield _moved(name, None, value)
        return
    gain, old, maximise = gain_of(start), objective_of(start, not exact), result["study"]["maximise"]
    comparison = compare(gain, exact)
    rises = (comparison is Comparison.BETTER) == maximise
    size = ValueWithInterval(abs(start["gain"]), gain.interval, estimated=not exact).brief
    if comparison is Comparison.UNCLEAR:
        yield f"{_moved(name, None, value)}, against {old.brief} at the start point, a gap that could be noise"
    elif comparison.real and name.words == "cost" and not gain.ends:
        yield f"costs {name.amount(size)} {'more' if rises else 'less'}"
    elif comparison.real and (value.brief == old.brief or rises != (result["objective"] > start["objective"])):
        # The gain comes from the seeds that both met, which is surer than the two means.
        yield f"{'raises' if rises else 'cuts'} {name.subject} by {name.amount(size)}"
    else:
        yield _moved(name, old, value)


def _moved(
    name: Name, old: ValueWithInterval | None, new: ValueWithInterval, figures: tuple[str, str] | None = None
) -> str:
    before, after = figures or (old.brief if old else "", new.brief)
    subject = shorten(name.subject, 80)
    if old is None or old.value is None or new.value is None:
        return f"puts {subject} at {'about ' * bool(new.ends and not figures)}{name.amount(after)}"
    if before == after:
        return f"keeps {subject} at {name.amount(after)}"
    return f"{'raises' if new.value > old.value else 'cuts'} {subject} from {before} to {name.amount(after)}"


def _on_constraint(state: ConstraintState, before: ConstraintState | None) -> str:
    """A change is told only where the runs show one."""
    ends = [each.value.interval or (each.value.value or 0,) * 2 for each in (state, before or state)]
    apart = before and (before.tone != state.tone or ends[0][1] < ends[1][0] or ends[1][1] < ends[0][0])
    moved = _moved(
        state.name,
        before.value if before and apart else None,
        state.value,
        (before.figure if before else "", state.figure),
    )
    where = " at its worst element" * state.line.by_element + " in the worst scenario" * ("scenario" in state.entry)
    return f"{moved}{where}, {state.side}"
