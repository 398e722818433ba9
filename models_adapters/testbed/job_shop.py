"""The job shop of the network-filter paper, whose data are not published. Those here are Law and Kelton's."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from twinopt.engine.space.axes import Floats, Indices
from twinopt.models_adapters.testbed.base import Input, Simulation, erlang, stream
from twinopt.models_adapters.testbed.shop import SKIP, run_shop

GROUPS = ("drills", "grinders", "lathes", "punches", "saws")
HOURS_BETWEEN_JOBS = 0.25
SHARES = (0.3, 0.5, 0.2)
ROUTES = np.array([[2, 0, 1, 4, SKIP], [3, 0, 2, SKIP, SKIP], [1, 4, 0, 3, 2]])
MEAN_HOURS = np.array([[0.50, 0.60, 0.85, 0.50, 0], [1.10, 0.80, 0.75, 0, 0], [1.20, 0.25, 0.70, 0.90, 1.00]])


class JobShop(Simulation):
    description = "At most 15 machines shared among the five groups of a job shop, for the least makespan."
    objective: ClassVar = {"minimise": "makespan", "constraints": [f"{' + '.join(GROUPS)} <= 15"]}
    outputs = ("makespan", "flow_time")

    jobs: int = Field(1000, ge=1, le=1_000_000, description="Jobs to finish.")

    def inputs(self) -> dict[str, Input]:
        return {group: Input({"low": 1, "high": 11}, most=1000) for group in GROUPS}

    def orders(self, seed: int) -> tuple[Floats, Indices, Floats]:
        """Each job's arrival, route and hours of work."""
        arrivals = stream(seed, 0).exponential(HOURS_BETWEEN_JOBS, self.jobs).cumsum()
        kinds = stream(seed, 1).choice(len(SHARES), self.jobs, p=SHARES)
        return arrivals, ROUTES[kinds], MEAN_HOURS[kinds] * erlang(stream(seed, 2), 2, self.jobs, len(GROUPS))

    def __call__(self, x: Mapping[str, Any], seed: int) -> dict[str, float]:
        arrivals, routes, hours = self.orders(seed)
        finished = run_shop([x[group] for group in GROUPS], arrivals, routes, hours).finished
        return {"makespan": float(finished.max()), "flow_time": float((finished - arrivals).mean())}
