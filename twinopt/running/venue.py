"""Where a study runs: the cache folder, and this process, an embedded Ray or a cluster."""

import math
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from twinopt.actors.crew import Crew
from twinopt.actors.messages import Job, Model, Setup
from twinopt.actors.ray_names import has_ray
from twinopt.engine.errors import InputError, shorten, warn
from twinopt.engine.files.writing import Place
from twinopt.engine.store.model_runs import Patience
from twinopt.engine.store.store import Store
from twinopt.models_adapters.simulation import Simulation
from twinopt.models_adapters.unlisted import unlisted_files
from twinopt.report.wording import literal
from twinopt.studies.study import Study

if TYPE_CHECKING:
    from twinopt.actors.cluster import Cluster

CACHE_FOLDER = ".twinopt"
MOST_OPTIMISERS = 16
NO_RAY = "Ray is not installed, so the runs are made one at a time; --workers 0 (workers=0) does so without this note."


@dataclass(frozen=True)
class Options:
    """What `run`, `evaluate` and `sweep` all take. None of it changes the answer, unless a failed run now succeeds."""

    workers: int | None = None
    address: str | None = None
    cache: Place | None = None
    retry_failed: bool = False
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and (not hasattr(self.workers, "__index__") or self.workers < 0):
            raise InputError(f"workers: {self.workers!r} is no number of workers; give a whole number, 0 or more")
        if self.workers == 0 and self.address:
            raise InputError("workers: 0 runs without Ray, so it cannot use an address; give one of the two")
        if not isinstance(self.cache, str | os.PathLike | None):
            raise InputError(f"cache: {self.cache!r} is no folder; give a path, or leave it out")


def cache_folder(study: Study, cache: Place | None) -> Path:
    return study.folder / CACHE_FOLDER if cache is None else Path(cache).expanduser()


def doubts(study: Study, simulation: Simulation) -> Iterator[str]:
    """What twinopt cannot see of a model. A user who gives a version has taken that on themselves."""
    if doubt := simulation.identity.doubt:
        cure = 'give it a version (version="1"), and change that whenever you change the model'
        yield f"Runs of {simulation.label} will not be reused later, because {doubt}; {cure}."
    elif study.model.version is None and (files := unlisted_files(simulation)):
        cure = f"if the model reads {'it' if len(files) == 1 else 'them'}, give it files = {literal(files)}"
        yield f"Stored runs would be reused after a change to {shorten(', '.join(files))}; {cure}."


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Venue:
    """Opens the store at once, and starts or joins Ray when the first crew is wanted."""

    def __init__(self, study: Study, options: Options, cpus: float) -> None:
        """`cpus` is the most that a run of any of the models needs."""
        self.notes: list[str] = []
        self._options, self._began = options, time.time()
        self._folder = cache_folder(study, options.cache)
        self._cluster: Cluster | None = None
        self._stack = ExitStack()
        self._cpus = cpus

    def __enter__(self) -> Self:
        self.store = self._stack.enter_context(Store(self._folder))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def admit(self, study: Study) -> Simulation:
        """Identify a study's model, and tell the user if that cannot be done."""
        simulation = study.simulation()
        for note in doubts(study, simulation):
            self.notes.append(note)
            warn(note)
        return simulation

    def patience(self, simulation: Simulation) -> Patience:
        """A model that has only ever failed is given another chance: the fault was probably outside it."""
        trusted = any(table.runs > table.failed for table in self.store.tables(simulation.identity.hash))
        since = 0 if trusted and not self._options.retry_failed else self._began
        return Patience(1 + simulation.retries, simulation.timeout, since)

    @contextmanager
    def crew(self, simulation: Simulation, setup: Setup, jobs: Iterable[Job], optimisers: int | None) -> Iterator[Crew]:
        """`optimisers` is None for one to each CPU."""
        model = Model(simulation.identity.hash, simulation.label, simulation.space.layout, self.patience(simulation))
        workers = self._options.workers
        crew: Crew
        if workers == 0 or self._lacks_ray():
            from twinopt.actors.local import LocalCrew

            crew = LocalCrew(self.store, simulation, model, setup, jobs)
        else:
            cluster = self._connect()
            from twinopt.actors.remote import RayCrew

            if cluster.embedded:
                workers = workers or max(1, int(cores() / simulation.cpus))
            cpus = cores() if cluster.embedded else cluster.cpus
            optimisers = optimisers or max(1, min(MOST_OPTIMISERS, workers or cpus, cpus))
            cold = not any(table.runs for table in self.store.tables(simulation.identity.hash))
            crew = RayCrew(cluster, self.store.folder, simulation, model, setup, jobs, workers, optimisers, cold)
        with closing(crew):
            yield crew

    def _lacks_ray(self) -> bool:
        """Whether to do without Ray, which is not installed and was not asked for."""
        if self._options.workers not in (None, 1) or self._options.address or has_ray():
            return False
        if NO_RAY not in self.notes:
            self.notes.append(NO_RAY)
            warn(NO_RAY)
        return True

    def _connect(self) -> "Cluster":
        from twinopt.actors.cluster import connect, is_embedded

        options = self._options
        if self._cluster is None:
            if is_embedded(options.address) and self._cpus > cores():
                raise InputError(f"model.cpus: a run needs {self._cpus:g}, and this machine has {cores()}; lower it")
            # More workers than cores is the user's choice: a model may spend its time waiting.
            cpus = math.ceil(options.workers * self._cpus) if options.workers else cores()
            self._cluster = self._stack.enter_context(connect(options.address, cpus, options.verbose))
        return self._cluster
