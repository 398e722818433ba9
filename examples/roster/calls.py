"""A week in a call centre. Calls come at random, and wait in one queue for the agents who are on duty."""

import heapq

import numpy as np

HOURS = np.arange(168)
BY_DAY = np.array([1.1, 1.0, 1.0, 1.0, 0.9, 0.6, 0.4])
BY_HOUR = 8 + 80 * np.exp(-(((HOURS % 24 - 10) / 3) ** 2)) + 55 * np.exp(-(((HOURS % 24 - 16) / 4) ** 2))


def simulate(x, seed, demand=1.0):
    """The mean wait in minutes, over the week and in each hour."""
    rng, staff = np.random.default_rng(seed), x["staff"]
    calls = rng.poisson(demand * BY_HOUR * BY_DAY[HOURS // 24])
    hours = HOURS.repeat(calls)
    arrivals = np.sort(60 * (hours + rng.random(len(hours))))
    busy_until, now, waits = [], 0.0, []
    for came, talk in zip(arrivals.tolist(), rng.gamma(3, 2, len(hours)).tolist(), strict=True):
        now = max(now, came)
        while True:
            while busy_until and busy_until[0] <= now:
                heapq.heappop(busy_until)
            if len(busy_until) < staff[int(now // 60) % len(staff)]:
                break
            now = min(busy_until[0], 60 * (now // 60 + 1))
        heapq.heappush(busy_until, now + talk)
        waits.append(now - came)
    return {"wait": np.mean(waits), "hourly": np.bincount(hours, waits, len(HOURS)) / calls.clip(1)}
