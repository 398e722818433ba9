"""Ask and tell, for users who run the simulations themselves."""

import time
import uuid
from collections import Counter, deque
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from twinopt.cache.stored_runs import CACHE_FOLDER
from twinopt.engine.errors import InputError, SeriesFoundError, shorten
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import choice_of, conclude
from twinopt.engine.experiment.ranges import with_room_for_ranges
from twinopt.engine.experiment.run_log import score_runs
from twinopt.engine.files.text import PathLike
from twinopt.engine.records import Failure, Record
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.keys import replication_of
from twinopt.engine.store.model_runs import ModelRuns, RetryPolicy
from twinopt.engine.store.store import Additions, Store
from twinopt.models_adapters.identity.hashes import digest
from twinopt.models_adapters.outputs import outputs_of
from twinopt.models_adapters.protocol import Defaults, RunError
from twinopt.report.advice import advise
from twinopt.results.history import RunTable
from twinopt.results.result import Result, describe_study, fidelity_finding, histories_by_case
from twinopt.studies.fidelity import KEYS as FIDELITY_KEYS
from twinopt.studies.fidelity import fidelity_notes, plan_with_levels, read_fidelity
from twinopt.studies.labels import label_notes, read_labels
from twinopt.studies.measured import read_calibration
from twinopt.studies.planning import read_plan, read_problem
from twinopt.studies.scenarios import base_name
from twinopt.studies.schema import ModelTable, SimulationTable, gather
from twinopt.studies.study import Table
from twinopt.studies.uncertain import check_not_variables, read_uncertain


@dataclass(frozen=True)
class Run:
    """A simulation to make: the values `x`, with this `seed`.

    parameters: its level of fidelity and its uncertain values, by name.
    """

    x: dict[str, Any]
    seed: int
    replication: int
    _key: bytes = field(repr=False)
    parameters: dict[str, Any] = field(default_factory=dict)


