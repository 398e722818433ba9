"""The session of one command: its store, its back end and its progress. Every run is made through it."""

import os
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from twinopt.actors.backend import Backend
from twinopt.actors.executor import Executor
from twinopt.actors.local import ReplayExecutor
from twinopt.actors.messages import CachedModel, Job, JobSetup
from twinopt.cache.reproduce import ReproducibilityCheck
from twinopt.cache.stored_runs import cache_folder, use_key
from twinopt.cache.validate import CacheValidator
from twinopt.engine.errors import InputError, warn
from twinopt.engine.experiment.history import History
from twinopt.engine.files.text import PathLike
from twinopt.engine.space.points import Points
from twinopt.engine.store.lmdb_file import DATA
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.worker.reentry import refuse_reentry
from twinopt.running.monitor import Monitor
from twinopt.running.progress import Callback
from twinopt.studies.formats import check_formats
from twinopt.studies.study import Study

NO_RAY = "Ray is not installed, so the runs are made one at a time; --workers 0 (workers=0) does so without this note."
IN_RAYS_FOLDER = (
    "The cache lies in Ray's temporary copy of the job's folder, and will be deleted with it. "
    "Give --cache and --out folders on a disk that lasts."
)


@dataclass(frozen=True)
class SessionOptions:
    """What `run`, `evaluate` and `sweep` all take. None of it changes the answer, unless a run now differs."""

    workers: int | None = None
    address: str | None = None
    cache: PathLike | None = None
    retry_failed: bool = False
    verbose: bool = False
    resimulate: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and (not hasattr(self.workers, "__index__") or self.workers < 0):
            raise InputError(f"workers: {self.workers!r} is no number of workers; give a whole number, 0 or more")
        if self.workers == 0 and self.address:
            raise InputError("workers: 0 runs without Ray, so it cannot use an address; give one of the two")
        if not isinstance(self.cache, str | os.PathLike | None):
            raise InputError(f"cache: {self.cache!r} is no folder; give a path, or leave it out")


class Session:
    """`budget` is that of all the command's experiments together. A sweep over several models gives `title` and `cpus`.

    notes: what the user is to be told with the result.
    extra_runs: those that were made again for another reason than to check them.
    credit: the runs that were simulated for an experiment that had to begin again.
    halted: what stopped the command, if that came from outside. No further experiment should then begin.
    """

    def __init__(
        self,
        study: Study,
        options: SessionOptions,
        budget: int = 1,
        progress: Callback | None = None,
        *,
        title: str | None = None,
        cpus: float | None = None,
    ) -> None:
        refuse_reentry()
        self.notes: list[str] = []
        self.halted: str | None = None
        self.credit = self.extra_runs = 0
        self._options, self._began = options, time.time()
        self.validators: list[CacheValidator] = []
        self._peak_workers = 0
        self.backend = Backend(options.workers, options.address, cpus or study.model.cpus, options.verbose)
        self._stack = ExitStack()
        self.store = self._stack.enter_context(Store(cache_folder(study, options.cache)))
        self.monitor = Monitor(self.store, str(study.file or title or study.label), budget, progress, self.notes)
        self.monitor.deadline = self.backend.deadline
        if re.search(r"/session_[^/]+/runtime_resources/", cache_folder(study, options.cache).resolve().as_posix()):
            self.notify(IN_RAYS_FOLDER)

    def __enter__(self) -> Self:
        # A script may have told NumPy to raise on an underflow, which no worker and no surrogate expects.
        self._stack.enter_context(np.errstate(all="warn", under="ignore"))
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack, closing(self.backend):
            self.monitor.close()

    def notify(self, *notes: str) -> None:
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                warn(note)

    def validate_cache(self, study: Study) -> CacheValidator:
        """Find the stored runs that hold for a study's model."""
        validator = CacheValidator(study, self.store, self.backend, self.validators, self._options.resimulate)
        self.notify(*check_formats(study.box, study.defaults.placeholders), *validator.notes)
        self._stack.enter_context(self.store.file.locks.holding(use_key(validator.version.id), shared=True))
        self._stack.callback(validator.close)
        self.validators.append(validator)
        return validator

    def finish(
        self, validator: CacheValidator, simulated: bool, winner: tuple[History, Points] | None = None
    ) -> ReproducibilityCheck | None:
        """Have a model's runs validated once its experiments have ended, and tell the user what was found."""
        try:
            check = validator.finish(simulated, winner, self._peak_workers)
        finally:
            self.notify(*validator.notes)
        if not (self.store.folder / DATA).exists():
            self.notify(f"The cache {self.store.folder} was deleted while the study ran, so its runs are not kept.")
        if check and check.note:
            self.notify(check.note)
        return check

    def retry_policy(self, validator: CacheValidator) -> RetryPolicy:
        """A model that has only ever failed is given another chance: the fault was probably outside it."""
        simulation = validator.simulation
        trusted = any(table.runs > table.failed for table in self.store.tables(simulation.identity.hash))
        since = validator.version.retry_since if trusted and not self._options.retry_failed else self._began
        return RetryPolicy(1 + simulation.retries, simulation.timeout, since)

    @contextmanager
    def executor(
        self, validators: Sequence[CacheValidator], setup: JobSetup, jobs: Iterable[Job], optimisers: int | None
    ) -> Iterator[Executor]:
        """There is a validator for each case of the problem. `optimisers` is None for one to each CPU."""
        if self.backend.lacks_ray:
            self.notify(NO_RAY)
        simulations, models = [each.simulation for each in validators], list(map(self._model, validators))
        executor = self.backend.executor(self.store, simulations, models, setup, jobs, optimisers)
        try:
            with closing(executor):
                yield executor
        finally:
            self._peak_workers = max(self._peak_workers, executor.peak_workers)
            for validator, dependencies in zip(validators, executor.dependencies, strict=True):
                validator.dependencies.include(dependencies)

    def replay(self, validators: Sequence[CacheValidator], setup: JobSetup, job: Job) -> Executor | None:
        """An executor that only reads the cache, if that might spare the start of a Ray."""
        stored = all(any(t.runs for t in self.store.tables(each.simulation.identity.hash)) for each in validators)
        # A method on a GPU may take another course without one, and a time limit would begin twice.
        if not (self.backend.would_start_ray and stored) or setup.gpu is not False or setup.plan.time_limit:
            return None
        return ReplayExecutor(self.store, list(map(self._model, validators)), setup, [job])

    @property
    def checked(self) -> int:
        """The runs made so far only to be sure of others."""
        return self.extra_runs + sum(validator.checked for validator in self.validators)

    def counts(self) -> dict[str, Any]:
        """What all the experiments so far have taken, under the keys of a result."""
        sources = self.monitor.sources
        models = {validator.simulation.identity.hash for validator in self.validators}
        timed = [table for model in models for table in self.store.tables(model) if table.timed]
        return {
            "runs": sources.total(),
            "simulated": sources["simulated"],
            "cache_hits": sources.total() - sources["simulated"],
            "failed": self.monitor.failed,
            "checked": self.checked,
            "seconds": self.monitor.seconds,
            "run_seconds": sum(t.seconds for t in timed) / sum(t.timed for t in timed) if timed else None,
            "workers": self._peak_workers,
        }

    def _model(self, validator: CacheValidator) -> CachedModel:
        simulation, identity = validator.simulation, validator.simulation.identity
        layout, retry_policy = simulation.space.layout, self.retry_policy(validator)
        return CachedModel(
            identity.hash,
            simulation.label,
            layout,
            retry_policy,
            identity.config_hash,
            simulation.folder,
            simulation.adapter.batched,
        )
