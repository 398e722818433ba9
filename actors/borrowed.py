"""One simulator on a cluster, for runs that are made apart from any search. The user's own node may lack a GPU."""

import time
from collections.abc import Sequence
from typing import Any

import ray

from twinopt.actors.cluster import Cluster
from twinopt.actors.pool import WorkerPool, unwrap_error
from twinopt.engine.errors import TwinoptError
from twinopt.models_adapters.identity.dependencies import Dependencies
from twinopt.models_adapters.simulation import SimulationSpec
from twinopt.models_adapters.worker.runner import Batch

MOST_DEATHS = 3


class ClusterRunner:
    """It is used as a `Runner` is."""

    in_process = False

    def __init__(self, simulation: SimulationSpec, cluster: Cluster) -> None:
        self._pool = WorkerPool([simulation], cluster, workers=1)
        self._simulator: Any = None

    def run(self, keys: Sequence[bytes], seconds: float) -> Batch:
        try:
            while self._pool.deaths < MOST_DEATHS:
                self._pool.grow(1)
                for _, simulator in self._pool.ready():
                    self._simulator = simulator
                if self._simulator:
                    batch: Batch = ray.get(self._simulator.run.remote(list(keys), seconds))
                    return batch
                time.sleep(0.05)
        except TwinoptError as error:
            raise unwrap_error(error) from None
        except ray.exceptions.RayActorError:
            pass
        raise TwinoptError("a simulator was lost while it checked a stored run; run the command again")

    def close(self) -> Dependencies:
        return self._pool.close()[0]