class Experiment:
    """A search whose runs you make yourself. The keywords are those of `Study`.

    With a `name` for your model, every run that you tell is stored in the cache, and the same program picks up where
    it left off. Change the name whenever the model changes.

    >>> experiment = Experiment({"machines": (1, 5)}, maximise="throughput", budget=40)
    >>> while runs := experiment.ask():
    ...     for run in runs:
    ...         experiment.tell(run, simulate(run.x, run.seed))
    >>> experiment.result()
    """

    def __init__(
        self, variables: Table, *, name: str | None = None, cache: PathLike | None = None, **keywords: Any
    ) -> None:
        self._title = keywords.pop("title", None)
        if keywords.pop("scenarios", None):
            raise InputError("scenarios: they have no meaning when you make the runs yourself; remove them")
        given = {name: keywords.pop(name, None) for name in ("measured", "outputs", "uncertain")}
        tables = gather({"variables": variables, **given}, keywords)
        self._labels = read_labels(tables)
        for key in (tables["model"].keys() - {"deterministic", "time", *FIDELITY_KEYS}) | (
            tables["objective"].keys() & {"robust"}
        ):
            raise InputError(f"{key}: it has no meaning when you make the runs yourself; remove it")
        if cache is not None and name is None:
            raise InputError('cache: stored runs need a name for their model; add name="..."')
        calibration = read_calibration(tables, Path())
        if calibration and any(parameters for _, parameters in calibration.cases):
            raise InputError("measured.parameters: they have no meaning when you make the runs yourself; remove them")
        self._space, problem = read_problem(tables, Defaults(), fit=calibration.fit if calibration else None)
        self._fidelity = read_fidelity(tables["model"])
        self._uncertain = uncertain = read_uncertain(tables, self._fidelity)
        check_not_variables(uncertain, self._fidelity, self._space.variables)
        deterministic = bool(ModelTable.read(tables["model"]).deterministic)
        self._whole = read_plan(tables, problem.with_uncertain(uncertain), deterministic)
        self._plan = plan_with_levels(with_room_for_ranges(self._whole), self._fidelity)
        if getattr(self._plan.method, "warm_start", False) or (name and self._plan.order == "arrival"):
            raise InputError(
                'warm_start, and fast or order="arrival" with a name, do not work with ask and tell; remove it'
            )
        self._seed = SimulationTable.read(tables["simulation"]).seed
        self._name, facts = name, ["told", name or uuid.uuid4().hex, self._seed]
        facts += [sorted(uncertain.describe().items())] if uncertain else []
        levels = [{self._fidelity.parameter: value} for value in self._fidelity.values] if self._fidelity else [{}]
        # For each level of fidelity: its parameter, and the identity under which its runs are stored.
        self._levels = [(level, digest([*facts, *level.items()])) for level in levels]
        self._folder = Path(cache or CACHE_FOLDER).absolute() if name else None
        self._search = ExperimentLoop(self._plan)
        self._unasked: deque[bytes] = deque()
        self._out: dict[bytes, Run] = {}
        self._counts: Counter[str] = Counter()
        # The runs that have been told, until the search has asked for them and a result has shown its series.
        self._early: dict[bytes, Record] = {}

    @property
    def done(self) -> bool:
        """Whether the search has ended."""
        self._advance()
        return self._search.finished

    @property
    def pending(self) -> list[Run]:
        """The runs that were handed out and have not been told."""
        return list(self._out.values())

    def ask(self, most: int | None = None) -> list[Run]:
        """The runs that can be made now, in any order. With none, it is done or waits for pending runs.

        Each has the values `x`, a `seed` and its `replication`. Its `parameters` hold its level of fidelity and its
        uncertain values.
        """
        self._advance()
        count = 0 if self._search.finished else len(self._unasked) if most is None else min(most, len(self._unasked))
        keys = [self._unasked.popleft() for _ in range(count)]
        for key, x in zip(keys, self._space.decode(self._space.layout.unpack(keys)), strict=True):
            level, own = self._split(key)
            parameters = self._levels[level][0] | self._uncertain.values(replication := replication_of(own))
            self._out[key] = Run(x, seed_of(self._seed, replication), replication, key, parameters)
        return [self._out[key] for key in keys]

    def tell(self, run: Run, outputs: object) -> None:
        """Give a run's result: a number, or a dict of numbers."""
        try:
            self._record(run, outputs_of(outputs))
        except RunError as error:
            raise InputError(f"{error}, or call fail() for a run that gave none") from None

    def fail(self, run: Run, reason: str = "the run failed") -> None:
        """Say that a run gave no result."""
        self._record(run, Failure(str(reason), time=time.time()))

    def result(self) -> Result:
        """The result, or the best so far."""
        stopped, history = self._search.stopped if self.done else None, self._search.run_log.history()
        outcome = conclude(self._plan, history, choice_of(self._search, history))
        partial, counts = self._search.run_log.partial_histories(), self._search.searcher.counts()
        further = histories_by_case(self._fidelity, self._plan, history, partial)
        notes = [*fidelity_notes(self._plan, self._fidelity), *advise(outcome, self._plan)]
        own = base_name(self._plan.problem) if further else None
        return Result(
            **vars(outcome),
            runs=self._counts.total(),
            simulated=self._counts["simulated"],
            cache_hits=self._counts["stored"],
            filtered=counts.get("filtered", 0),
            fidelity=fidelity_finding(self._fidelity, self._plan, history, partial, counts),
            stopped=stopped or "unfinished",
            seconds=self._search.clock.seconds,
            run_seconds=None,
            workers=0,
            notes=[*notes, *label_notes(self._labels, outcome.outputs)],
            _study=describe_study(self._whole, self._name or "your own runs", None, self._seed)
            | {"title": self._title, **self._labels},
            _table=RunTable(history, self._plan.problem, self._seed, further, own),
        )

    def _record(self, run: Run, record: Record) -> None:
        if not isinstance(run, Run) or run._key not in self._out:
            raise InputError(f"{shorten(repr(run))} is not pending; tell each run that ask() gave once")
        if self._folder:
            level, own = self._split(run._key)
            with Store(self._folder) as store:
                table = store.table(self._levels[level][1], str(self._name), self._space.layout)
                store.add([Additions(table, {own: record})])
        del self._out[run._key]
        self._counts["simulated"] += 1
        self._early[run._key] = record
        self._supply({run._key: record} if run._key in self._search.run_log.runs else {}, simulated=True)

    def _supply(self, records: dict[bytes, Record], simulated: bool = False) -> None:
        try:
            self._search.supply(score_runs(self._plan.problem, records), simulated)
        except SeriesFoundError as found:
            self._whole, self._plan = (
                replace(plan, problem=plan.problem.with_series(found.series)) for plan in (self._whole, self._plan)
            )
            self._search, self._counts["stored"] = ExperimentLoop(self._plan), 0
            self._unasked.clear()
            return
        for key in (key for key, record in records.items() if not isinstance(record, Failure)):
            self._early.pop(key, None)

    def _split(self, key: bytes) -> tuple[int, bytes]:
        """A run's level of fidelity, and its key in the cache."""
        return (key[-1], key[:-1]) if len(self._plan.problem.level_costs) > 1 else (0, key)

    def _stored(self, keys: list[bytes], folder: Path) -> dict[bytes, Record]:
        found: dict[bytes, Record] = {}
        with Store(folder) as store:
            for level, (_, identity) in enumerate(self._levels):
                own = {self._split(key)[1]: key for key in keys if self._split(key)[0] == level}
                records = ModelRuns(store, identity, self._space.layout).get(list(own), RetryPolicy())
                found |= {own[key]: record for key, record in records.items()}
        return found

    def _advance(self) -> None:
        moving = True
        while moving and not self._search.finished:
            keys = [key for key in self._search.advance() if key not in self._out]
            told, keys = (
                {key: self._early[key] for key in keys if key in self._early},
                [k for k in keys if k not in self._early],
            )
            found = self._stored(keys, self._folder) if keys and self._folder else {}
            self._counts["stored"] += len(found)
            self._unasked.extend(key for key in keys if key not in found)
            moving = bool(told or found) or not self._search.waiting
            self._supply(told | found)
