"""Clinics, ambulances, doses and epidemics."""

import numba
import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts, factor, queue_wait, reals, uniform


class Appointments(Problem):
    """When to book 8 to 14 patients. The times act through their differences."""

    name, DAYS = "appointments", 5

    def draw(self, rng: np.random.Generator) -> None:
        patients = rng.integers(8, 15)
        self.minutes, self.spreads = rng.uniform(8, 30, patients), rng.uniform(0.2, 0.5, patients)
        self.overtime = rng.uniform(1, 3)
        self.variables = {"minute": reals(0, round(1.3 * self.minutes.sum()), patients)}
        self.draws = self.DAYS * patients

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        visits = self.minutes * factor(luck.reshape(len(luck), self.DAYS, -1), self.spreads)
        free = waits = 0.0
        for patient in range(len(self.minutes)):
            booked = x[..., patient, None]
            begins = np.maximum(free, booked)
            waits, free = waits + begins - booked, begins + visits[..., patient]
        return {"cost": (waits + self.overtime * free).mean(axis=-1)}


class Ambulances(Problem):
    """Where to put 4 to 6 stations among nine towns. The stations are interchangeable, and there are several basins."""

    name, CALLS = "ambulances", 40

    def draw(self, rng: np.random.Generator) -> None:
        stations = rng.integers(4, 7)
        self.towns, self.sizes = rng.uniform(3, 37, (9, 2)) @ [1, 1j], rng.dirichlet(np.full(9, 3.0)).cumsum()[:-1]
        self.variables, self.draws = {"east": reals(0, 40, stations), "north": reals(0, 40, stations)}, 3 * self.CALLS

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        town, east, north = np.split(luck, 3, axis=-1)
        calls = self.towns[np.searchsorted(self.sizes, uniform(town))] + 1.5 * (east + 1j * north)
        nearest, stations = np.inf, x.shape[-1] // 2
        for station in range(stations):
            squared = (calls.real - x[..., [station]]) ** 2 + (calls.imag - x[..., [stations + station]]) ** 2
            nearest = np.minimum(nearest, squared)
        return {"cost": np.sqrt(nearest).mean(axis=-1)}


class Desks(Problem):
    """The cheapest staff at 6 to 14 desks that keep a patient's total wait within a limit. Counts."""

    name = "desks"

    def draw(self, rng: np.random.Generator) -> None:
        desks = rng.integers(6, 15)
        self.loads, self.minutes = rng.uniform(1, 7, desks), rng.uniform(2, 8, desks)
        self.wages = rng.integers(2, 10, desks)
        self.variables, self.draws = {"staff": counts(1, 14, desks)}, 2 * desks
        self.objectives, self.limits = [Term(prices=self.wages)], [(Term("wait"), round(0.8 * desks, 1))]

    def simulate(self, x: np.ndarray, luck: np.ndarray, load: float = 1) -> Outputs:
        demand, bunching = np.split(luck, 2, axis=-1)
        waits = self.minutes * queue_wait(load * self.loads * factor(demand, 0.05), x) * factor(bunching, 0.25)
        return {"wait": waits.sum(axis=-1)}


class DesksFront(Desks):
    """The same desks: cost against the wait."""

    name, group, budget = "desks-front", "fronts", 300

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.objectives, self.limits = [Term(prices=self.wages), Term("wait")], []
        self.worst = (self.wages @ (self.loads + 2.5 * np.sqrt(self.loads)), 5.0 * len(self.loads))


class DesksRobust(Desks):
    """The same desks, whose limit must hold at five levels of demand."""

    name, group, budget, scenarios = "desks-robust", "scenarios", 600, (1.0, 0.8, 0.9, 1.1, 1.2)


class Stages(Problem):
    """The cheapest staff at 3 to 6 stages, over a long run. The wait rises steeply, and in overload along a line."""

    name, scoring_runs = "stages", 256

    def draw(self, rng: np.random.Generator) -> None:
        stages = rng.integers(3, 7)
        self.loads, self.minutes = rng.uniform(1, 6, stages), rng.uniform(3, 16, stages)
        self.wages, self.length = rng.integers(2, 12, stages), rng.uniform(2000, 8000)
        lows, highs = np.ceil(rng.uniform(0.5, 0.9, stages) * self.loads), np.ceil(2 * self.loads + 1)
        self.variables = {f"staff_{i}": {"low": int(lows[i]), "high": int(highs[i])} for i in range(stages)}
        self.objectives, self.draws = [Term(prices=self.wages)], 2 * stages
        self.limits = [(Term("wait"), round(rng.uniform(0.2, 0.6) * self.minutes.sum(), 1))]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        demand, bunching = np.split(luck, 2, axis=-1)
        loads = self.loads * factor(demand, 0.03)
        # The busier a stage is, the more its wait varies from run to run.
        bunching = factor(bunching, 0.1 + 0.4 * np.minimum(loads / x, 1) ** 4)
        backlog = self.length / 2 * (loads / x - 0.97).clip(0)
        return {"wait": (self.minutes * queue_wait(loads, x, 0) * bunching + backlog).sum(axis=-1)}


