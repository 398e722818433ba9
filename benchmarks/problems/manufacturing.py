"""Lines, machines and processes."""

import numba
import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts, factor, queue_wait, reals


@numba.njit(cache=True)
def _last_departures(buffers: np.ndarray, times: np.ndarray) -> np.ndarray:
    """When the last part leaves a line that blocks after service. `times` is [run, part, machine]."""
    runs, parts, machines = times.shape
    ends, left = np.empty((len(buffers), runs)), np.zeros((parts, machines))
    for point in range(len(buffers)):
        for run in range(runs):
            for part in range(parts):
                now = 0.0
                for machine in range(machines):
                    now = max(now, left[part - 1, machine] if part else 0.0) + times[run, part, machine]
                    if machine < machines - 1 and part > buffers[point, machine]:
                        now = max(now, left[part - buffers[point, machine] - 1, machine + 1])
                    left[part, machine] = now
            ends[point, run] = now
    return ends


class Buffers(Problem):
    """Buffers between 7 to 13 machines that break down. Counts that act on their neighbours."""

    name, scoring_runs, PARTS = "buffers", 96, 120

    def draw(self, rng: np.random.Generator) -> None:
        machines = rng.integers(7, 14)
        self.times, self.repairs = rng.uniform(0.7, 1.1, machines), rng.uniform(1, 5, machines)
        self.variables, self.draws = {"slots": counts(0, 15, machines - 1)}, self.PARTS * machines
        self.objectives = [Term("minutes", rng.uniform(0.2, 0.6, machines - 1).round(2))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        luck = luck.reshape(len(luck), self.PARTS, -1)
        times = self.times * (1 + 0.2 * luck).clip(0.2) + self.repairs * (luck > 1.5)
        return {"minutes": _last_departures(x[:, 0].astype(np.int64), times)}


class Reactor(Problem):
    """Temperatures of 6 to 10 zones. Heat makes the product and spoils it, and steps between zones strain the tube."""

    name = "reactor"

    def draw(self, rng: np.random.Generator) -> None:
        self.zones = zones = rng.integers(6, 11)
        self.making, self.spoiling = rng.uniform(1.5, 3, zones) / zones, rng.uniform(0.2, 0.6, zones) / zones
        self.sensitivity, self.strain = rng.uniform([1.5, 3], [2.5, 4.5]), rng.uniform(2, 8)
        self.variables, self.draws = {"celsius": reals(200, 400, zones)}, zones + 1

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        heat, feed, product = (x - 300) / 100 + 0.05 * luck[:, 1:], 1.0, 0.0
        activity = factor(luck[:, 0], 0.1)
        for zone in range(self.zones):
            made = -feed * np.expm1(-self.making[zone] * activity * np.exp(self.sensitivity[0] * heat[..., zone]))
            kept = np.exp(-self.spoiling[zone] * np.exp(self.sensitivity[1] * heat[..., zone]))
            feed, product = feed - made, (product + made) * kept
        return {"cost": 100 * (1 - product) + self.strain * (np.diff(heat) ** 2).sum(axis=-1)}


class Rotor(Problem):
    """The angles of 6 to 9 weights that cancel a rotor's vibration at five sensors. Angles, and several basins."""

    name = "rotor"

    def draw(self, rng: np.random.Generator) -> None:
        weights = rng.integers(6, 10)
        self.influence = rng.normal(size=(weights, 5)) + 1j * rng.normal(size=(weights, 5))
        self.unbalance = -np.exp(2j * np.pi * rng.random(weights)) @ self.influence
        self.variables, self.draws = {"degrees": reals(0, 360, weights)}, weights + 5

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        mounted = np.exp(1j * np.radians(x)) * np.exp(0.06j * luck[:, 5:])
        shaking = mounted @ self.influence + self.unbalance * (1 + 0.05 * luck[:, :5])
        return {"cost": (np.abs(shaking) ** 2).mean(axis=-1)}


class Machining(Problem):
    """A tool, a speed and a number of passes for 3 or 4 cuts. Mixed kinds, with a cliff where the tool chatters."""

    name = "machining"

    def draw(self, rng: np.random.Generator) -> None:
        self.cuts = cuts = rng.integers(3, 5)
        self.lengths, self.depths = rng.uniform(1, 3, cuts), rng.uniform(3, 8, cuts)
        self.best_speeds, self.tool_prices = rng.uniform(120, 340, (cuts, 3)), rng.uniform(1, 4, (cuts, 3))
        self.stiffness = rng.uniform(300, 700, (cuts, 3))
        tools = {"choices": ["steel", "carbide", "ceramic"], "count": int(cuts)}
        self.variables = {"tool": tools, "speed": reals(60, 400, cuts), "passes": counts(1, 8, cuts)}
        self.draws = 2 * cuts

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        tools, speeds, passes = np.split(x, 3, axis=-1)
        own, (hardness, clamping) = (np.arange(self.cuts), tools.astype(int)), np.split(luck, 2, axis=-1)
        minutes = self.lengths * passes * 200 / speeds
        wear = 0.15 * minutes * self.tool_prices[own] * (speeds / self.best_speeds[own]) ** 3 * factor(hardness, 0.2)
        chatter = speeds * self.depths / passes > self.stiffness[own] * factor(clamping, 0.04)
        changes = (np.diff(tools) != 0).sum(axis=-1)
        return {"cost": (minutes + wear + 15 * chatter).sum(axis=-1) + 1.5 * changes}


class Damper(Problem):
    """Six settings of a damped oscillation on top of a decay, by one summed error. A valley, without noise."""

    name, noise = "damper", "none"

    def draw(self, rng: np.random.Generator) -> None:
        self.true = rng.uniform([1, 0.2, 1, 0.3, 0.5, 0.2], [2.8, 1, 2.8, 2.5, 2.5, 1])
        self.variables = {"setting": reals(0.1, 3, 6)}

    def promising(self) -> list[np.ndarray]:
        return [self.true]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"cost": np.sqrt(((self._curve(x) - self._curve(self.true)) ** 2).mean(axis=-1))}

    def _curve(self, x: np.ndarray) -> np.ndarray:
        swing, damping, rate, phase, offset, decay = np.split(x, 6, axis=-1)
        times = np.linspace(0, 4, 40)
        return swing * np.exp(-damping * times) * np.cos(rate * times + phase) + offset * np.exp(-decay * times)


