"""Tractors that circle between a depot and production lines, on track that they share. Several models are built on it.

Stock is counted in minutes of production. A line runs while it has stock of every one of its parts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from twinopt.engine.space.axes import Floats, Indices
from twinopt.models_adapters.testbed.base import compiled, stream

# As a section: room for any number of tractors. As a part: nothing to unload.
NONE = -1
SHIFT = 480.0
# Each leg takes its nominal time multiplied by a uniform number within this of 1.
SPREAD = 0.4


class Leg(NamedTuple):
    """Drive for `minutes` on a section that holds one tractor, then unload up to `load` of a part.

    A tractor keeps its section until the next is free. So that none waits for ever, every route takes its sections in
    rising order and ends at the depot, whose section is NONE.
    """

    section: int
    minutes: float
    part: int = NONE
    load: float = 0.0


class Plant(NamedTuple):
    """lines, rooms: for each part, the line that uses it and the most stock that fits there, which it starts with.

    patience: how long a tractor whose load does not fit stands in the aisle, before it unloads what it can and leaves.
    """

    lines: Sequence[int]
    rooms: Sequence[float]
    patience: float


class Supply(NamedTuple):
    """What a shift came to, in minutes.

    running: for each line. delivered, offered: for each part, what was unloaded and what was brought.
    blocked: the time that tractors waited for a section, added up.
    """

    running: Floats
    delivered: Floats
    offered: Floats
    blocked: float


def paces(routes: int, most: int, legs: int, seed: int) -> Floats:
    """The factor on each successive leg of each route's k-th tractor, as [k, route, leg]."""
    return np.array([stream(seed, k).uniform(1 - SPREAD, 1 + SPREAD, (legs, routes)).T for k in range(most)])


def run_tractors(plant: Plant, routes: Sequence[Sequence[Leg]], fleet: Sequence[int], seed: int) -> Supply:
    """One shift with `fleet[r]` tractors on `routes[r]`."""
    lengths = np.array([len(route) for route in routes], dtype=np.int64)
    table = np.array([leg for route in routes for leg in route], dtype=np.float64)
    laps = [int(SHIFT / (1 - SPREAD) / sum(leg.minutes for leg in route)) + 2 for route in routes]
    tractors = np.array([(k, route) for route, size in enumerate(fleet) for k in range(size)], dtype=np.int64)
    pace = paces(len(routes), max(1, *fleet), int((lengths * laps).max()), seed)
    return Supply(
        *_events(
            np.array(plant.lines, dtype=np.int64),
            np.array(plant.rooms, dtype=np.float64),
            float(plant.patience),
            table,
            (lengths.cumsum() - lengths)[tractors[:, 1]],
            lengths[tractors[:, 1]],
            np.ascontiguousarray(pace[tractors[:, 0], tractors[:, 1]]),
            max(plant.lines) + 1,
            int(table[:, 0].max()) + 1,
        )
    )


@compiled
def _events(
    lines: Indices,
    rooms: Floats,
    patience: float,
    table: Floats,
    first: Indices,
    length: Indices,
    pace: Floats,
    line_count: int,
    sections: int,
) -> tuple[Floats, Floats, Floats, float]:
    """A tractor's route is the `length` rows of `table` from `first`, with the fields of a Leg as columns."""
    tractors, parts = len(first), len(lines)
    stock, delivered, offered = rooms.copy(), np.zeros(parts), np.zeros(parts)
    running, updated, occupant = np.zeros(line_count), np.zeros(line_count), np.full(sections, NONE)
    # A tractor's clock is when it next acts, or inf while it is blocked, which it has been since `since`.
    clock, since, aboard = np.zeros(tractors), np.zeros(tractors), np.zeros(tractors)
    legs, held, awaited = np.full(tractors, 0), np.full(tractors, NONE), np.full(tractors, NONE)
    blocked = 0.0
    while True:
        now, tractor = SHIFT, NONE
        for candidate in range(tractors):
            if clock[candidate] < now:
                now, tractor = clock[candidate], candidate
        if tractor == NONE:
            break

        row = first[tractor] + (legs[tractor] - 1) % length[tractor]
        part = int(table[row, 2])
        if legs[tractor] and part != NONE:
            line = lines[part]
            used = now - updated[line]
            for other in range(parts):
                if lines[other] == line:
                    used = min(used, stock[other])
            for other in range(parts):
                if lines[other] == line:
                    stock[other] -= used
            running[line] += used
            updated[line] = now

            arriving = aboard[tractor] == 0
            load = table[row, 3] if arriving else aboard[tractor]
            unloaded = min(load, rooms[part] - stock[part])
            stock[part] += unloaded
            delivered[part] += unloaded
            offered[part] += load if arriving else 0.0
            aboard[tractor] = load - unloaded if arriving else 0.0
            if aboard[tractor] > 0:
                clock[tractor] = now + patience
                continue

        since[tractor] = now
        wanted = int(table[first[tractor] + legs[tractor] % length[tractor], 0])
        if wanted != NONE and occupant[wanted] != NONE:
            clock[tractor] = np.inf
            awaited[tractor] = wanted
            continue

        # Each move frees a section, and so may let a waiting tractor move in its turn.
        while tractor != NONE:
            row = first[tractor] + legs[tractor] % length[tractor]
            freed, held[tractor] = held[tractor], int(table[row, 0])
            if held[tractor] != NONE:
                occupant[held[tractor]] = tractor
            blocked += now - since[tractor]
            clock[tractor] = now + table[row, 1] * pace[tractor, legs[tractor]]
            legs[tractor] += 1
            awaited[tractor] = NONE
            tractor = NONE
            if freed != NONE:
                occupant[freed] = NONE
                for candidate in range(tractors):
                    if awaited[candidate] == freed and (tractor == NONE or since[candidate] < since[tractor]):
                        tractor = candidate

    for tractor in range(tractors):
        if awaited[tractor] != NONE:
            blocked += SHIFT - since[tractor]
    for line in range(line_count):
        used = SHIFT - updated[line]
        for part in range(parts):
            if lines[part] == line:
                used = min(used, stock[part])
        running[line] += used
    return running, delivered, offered, blocked
