"""Where runs are made: in this process and its children, on an embedded Ray, or on a cluster."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from twinopt.actors.cluster import Cluster, connect, cores, is_embedded
from twinopt.actors.executor import Executor
from twinopt.actors.local import LocalExecutor
from twinopt.actors.messages import CachedModel, Job, JobSetup
from twinopt.actors.ray_names import has_ray
from twinopt.actors.slurm import ADDRESS as SLURM
from twinopt.actors.slurm import SlurmJob
from twinopt.engine.errors import InputError
from twinopt.engine.records import Record
from twinopt.engine.store.store import Store
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.runner import Runner
from twinopt.models_adapters.worker.startup import reporting_slow_start
from twinopt.models_adapters.worker.subprocess_host import WorkerConfig

if TYPE_CHECKING:
    from twinopt.actors.pool import ClusterRunner

MOST_OPTIMISERS = 16

# Is shown each run as it is made, and says whether to stop there.
Until = Callable[[bytes, Record], bool]


@dataclass
class Trial:
    """Runs that one worker made in turn, past the cache, in a newly loaded model. `seconds` has the time of each."""

    records: list[Record] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    loading_seconds: float = 0.0
    dependencies: Dependencies = field(default_factory=Dependencies)
    in_process: bool = False


class Backend:
    """It starts or joins Ray when that is first needed. `cpus` is the most that a run of any of the models needs.

    deadline: in a batch job, the time by which to stop simulating.
    """

    def __init__(self, workers: int | None, address: str | None, cpus: float, verbose: bool) -> None:
        self._workers, self._address, self._cpus, self._verbose = workers, address, cpus, verbose
        self._job = SlurmJob.present() if address == SLURM else None
        self.deadline = self._job.deadline if self._job else None
        self._cluster: Cluster | None = None
        self._latest: Runner | None = None
        self._stack = ExitStack()
        self._stack.enter_context(reporting_slow_start(lambda: self._latest.waiting() if self._latest else None))

    def close(self) -> None:
        self._stack.close()

    @property
    def lacks_ray(self) -> bool:
        """Whether it does without Ray, which is not installed and was not asked for."""
        return self._workers in (None, 1) and not self._address and not has_ray()

    @property
    def would_start_ray(self) -> bool:
        return self._workers != 0 and self._cluster is None and self._is_embedded

    def workers(self, simulation: SimulationSpec) -> int:
        """How many runs of this model can be under way at once."""
        workers = self._workers
        if workers is None and not self.lacks_ray:
            workers = int((cores() if self._is_embedded else self._connect().cpus) / simulation.cpus)
        return int(max(1, min(workers or 1, simulation.licences or math.inf)))

    def executor(
        self,
        store: Store,
        simulations: Sequence[SimulationSpec],
        models: list[CachedModel],
        setup: JobSetup,
        jobs: Iterable[Job],
        optimisers: int | None,
    ) -> Executor:
        """`optimisers` is None for one to each CPU."""
        if self._is_serial:
            self._latest = Runner(simulations)
            return LocalExecutor(store, self._latest, models, setup, jobs)
        cluster, workers = self._connect(), self._workers
        from twinopt.actors.remote import RayExecutor

        if cluster.embedded:
            workers = workers or max(1, int(cores() / simulations[0].cpus))
        cpus = cores() if cluster.embedded else cluster.cpus
        optimisers = optimisers or max(1, min(MOST_OPTIMISERS, workers or cpus, cpus))
        cold = not any(table.runs for table in store.tables(models[0].identity))
        return RayExecutor(cluster, store.folder, simulations, models, setup, jobs, workers, optimisers, cold)

    def is_in_process(self, simulation: SimulationSpec) -> bool:
        """Whether the runs of this model are made in this very process."""
        return self._is_serial and Runner([simulation]).in_process

    def simulate(
        self, simulation: SimulationSpec, keys: Sequence[bytes], apart: bool = False, until: Until | None = None
    ) -> Trial:
        """Make these runs where the study's own would be made, but if told to keep `apart`, not in this process."""
        runner: Runner | ClusterRunner
        if self._is_serial or self._is_embedded:
            runner = self._latest = Runner([simulation], None if self._is_serial and not apart else WorkerConfig())
        else:
            from twinopt.actors import pool

            runner = pool.ClusterRunner(simulation, self._connect())
        trial = Trial()
        try:
            _load(runner, trial)
            _run(runner, trial, keys, until)
        finally:
            trial.dependencies.include(runner.close()[0])
        return trial

    def simulate_side_by_side(self, simulation: SimulationSpec, shares: Sequence[Sequence[bytes]]) -> list[Trial]:
        """Each share of runs has a worker on this machine, and all begin at the same moment."""
        runners = [Runner([simulation], WorkerConfig(number=number, has_peers=True)) for number in range(len(shares))]
        trials = [Trial() for _ in shares]
        with ThreadPoolExecutor(len(runners)) as threads:
            try:
                list(threads.map(_load, runners, trials))
                list(threads.map(_run, runners, trials, shares))
            finally:
                for runner, trial in zip(runners, trials, strict=True):
                    trial.dependencies.include(runner.close()[0])
        return trials

    @property
    def _is_serial(self) -> bool:
        return self._workers == 0 or self.lacks_ray

    @property
    def _is_embedded(self) -> bool:
        return self._cluster.embedded if self._cluster else is_embedded(self._address)

    def _connect(self) -> Cluster:
        if self._cluster is None:
            if self._is_embedded and self._cpus > cores():
                raise InputError(f"model.cpus: a run needs {self._cpus:g}, and this machine has {cores()}; lower it")
            # More workers than cores is the user's choice: a model may spend its time waiting.
            cpus = math.ceil(self._workers * self._cpus) if self._workers else cores()
            own = self._job.cluster(self._verbose) if self._job else None
            self._cluster = self._stack.enter_context(connect(self._address, cpus, self._verbose, own))
        return self._cluster


def _load(runner: "Runner | ClusterRunner", trial: Trial) -> None:
    began = time.perf_counter()
    runner.load()
    trial.loading_seconds = time.perf_counter() - began


def _run(runner: "Runner | ClusterRunner", trial: Trial, keys: Sequence[bytes], until: Until | None = None) -> None:
    for key in keys:
        batch = runner.run([key], 0)
        trial.records += batch.records
        trial.seconds.append(batch.seconds)
        trial.dependencies.include(batch.dependencies or Dependencies())
        trial.in_process = runner.in_process
        if until and until(key, trial.records[-1]):
            break