class Controller(Problem):
    """The gains of two loops that disturb each other, with a delay. A valley beside the cliff of instability."""

    name, held_out, scoring_runs, STEPS = "controller", True, 64, 40

    def draw(self, rng: np.random.Generator) -> None:
        self.inertia, self.delay = rng.uniform(0.7, 0.9, 2), rng.integers(1, 4)
        self.coupling = (np.eye(2) + rng.uniform(0.2, 0.7, 2) * np.eye(2)[::-1]) * (1 - self.inertia)
        self.variables = {"gain": reals(0, 3, 2), "integral": reals(0, 0.6, 2), "derivative": reals(0, 3, 2)}
        self.draws = 2 * self.STEPS + 1

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        gain, integral, derivative = np.split(x, 3, axis=-1)
        level = total = before = cost = np.zeros((len(x), len(luck), 2))
        valves, strength = [level] * self.delay, factor(luck[:, :1], 0.08)
        for step in range(self.STEPS):
            error = np.array([1.0, step >= self.STEPS // 2]) - level
            total = total + error
            valves.append((gain * error + integral * total + derivative * (error - before)).clip(-6, 6))
            upset = 0.03 * luck[:, 1 + 2 * step : 3 + 2 * step]
            level, before = self.inertia * level + strength * valves[step] @ self.coupling + upset, error
            cost = cost + np.abs(error)
        return {"cost": cost.sum(axis=-1)}


class Mill(Problem):
    """Machines and speeds at three stages: cost against hours in the mill against scrap. Three objectives."""

    name, group, budget = "mill", "fronts", 300

    def draw(self, rng: np.random.Generator) -> None:
        self.loads, self.spoilage = rng.uniform(1.5, 3.6, 3), rng.uniform(0.5, 2, 3)
        prices = np.append(rng.integers(4, 10, 3), [0, 0, 0])
        self.variables, self.draws = {"machines": counts(1, 9, 3), "speed": counts(1, 9, 3)}, 6
        self.objectives = [Term(prices=prices), Term("hours"), Term("scrap")]
        self.worst = (prices[:3] @ (self.loads + 3), 10, 2.4 * self.spoilage.sum())

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        machines, speeds = x[..., :3], 0.6 + 0.1 * x[..., 3:]
        hours = (1 + queue_wait(self.loads * factor(luck[:, :3], 0.05) / speeds, machines, 100)) / speeds
        scrap = self.spoilage * speeds**3 * factor(luck[:, 3:], 0.2)
        return {"hours": hours.sum(axis=-1), "scrap": scrap.sum(axis=-1)}