class Dosing(Problem):
    """8 to 12 doses that hold a drug's level on target in patients who differ. The doses act through sums."""

    name, held_out, scoring_runs = "dosing", True, 64

    def draw(self, rng: np.random.Generator) -> None:
        doses = rng.integers(8, 13)
        self.since = (np.arange(1, 3 * doses + 4) - 3 * np.arange(doses)[:, None]).clip(0)
        self.clearance, self.uptake = rng.uniform(0.06, 0.15), rng.uniform(0.6, 1.2)
        self.target = np.interp(np.arange(3 * doses + 3), np.linspace(0, 3 * doses, 4), rng.uniform(40, 110, 4))
        self.variables, self.draws = {"mg": reals(0, 120, doses)}, 2 + len(self.target)

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        clearance = self.clearance * factor(luck[:, 0, None, None], 0.1)
        curves = np.exp(-clearance * self.since) - np.exp(-self.uptake * self.since)
        levels = np.tensordot(x[:, 0], curves, (1, 1)) * factor(luck[:, 1:2], 0.08) + 4 * luck[:, 2:]
        errors = levels - self.target
        return {"cost": np.sqrt((errors**2 * (1 + 2 * (errors > 0))).mean(axis=-1))}


@numba.njit(cache=True)
def _outbreaks(settings: np.ndarray, contacts: np.ndarray) -> np.ndarray:
    """The shares ill and in hospital at every fourth step, as [point, run, curve, time]. `contacts` is [run, step]."""
    curves = np.empty((len(settings), len(contacts), 2, contacts.shape[1] // 4))
    for point in range(len(settings)):
        contact, onset, recovery, admission, discharge, waning = settings[point] / 2
        for run in range(len(contacts)):
            well, exposed, ill, admitted = 0.99, 0.0, 0.01, 0.0
            for step in range(contacts.shape[1]):
                caught, immune = contact * contacts[run, step] * well * ill, 1 - well - exposed - ill - admitted
                well, exposed, ill, admitted = (
                    well - caught + waning * immune,
                    exposed + caught - onset * exposed,
                    ill + onset * exposed - (recovery + admission) * ill,
                    admitted + admission * ill - discharge * admitted,
                )
                if step % 4 == 0:
                    curves[point, run, 0, step // 4], curves[point, run, 1, step // 4] = ill, admitted
    return curves


class Epidemic(Problem):
    """Six rates of an epidemic, by the summed error of two curves. A narrow valley beside broad hollows; no noise."""

    name, noise, STEPS = "epidemic", "none", 160

    def draw(self, rng: np.random.Generator) -> None:
        self.rates = self.true_rates(rng)
        curves = _outbreaks(self.rates[None], np.ones((1, self.STEPS)))[0, 0]
        self.peaks = curves.max(axis=1, keepdims=True)
        self.data, self.variables = curves / self.peaks, {"rate": reals(0.02, 1, 6)}

    def true_rates(self, rng: np.random.Generator) -> np.ndarray:
        return rng.uniform([0.55, 0.15, 0.08, 0.04, 0.1, 0.03], [0.95, 0.6, 0.22, 0.12, 0.5, 0.12])

    def promising(self) -> list[np.ndarray]:
        return [self.rates]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        errors = _outbreaks(x[:, 0], np.ones((1, self.STEPS))) / self.peaks - self.data
        return {"cost": np.sqrt((errors**2).mean(axis=(-1, -2)))}


class EpidemicFit(Epidemic):
    """The same epidemic as a calibration, so that a method may learn each residual."""

    name, group, budget = "epidemic-fit", "fits", 300

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.measured = {"ill": self.data[0], "admitted": self.data[1]}

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        contacts = factor(luck, 0.3) if self.draws else np.ones((1, self.STEPS))
        curves = _outbreaks(x[:, 0], contacts) / self.peaks
        return {"ill": curves[:, :, 0], "admitted": curves[:, :, 1]}


class OutbreakFit(EpidemicFit):
    """The same calibration, where the number of contacts varies from day to day."""

    name, noise, draws = "outbreak-fit", "common", Epidemic.STEPS


class KnownEpidemic(Epidemic):
    """One such epidemic, by its sum of squared errors, for runs against the clock."""

    name, group, fixed = "one-epidemic", "clock", True

    def true_rates(self, rng: np.random.Generator) -> np.ndarray:
        return np.array([0.62, 0.28, 0.17, 0.09, 0.21, 0.05])

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return {"cost": self.data.size * super().simulate(x, luck)["cost"] ** 2}
