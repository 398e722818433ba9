"""A shop of groups of identical servers, each with one first-in, first-out queue. Several models are built on it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from twinopt.engine.space.axes import Floats, Indices
from twinopt.models_adapters.testbed.base import compiled

# In a route, a step that the job leaves out.
SKIP = -1


class Shift(NamedTuple):
    """finished: when each job left, or inf. busy: the time that each group's servers worked, added up."""

    finished: Floats
    busy: Floats


def run_shop(
    servers: ArrayLike,
    arrivals: Floats,
    routes: Indices,
    times: Floats,
    *,
    pallets: int | None = None,
    horizon: float = math.inf,
) -> Shift:
    """Job j arrives at `arrivals[j]`, which must be in order, and spends `times[j, k]` in group `routes[j, k]`.

    With `pallets`, at most that many jobs are inside and the others wait at the door.
    """
    return Shift(
        *_events(
            np.array(servers, dtype=np.int64),
            np.array(arrivals, dtype=np.float64),
            np.array(routes, dtype=np.int64, order="C"),
            np.array(times, dtype=np.float64, order="C"),
            int(pallets or len(arrivals)),
            float(horizon),
        )
    )


@compiled
def _events(
    servers: Indices, arrivals: Floats, routes: Indices, times: Floats, pallets: int, horizon: float
) -> tuple[Floats, Floats]:
    jobs, steps = routes.shape
    groups = len(servers)
    finished = np.full(jobs, np.inf)
    busy = np.zeros(groups)
    step = np.full(jobs, -1)
    idle = servers.copy()
    # Each queue is a chain of jobs.
    head, tail, behind = np.full(groups, -1), np.full(groups, -1), np.full(jobs, -1)
    # The jobs in service, and when each ends. They are so few that a scan beats a heap.
    serving, ends, active = np.full(jobs, -1), np.zeros(jobs), 0
    admitted, now = 0, 0.0
    while True:
        soonest, slot = np.inf, -1
        if admitted < jobs and pallets:
            soonest = max(now, arrivals[admitted])
        for candidate in range(active):
            if ends[candidate] < soonest:
                soonest, slot = ends[candidate], candidate
        if soonest > horizon or soonest == np.inf:
            return finished, busy
        now = soonest

        freed = joined = -1
        if slot < 0:
            job = admitted
            admitted += 1
            pallets -= 1
        else:
            job = serving[slot]
            active -= 1
            serving[slot], ends[slot] = serving[active], ends[active]
            freed = routes[job, step[job]]
            idle[freed] += 1

        step[job] += 1
        while step[job] < steps and routes[job, step[job]] == SKIP:
            step[job] += 1
        if step[job] == steps:
            finished[job] = now
            pallets += 1
        else:
            joined = routes[job, step[job]]
            behind[job] = -1
            if head[joined] < 0:
                head[joined] = job
            else:
                behind[tail[joined]] = job
            tail[joined] = job

        for group in (freed, joined):
            if group >= 0 and idle[group] and head[group] >= 0:
                job = head[group]
                head[group] = behind[job]
                idle[group] -= 1
                serving[active], ends[active] = job, now + times[job, step[job]]
                busy[group] += min(ends[active], horizon) - now
                active += 1
