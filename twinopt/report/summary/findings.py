"""The form of a finding, and the words that every kind of result uses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from twinopt.report.wording import out_of

Tone: TypeAlias = Literal["good", "doubt", "bad", ""]


@dataclass(frozen=True)
class Finding:
    """The page shows it if it has a `figure`, between its `title` and its `detail`.

    The terminal shows it if it has a `line`, after its `heading`.
    """

    title: str = ""
    figure: str = ""
    detail: str = ""
    tone: Tone = ""
    heading: str = ""
    line: str = ""


def study_subject(title: str | None, model: str) -> str:
    return title or f"Study of {model}"


def objective_label(study: Mapping[str, Any], outputs: Mapping[str, Any]) -> str:
    return str(study["objective"] or next(iter(outputs), "objective"))


def failed_in(point: Mapping[str, Any]) -> str:
    return f"failed in {out_of(point['failed'], point['runs'], 'run')}"


def failure(point: Mapping[str, Any], reason: str) -> str:
    """A point that breaks a constraint on variables has a reason, and no runs."""
    return f"{out_of(point['failed'], point['runs'], 'run')} failed: {reason}" if point["runs"] else reason
