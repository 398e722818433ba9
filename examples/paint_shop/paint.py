"""One paint booth and a day's batches. A change of colour takes cleaning, most of all from dark to light."""

import random

# The darkness of each batch's colour, its minutes of painting, and the minute by which it is due.
BATCHES = {
    "black": (9, 40, 420),
    "white": (0, 55, 200),
    "red": (6, 35, 150),
    "silver": (2, 50, 480),
    "navy": (8, 30, 500),
    "yellow": (1, 25, 260),
    "green": (5, 45, 330),
    "grey": (4, 40, 520),
}


def simulate(x, seed):
    rng = random.Random(seed)
    luck = {batch: rng.lognormvariate(0, 0.15) for batch in BATCHES}
    now = cleaning = late = before = 0
    for batch in x["order"]:
        darkness, minutes, due = BATCHES[batch]
        change = 5 + (8 * (before - darkness) if before > darkness else darkness - before)
        cleaning += change
        now += change + minutes * luck[batch]
        late += max(0, now - due)
        before = darkness
    return {"finish": now, "cleaning": cleaning, "late": late}
