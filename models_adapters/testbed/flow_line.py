"""The three-stage flow line of Pichitlamken, Nelson and Hong, whose throughput is known exactly."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from twinopt.engine.space.axes import Floats
from twinopt.models_adapters.testbed.base import Input, Simulation, compiled, stream

BEST = {"rate": [6, 7, 7], "places": [12, 8]}


class FlowLine(Simulation):
    description = "Service rates and buffer places of three servers in a row, for the highest throughput."
    objective: ClassVar = {"maximise": "throughput", "constraints": ["sum(rate) <= 20", "sum(places) == 20"]}
    outputs = ("throughput",)

    horizon: float = Field(100, gt=0, le=10_000, description="Time over which the throughput is measured.")

    def inputs(self) -> dict[str, Input]:
        return {
            "rate": Input({"low": 1, "high": 18, "count": 3}, least=0.001, most=1000),
            "places": Input({"low": 1, "high": 19, "count": 2}, most=50),
        }

    def optimum(self) -> float:
        return exact_throughput(BEST)

    def __call__(self, x: Mapping[str, Any], seed: int) -> dict[str, float]:
        rates, (second, third) = x["rate"], x["places"]
        # The line forgets its empty start like a random walk over its places, by a factor e in about (places / pi)²
        # jobs of the slowest server. This is twenty times as long. Counting over a fixed time, and not timing a fixed
        # number of jobs, then leaves no bias.
        warm_up = 2 * (second + third + 3) ** 2 / min(rates)
        end = warm_up + self.horizon
        # Ten standard deviations more than the slowest server could finish on its own.
        jobs = int(min(rates) * end + 10 * math.sqrt(min(rates) * end))
        times = [stream(seed, server).exponential(1 / rate, jobs) for server, rate in enumerate(rates)]
        left = departures(np.array(times), int(second), int(third))
        return {"throughput": int(np.count_nonzero((left > warm_up) & (left <= end))) / self.horizon}


@compiled
def departures(times: Floats, second: int, third: int) -> Floats:
    """When each job leaves the line. A served job stays on its server until the next stage has a place."""
    jobs = times.shape[1]
    first, middle, last = 0.0, np.zeros(jobs), np.zeros(jobs)
    for job in range(jobs):
        first += times[0, job]
        if job >= second:
            first = max(first, middle[job - second])
        middle[job] = max(first, middle[job - 1] if job else 0.0) + times[1, job]
        if job >= third:
            middle[job] = max(middle[job], last[job - third])
        last[job] = max(middle[job], last[job - 1] if job else 0.0) + times[2, job]
    return last


def exact_throughput(x: Mapping[str, Any]) -> float:
    """The expected throughput of a run at this point, from the line's Markov chain."""
    rates, (second, third) = x["rate"], x["places"]
    # A state counts the jobs that server 1 has finished and server 2 has not, and likewise for servers 2 and 3.
    # A job that blocks server 2 counts towards the third stage, but still takes a place in the second.
    states = [
        (a, b) for a, b in itertools.product(range(second + 2), range(third + 2)) if a + (b > third) <= second + 1
    ]
    number = {state: index for index, state in enumerate(states)}
    balance = np.zeros((len(states), len(states)))
    for (a, b), index in number.items():
        for rate, target in zip(rates, [(a + 1, b), (a - 1, b + 1), (a, b - 1)], strict=True):
            if target in number:
                balance[number[target], index] += rate
                balance[index, index] -= rate
    # One balance equation follows from the others, and gives way to the sum of the probabilities.
    balance[0] = 1
    shares = np.linalg.solve(balance, np.eye(1, len(states))[0])
    return float(rates[2] * shares[[b > 0 for _, b in states]].sum())
