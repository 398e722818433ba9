"""One day in a sandwich shop with a lunch rush. A run is a day, so a risk over runs is a share of days."""

import heapq
import random

# Customers an hour on a usual day.
PROFILE = (20, 25, 40, 90, 100, 50, 30, 25)


def simulate(x, seed):
    rng = random.Random(seed)
    busyness = rng.lognormvariate(0, 0.15)
    makers, tills = [0.0] * x["makers"], [0.0] * x["tills"]
    waits, prepared = [[] for _ in PROFILE], x["prepared"]
    for hour, rate in enumerate(PROFILE):
        clock = 60 * hour
        while (clock := clock + rng.expovariate(busyness * rate / 60)) < 60 * (hour + 1):
            making, paying, any_will_do = rng.gammavariate(4, 0.75), rng.gammavariate(2, 0.5), rng.random() < 0.4
            ready = clock
            if any_will_do and prepared and makers[0] > clock:
                prepared, making = prepared - 1, 0.0
            else:
                ready = max(clock, makers[0]) + making
                heapq.heapreplace(makers, ready)
            begin = ready + max(0.0, tills[0] - clock)
            heapq.heapreplace(tills, max(clock, tills[0]) + paying)
            waits[hour].append(begin - clock - making)
    return {"wait": [sum(own) / max(len(own), 1) for own in waits], "wasted": prepared}
