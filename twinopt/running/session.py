"""Where a study runs: the cache folder, and this process, an embedded Ray or a cluster."""

import math
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from twinopt.actors.executor import Executor
from twinopt.actors.local import LocalExecutor, ReplayExecutor
from twinopt.actors.messages import CachedModel, Job, JobSetup
from twinopt.actors.ray_names import has_ray
from twinopt.cache.reproduce import BatchRunner
from twinopt.cache.stored_runs import cache_folder, use_key
from twinopt.cache.validate import CacheValidator
from twinopt.engine.errors import InputError, warn
from twinopt.engine.files.text import PathLike
from twinopt.engine.store.model_runs import RetryPolicy
from twinopt.engine.store.store import Store
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.reentry import refuse_reentry
from twinopt.models_adapters.worker.runner import Runner
from twinopt.models_adapters.worker.startup import reporting_slow_start
from twinopt.models_adapters.worker.subprocess_host import WorkerConfig
from twinopt.studies.study import Study

if TYPE_CHECKING:
    from twinopt.actors.cluster import Cluster

MOST_OPTIMISERS = 16
NO_RAY = "Ray is not installed, so the runs are made one at a time; --workers 0 (workers=0) does so without this note."


@dataclass(frozen=True)
class SessionOptions:
    """What `run`, `evaluate` and `sweep` all take. None of it changes the answer, unless a failed run now succeeds."""

    workers: int | None = None
    address: str | None = None
    cache: PathLike | None = None
    retry_failed: bool = False
    verbose: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None and (not hasattr(self.workers, "__index__") or self.workers < 0):
            raise InputError(f"workers: {self.workers!r} is no number of workers; give a whole number, 0 or more")
        if self.workers == 0 and self.address:
            raise InputError("workers: 0 runs without Ray, so it cannot use an address; give one of the two")
        if not isinstance(self.cache, str | os.PathLike | None):
            raise InputError(f"cache: {self.cache!r} is no folder; give a path, or leave it out")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Session:
    """Opens the store at once, and starts or joins Ray when the first executor is wanted."""

    def __init__(self, study: Study, options: SessionOptions, cpus: float) -> None:
        """`cpus` is the most that a run of any of the models needs."""
        refuse_reentry()
        self.notes: list[str] = []
        self._runner: Runner | None = None
        self._options, self._began = options, time.time()
        self._folder = cache_folder(study, options.cache)
        self._cluster: Cluster | None = None
        self._stack = ExitStack()
        self._cpus = cpus

    def __enter__(self) -> Self:
        # A script may have told NumPy to raise on an underflow, which no worker and no surrogate expects.
        self._stack.enter_context(np.errstate(all="warn", under="ignore"))
        self.store = self._stack.enter_context(Store(self._folder))
        self._stack.enter_context(reporting_slow_start(lambda: self._runner.waiting() if self._runner else None))
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def validate_cache(self, study: Study) -> CacheValidator:
        """Find the stored runs that hold for a study's model."""
        validator = CacheValidator(study, self.store, self.make_runner, self.notify)
        self._stack.enter_context(self.store.file.locks.holding(use_key(validator.version.id), shared=True))
        self._stack.callback(validator.abandon)
        return validator

    def notify(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            warn(note)

    def retry_policy(self, validator: CacheValidator) -> RetryPolicy:
        """A model that has only ever failed is given another chance: the fault was probably outside it."""
        simulation = validator.simulation
        trusted = any(table.runs > table.failed for table in self.store.tables(simulation.identity.hash))
        since = validator.version.retry_since if trusted and not self._options.retry_failed else self._began
        return RetryPolicy(1 + simulation.retries, simulation.timeout, since)

    def make_runner(self, simulation: SimulationSpec, apart: bool) -> BatchRunner:
        """A runner that works alone. Unless it must be `apart`, it may share this process if the study's runs do."""
        from twinopt.actors.cluster import is_embedded

        alone = self._options.workers == 0 or self._lacks_ray()
        if not alone and not is_embedded(self._options.address) and not (self._cluster and self._cluster.embedded):
            from twinopt.actors.pool import ClusterRunner

            return ClusterRunner(simulation, self._connect())
        self._runner = Runner([simulation], None if alone and not apart else WorkerConfig())
        return self._runner

    @contextmanager
    def executor(
        self, validators: Sequence[CacheValidator], setup: JobSetup, jobs: Iterable[Job], optimisers: int | None
    ) -> Iterator[Executor]:
        """With several `validators`, each run is a joint one. `optimisers` is None for one to each CPU."""
        simulations = [validator.simulation for validator in validators]
        simulation, models = simulations[0], list(map(self._model, validators))
        workers = self._options.workers
        executor: Executor
        if workers == 0 or self._lacks_ray():
            self._runner = Runner(simulations)
            executor = LocalExecutor(self.store, self._runner, models, setup, jobs)
        else:
            cluster = self._connect()
            from twinopt.actors.remote import RayExecutor

            if cluster.embedded:
                workers = workers or max(1, int(cores() / simulation.cpus))
            cpus = cores() if cluster.embedded else cluster.cpus
            optimisers = optimisers or max(1, min(MOST_OPTIMISERS, workers or cpus, cpus))
            cold = not any(table.runs for table in self.store.tables(simulation.identity.hash))
            executor = RayExecutor(
                cluster, self.store.folder, simulations, models, setup, jobs, workers, optimisers, cold
            )
        try:
            with closing(executor):
                yield executor
        finally:
            for validator, dependencies in zip(validators, executor.dependencies, strict=True):
                validator.dependencies.include(dependencies)

    def replay(self, validators: Sequence[CacheValidator], setup: JobSetup, job: Job) -> Executor | None:
        """An executor that only reads the cache, if that might spare the start of a Ray."""
        from twinopt.actors.cluster import is_embedded

        starting = self._options.workers != 0 and self._cluster is None and is_embedded(self._options.address)
        stored = all(any(t.runs for t in self.store.tables(each.simulation.identity.hash)) for each in validators)
        # A method on a GPU may take another course without one, and a time limit would begin twice.
        if not (starting and stored) or setup.gpu is not False or setup.plan.time_limit:
            return None
        return ReplayExecutor(self.store, list(map(self._model, validators)), setup, [job])

    def workers(self, simulation: SimulationSpec) -> int:
        """How many runs of this model can be under way at once."""
        from twinopt.actors.cluster import is_embedded

        workers = self._options.workers
        if workers is None and not self._lacks_ray():
            cpus = cores() if is_embedded(self._options.address) else self._connect().cpus
            workers = int(cpus / simulation.cpus)
        return int(max(1, min(workers or 1, simulation.licences or math.inf)))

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

    def _lacks_ray(self) -> bool:
        """Whether to do without Ray, which is not installed and was not asked for."""
        if self._options.workers not in (None, 1) or self._options.address or has_ray():
            return False
        self.notify(NO_RAY)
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
