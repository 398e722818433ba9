"""An experiment's runs as a table: the rows of history.csv."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from twinopt.engine.experiment.history import History
from twinopt.engine.files.tables import CsvTable
from twinopt.engine.problem.problem import Problem
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import ESTIMATION, SELECTION, seed_of

CHUNK = 10_000
OWN = ("run", "stage", "replication", "seed", "objective", "feasible", "error")


@dataclass(frozen=True)
class Columns:
    """The heading of each column, by what it holds. Variables keep their names, and the others give way."""

    own: dict[str, str]
    variables: list[str]
    outputs: dict[str, str]

    @classmethod
    def of(
        cls, own: Sequence[str], variables: Sequence[str], outputs: Sequence[str], shown: Sequence[str] = ()
    ) -> "Columns":
        """`shown` are the variables' headings, if those are more than their names."""
        headings = {name: f"twinopt:{name}" if name in variables else name for name in own}
        taken = {*variables, *headings.values()}
        return cls(
            headings, list(shown or variables), {name: f"output:{name}" if name in taken else name for name in outputs}
        )


def output_names(records: Sequence[Record]) -> list[str]:
    lists = dict.fromkeys(tuple(record) for record in records if not isinstance(record, Failure))
    return list(dict.fromkeys(name for names in lists for name in names))


def leave_out_scenarios(table: CsvTable) -> None:
    """Drop from a history the runs that were made with other parameters: they are those of another model."""
    stage = next((name for name in ("twinopt:stage", "stage") if name in table.columns), None)
    if not stage or [name.removeprefix("twinopt:") for name in table.columns[-2:]] != ["error", "scenario"]:
        return
    table.columns.pop()
    if dropped := table.keep([cell != "scenario" for cell in table.text(stage)]):
        table.notes.append(f"{table.source}: the {dropped:,} runs under other scenarios are left out")


def stage_of(replication: int) -> str:
    return "search" if replication < SELECTION else "selection" if replication < ESTIMATION else "estimation"


@dataclass(frozen=True)
class RunTable:
    """It holds nothing that depends on the workers or the cache, so the same study always gives the same table.

    further: the runs under other scenarios or at other levels of fidelity, each with a name. They follow the others.
    own: the name of the scenario that the other runs belong to, if the study has any.
    """

    history: History
    problem: Problem
    simulation_seed: int
    further: Sequence[tuple[str, History]] = ()
    own: str | None = None

    @cached_property
    def columns(self) -> Columns:
        space = self.problem.space
        records = [
            record for history in (self.history, *(own for _, own in self.further)) for record in history.records
        ]
        return Columns.of([*OWN, *["scenario"] * bool(self.own)], space.names, output_names(records), space.headings)

    @property
    def header(self) -> list[str]:
        own = list(self.columns.own.values())
        return [*own[:4], *self.columns.variables, *self.columns.outputs.values(), *own[4:]]

    @property
    def keys(self) -> list[str]:
        """The header without units, for Python."""
        names = self.problem.space.names
        return [*self.header[:4], *names, *self.header[4 + len(names) :]]

    def rows(self) -> Iterator[list[Any]]:
        numbers = itertools.count(1)
        yield from self._rows(self.history, self.own, numbers)
        for name, history in self.further:
            yield from self._rows(history, name, numbers)

    def _rows(self, history: History, scenario: str | None, numbers: Iterator[int]) -> Iterator[list[Any]]:
        problem = self.problem if len(history.by_case) > 1 else self.problem.over()
        records, outputs, feasible = history.shown(problem), list(self.columns.outputs), history.feasible
        named = [scenario] if scenario else []
        for begin in range(0, len(history.records), CHUNK):
            part = slice(begin, begin + CHUNK)
            runs = zip(
                history.replications[part].tolist(),
                problem.space.cells(history.points[part]),
                records[part],
                history.scores[part, 0].tolist(),
                feasible[part].tolist(),
                strict=True,
            )
            for row, (replication, point, record, score, kept) in enumerate(runs, start=begin):
                given = [None if isinstance(record, Failure) else record.get(name) for name in outputs]
                verdict: list[Any] = [problem.objective.sign * score + 0.0, kept, None]
                if math.isnan(score):
                    verdict = [None, False, history.failure(problem, row).reason]
                seed = seed_of(self.simulation_seed, replication)
                stage = stage_of(replication) if history is self.history else "scenario"
                yield [next(numbers), stage, replication, seed, *point, *given, *verdict, *named]
