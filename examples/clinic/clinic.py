"""A walk-in clinic: patients register, see a nurse and then a doctor, and some need an X-ray. Times are in minutes.

Every queue is first come, first served, so the day can be worked out one stage at a time, without an event list.
"""

import heapq
import random
from statistics import fmean


def serve(arrivals, durations, servers):
    """When each patient leaves a stage."""
    free, leaving = [0.0] * servers, list(arrivals)
    for patient in sorted(range(len(arrivals)), key=arrivals.__getitem__):
        if durations[patient]:
            leaving[patient] = max(free[0], arrivals[patient]) + durations[patient]
            heapq.heapreplace(free, leaving[patient])
    return leaving


def simulate(x, seed, patients_per_hour=18.0, hours=100):
    # One seed gives every design the same patients, which makes designs far easier to tell apart.
    rng, arrivals, work, now = random.Random(seed), [], [], 0.0
    while (now := now + rng.expovariate(patients_per_hour / 60)) < 60 * hours:
        arrivals.append(now)
        x_ray = rng.uniform(8, 16) * (rng.random() < 0.3)
        work.append((rng.uniform(2, 6), rng.gammavariate(3, 3), rng.gammavariate(2, 8), x_ray))
    times = arrivals
    for durations, stage in zip(zip(*work, strict=True), ("clerks", "nurses", "doctors", "x_rays"), strict=True):
        times = serve(times, durations, x[stage])
    waits = [left - came - sum(needs) for came, left, needs in zip(arrivals, times, work, strict=True)]
    return {
        "wait": fmean(waits),
        "over_an_hour": fmean(wait > 60 for wait in waits),
        "doctors_busy": sum(needs[2] for needs in work) / (x["doctors"] * max(times)),
    }
