"""Roads, buses and flights."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, counts, factor, reals


class Signals(Problem):
    """The offsets of 6 to 10 traffic lights in a cycle of 90 s. Phases that act through their differences."""

    name, CYCLE = "signals", 90

    def draw(self, rng: np.random.Generator) -> None:
        lights = rng.integers(6, 11)
        # Junction 0 keeps the clock. Roads run both ways along a ring, and three cross it.
        ring, across = np.arange(lights + 1), rng.choice(lights + 1, 3, replace=False)
        starts, ends = np.append(ring, across), np.append(ring + 1, across + lights // 2) % (lights + 1)
        self.starts, self.ends = np.append(starts, ends), np.append(ends, starts)
        self.seconds, self.flows = np.tile(rng.uniform(15, 70, len(starts)), 2), rng.gamma(2, 1, 2 * len(starts))
        self.variables, self.draws = {"offset": reals(0, self.CYCLE, lights)}, 2 * len(self.flows)

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        offsets, (pace, demand) = np.insert(x, 0, 0, axis=-1), np.split(luck, 2, axis=-1)
        turn = 2j * np.pi / self.CYCLE
        early = np.exp(turn * (offsets[..., self.ends] - offsets[..., self.starts]))
        early = early * np.exp(-turn * self.seconds * factor(pace, 0.08))
        # A platoon's delay is least when it meets the green, and rises faster when it is late than when it is early.
        delays = 20 - 14 * early.real + 5 * (early * early).imag
        return {"cost": (delays * self.flows * factor(demand, 0.15)).sum(axis=-1) / self.flows.sum()}


class Timetable(Problem):
    """The minutes at which 6 to 9 half-hourly buses leave. A missed connection is a cliff, so the ground is rugged."""

    name, held_out = "timetable", True

    def draw(self, rng: np.random.Generator) -> None:
        lines = rng.integers(6, 10)
        self.starts = rng.integers(lines + 1, size=3 * lines)
        self.ends = (self.starts + rng.integers(1, lines + 1, 3 * lines)) % (lines + 1)
        self.minutes, self.passengers = rng.uniform(0, 30, 3 * lines), rng.gamma(1.5, 10, 3 * lines)
        self.variables, self.draws = {"minute": reals(0, 30, lines)}, 6 * lines

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        departures, (delay, demand) = np.insert(x, 0, 0, axis=-1), np.split(luck, 2, axis=-1)
        slack = departures[..., self.ends] - departures[..., self.starts] - self.minutes - factor(delay, 0.6)
        waits = slack - 30 * np.floor(slack / 30)
        return {"cost": (waits * self.passengers * factor(demand, 0.2)).sum(axis=-1) / self.passengers.sum()}


class Tolls(Problem):
    """Tolls on 8 to 12 roads, for the least time in traffic. Drivers weigh the sums along their routes."""

    name, held_out, noise, scoring_runs = "tolls", True, "separate", 32

    def draw(self, rng: np.random.Generator) -> None:
        roads = rng.integers(8, 13)
        # Each of four journeys has three routes, of three roads each.
        self.routes = rng.permuted(np.tile(np.arange(roads) < 3, (12, 1)), axis=1).astype(float)
        self.minutes, self.demands = rng.uniform(3, 10, roads), rng.uniform(0.7, 1.3, 4).repeat(3)
        self.capacities = (self.demands / 3 @ self.routes + 0.3) * rng.uniform(0.6, 1.3, roads)
        self.variables, self.draws = {"toll": reals(0, 15, roads)}, 4 + roads

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        demands = self.demands * factor(luck[:, :4], 0.03).repeat(3, axis=1)
        capacities, flows = self.capacities * factor(luck[:, 4:], 0.03), demands / 3 @ self.routes
        # The method of successive averages.
        for day in range(2, 10):
            minutes = self.minutes * (1 + 0.6 * (flows / capacities) ** 2)
            liking = np.exp(-0.2 * (minutes + x) @ self.routes.T)
            shares = liking / (liking @ np.kron(np.eye(4), np.ones((3, 3))))
            flows = flows + (demands * shares @ self.routes - flows) / day
        return {"cost": (flows * self.minutes * (1 + 0.6 * (flows / capacities) ** 2)).sum(axis=-1)}


class Overbooking(Problem):
    """Seats sold beyond capacity on 20 to 40 flights, where those left behind take the next. Counts; separate luck."""

    name, held_out, noise, scoring_runs, DAYS = "overbooking", True, "separate", 32, 4

    def draw(self, rng: np.random.Generator) -> None:
        flights = rng.integers(20, 41)
        self.absent, self.fares = rng.uniform(3, 20, flights), rng.uniform(1, 3, flights)
        self.variables, self.draws = {"extra": counts(0, 30, flights)}, self.DAYS * flights

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        absent = self.absent + np.sqrt(self.absent) * luck.reshape(len(luck), self.DAYS, -1)
        left = bumped = 0.0
        for flight in range(len(self.fares)):
            left = (left + x[..., flight, None] - absent[..., flight]).clip(0)
            bumped = bumped + left
        return {"cost": 4 * np.log1p(bumped / 200).mean(axis=-1) * 200 - x @ self.fares}
