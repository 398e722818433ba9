"""The models of the throughput benchmark. All have 15 whole variables."""

import math
import random
import time

LOW, HIGH, COUNT = -50, 50, 15
VARIABLES = {"x": {"low": LOW, "high": HIGH, "count": COUNT}}
SLEEP, SIGMA = 0.5, 0.5


def bowl(x):
    return float(sum(value * value for value in x["x"]))


def free(x):
    """Too rugged to converge on. A search that has converged asks for few new runs, and little would be measured."""
    return float(sum(value * value for value in x["x"]) * 7919 % 10_007)


def vectorised(x):
    """`free`, for many runs at once."""
    return (x["x"] * x["x"]).sum(axis=1) * 7919 % 10_007


def burning(x):
    """Takes 100 ms of CPU time, however long it has to wait for it."""
    end = time.process_time() + 0.1
    while time.process_time() < end:
        sum(range(1000))
    return free(x)


def sleeping(x):
    """Sleeps for a log-normal time, and says when."""
    began = time.time()
    time.sleep(random.Random(repr(x)).lognormvariate(math.log(SLEEP) - SIGMA**2 / 2, SIGMA))
    return {"value": bowl(x), "began": began, "ended": time.time()}
