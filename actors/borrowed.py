"""One simulator on a cluster, for runs that are made apart from any search. The user's own node may lack a GPU."""

import time
from collections.abc import Sequence
from typing import Any

import ray

from twinopt.actors.cluster import Cluster
from twinopt.actors.fleet import Fleet, unwrapped
from twinopt.engine.errors import TwinoptError
from twinopt.models_adapters.hosting.runner import Batch
from twinopt.models_adapters.identity.seen import Seen
from twinopt.models_adapters.simulation import Simulation

MOST_DEATHS = 3


class BorrowedRunner:
    """It is used as a `Runner` is."""

    in_process = False

    def __init__(self, simulation: Simulation, cluster: Cluster) -> None:
        self._fleet = Fleet([simulation], cluster, workers=1)
        self._simulator: Any = None

    def run(self, keys: Sequence[bytes], seconds: float) -> Batch:
        try:
            while self._fleet.deaths < MOST_DEATHS:
                self._fleet.grow(1)
                for _, simulator in self._fleet.ready():
                    self._simulator = simulator
                if self._simulator:
                    batch: Batch = ray.get(self._simulator.run.remote(list(keys), seconds))
                    return batch
                time.sleep(0.05)
        except TwinoptError as error:
            raise unwrapped(error) from None
        except ray.exceptions.RayActorError:
            pass
        raise TwinoptError("a simulator was lost while it checked a stored run; run the command again")

    def close(self) -> Seen:
        return self._fleet.close()[0]
