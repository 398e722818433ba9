"""What the uncertain inputs mean for the chosen design."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.report.names import Names
from twinopt.report.summary.findings import Finding, Tone
from twinopt.report.wording import capitalised, joined, literal, number

MOST_OUTPUTS = 6
# An input that causes less than this share of an output's variance is not said to matter.
NOTABLE = 0.1
# The shares of the uncertain values from which a design is shown as safe, and as doubtful.
SAFE, DOUBTFUL = 0.95, 0.5


@dataclass(frozen=True)
class InputRow:
    name: str
    assumed: str
    shares: list[str]
    breaking: str


class UncertainSummary:
    """`outputs` are those whose variance is shared out, the ones that the study names first."""

    def __init__(self, result: Mapping[str, Any], names: Names, used: list[str]) -> None:
        self._result, self._names, self._found = result, names, result["uncertain"]
        shares = [each["shares"] for each in self._found.values()]
        varying = [name for name in (shares[0] if shares else ()) if any(own[name] for own in shares)]
        self.outputs = sorted(varying, key=lambda name: name not in used)[:MOST_OUTPUTS]
        self.headings = [names.output(name).title for name in self.outputs]
        self.is_limited = bool(result["constraints"])

    @property
    def findings(self) -> list[Finding]:
        if not self._found:
            cause = "The chosen settings had too few runs to show what each uncertain input does; raise search.budget."
            return [Finding(detail=cause, heading="Uncertainty", line=cause)]
        return [*[self._holds()] * self.is_limited, self._matters_most()]

    @property
    def breaks(self) -> list[str]:
        return [f"{row.name}: {row.breaking[0].lower()}{row.breaking[1:]}" for row in self.rows if self.is_limited]

    @property
    def rows(self) -> list[InputRow]:
        return [
            InputRow(
                name,
                _assumed(self._result["study"]["uncertain"][name]),
                [f"{each['shares'][output]:.0%}" for output in self.outputs],
                _breaking(each),
            )
            for name, each in self._found.items()
        ]

    def _holds(self) -> Finding:
        share, ends = self._result["holds"], self._result["holds_interval"]
        tone: Tone = "good" if (ends or [share])[0] >= SAFE else "doubt" if share >= DOUBTFUL else "bad"
        span = f" (95% interval {_percent(ends[0])} to {_percent(ends[1])})" if ends and ends[0] < ends[1] else ""
        detail = f"of the values that the uncertain inputs may have{span}"
        line = f"the constraints hold for {_percent(share)} {detail}"
        return Finding("The constraints hold for", _percent(share), detail, tone, "Uncertainty", line)

    def _matters_most(self) -> Finding:
        output = next(iter(self.outputs), None)
        shares = {name: each["shares"][output] for name, each in self._found.items()} if output else {}
        if not output or shares[name := max(shares, key=shares.__getitem__)] < NOTABLE:
            said = "none of the uncertain inputs has a clear effect beside the noise"
            return Finding("The assumption that matters most", "None", capitalised(said), "", "Matters most", said)
        said = f"causes {shares[name]:.0%} of the variance in {self._names.output(output).subject}"
        title = "The assumption that matters most"
        return Finding(title, shorten(name, 30), f"It {said}", "", "Matters most", f"{name}, which {said}")


def _percent(share: float) -> str:
    """An estimate is never said to be a certainty."""
    return "over 99%" if share > 0.99 else "under 1%" if share < 0.01 else f"{share:.0%}"


def _value(value: Any) -> str:
    return number(float(f"{value:.3g}")) if isinstance(value, float) else literal(value)


def _assumed(table: Mapping[str, Any]) -> str:
    ((kind, given),) = table.items()
    texts = list(map(literal, given))
    if kind == "values":
        return f"One of {joined(texts, most=8).replace(' and ', ' or ')}"
    if kind in ("normal", "lognormal"):
        return f"{kind.capitalize()}, with a mean of {texts[0]} and a standard deviation of {texts[1]}"
    return f"From {texts[0]} to {texts[-1]}" + (f", most likely {texts[1]}" if kind == "triangular" else ", evenly")


def _breaking(found: Mapping[str, Any]) -> str:
    if not found["breaks"]:
        low, high = found["range"]
        return "No value breaks a constraint" + f", from {_value(low)} to {_value(high)}" * (not isinstance(low, str))
    broken, ends = shorten(found["constraint"], 60), found["break_even_interval"]
    if found["breaks"] == "throughout":
        return f"The limit {broken} is broken at any value"
    span = (
        f" (95% interval {_value(ends[0])} to {_value(ends[1])})" if ends and _value(ends[0]) != _value(ends[1]) else ""
    )
    where = "at" if found["breaks"] == "at" else f"at and {found['breaks']}"
    return f"The limit {broken} is broken {where} {_value(found['break_even'])}{span}"
