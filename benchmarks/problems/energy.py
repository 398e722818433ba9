"""Wind, heat, sun and storage."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, factor, reals


class WindFarm(Problem):
    """Where to put 5 to 7 turbines on hilly land, clear of each other's wakes. Interchangeable items; many basins."""

    name, scoring_runs, WINDS = "wind-farm", 32, 4

    def draw(self, rng: np.random.Generator) -> None:
        turbines = rng.integers(5, 8)
        self.hills, self.heights = rng.uniform(0.5, 9.5, (6, 2)) @ [1, 1j], rng.uniform(0.1, 0.3, 6)
        self.directions = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.8, self.WINDS)
        self.variables = {"east": reals(0, 10, turbines), "north": reals(0, 10, turbines)}
        self.pairs, self.draws = np.triu_indices(turbines, 1), 2 * self.WINDS

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        east, north = np.split(x[:, 0], 2, axis=-1)
        sites, (one, other) = east + 1j * north, self.pairs
        power = (1 + np.exp(-((np.abs(sites[..., None] - self.hills) / 1.3) ** 2)) @ self.heights) ** 3
        winds = np.exp(-1j * (self.directions + 0.2 * luck[:, : self.WINDS]))
        apart = (sites[:, other] - sites[:, one])[:, None, None] * winds[..., None]
        width = 0.6 + 0.1 * np.abs(apart.real)
        shaded = np.where(apart.real > 0, power[:, None, None, other], power[:, None, None, one])
        wakes = (shaded * (0.6 / width) ** 2 * np.exp(-((apart.imag / width) ** 2))).sum(axis=-1)
        output = power.sum(axis=-1)[:, None, None] * np.exp(-wakes / power.sum(axis=-1)[:, None, None])
        return {"cost": -(output * factor(luck[:, self.WINDS :], 0.1)).mean(axis=-1)}


class Heating(Problem):
    """The cheapest heating, in 8 to 12 spells of a day, that keeps a hall warm enough. Continuous, under a limit."""

    name = "heating"

    def draw(self, rng: np.random.Generator) -> None:
        spells = rng.integers(8, 13)
        later = np.arange(spells) - np.arange(spells)[:, None]
        # How much of each spell's heat, and of its cold, is still felt in each spell after it.
        self.felt = rng.uniform(0.5, 0.8) ** (later % spells)
        self.felt /= self.felt.sum(axis=0)
        self.outside, self.wanted = 4 - 4 * np.cos(2 * np.pi * later[0] / spells), rng.uniform(14, 21, spells)
        self.variables, self.draws = {"kw": reals(0, 40, spells)}, spells
        self.objectives, self.limits = [Term(prices=rng.uniform(0.1, 0.4, spells).round(2))], [(Term("chill"), 0.5)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        inside = x @ self.felt + (self.outside + 2 * luck) @ self.felt
        return {"chill": (self.wanted - inside).clip(0).mean(axis=-1)}


class Solar(Problem):
    """The tilt and bearing of 4 or 5 roofs of panels, to cover a factory's load through the day. Angles."""

    name, held_out, scoring_runs = "solar", True, 64

    def draw(self, rng: np.random.Generator) -> None:
        roofs, latitude = rng.integers(4, 6), np.radians(rng.uniform(30, 55))
        hours, seasons = (grid.ravel() for grid in np.meshgrid(np.radians(np.arange(-75, 76, 15)), [-0.3, 0, 0.35]))
        up = np.sin(latitude) * np.sin(seasons) + np.cos(latitude) * np.cos(seasons) * np.cos(hours)
        north = np.cos(latitude) * np.sin(seasons) - np.sin(latitude) * np.cos(seasons) * np.cos(hours)
        self.sun = np.array([-np.cos(seasons) * np.sin(hours), north, up]) * (up > 0.05)
        self.areas, self.loads = rng.uniform(0.6, 1.4, roofs), roofs * np.tile(rng.uniform(0.2, 0.8, 11), 3)
        self.variables = {"tilt": reals(0, 90, roofs), "bearing": reals(-180, 180, roofs)}
        self.turn, self.draws = rng.uniform(0, 360, roofs), 2 * len(hours)

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        tilts, bearings = np.split(np.radians(x), 2, axis=-1)
        # A bearing is measured from the ridge of its own roof.
        bearings = bearings + np.radians(self.turn)
        facing = np.stack([np.sin(tilts) * np.sin(bearings), np.sin(tilts) * np.cos(bearings), np.cos(tilts)], axis=-1)
        clouds, demand = np.split(luck, 2, axis=-1)
        made = self.areas @ (facing @ self.sun).clip(0) * factor(clouds, 0.25)
        return {"cost": -(0.1 * made + np.minimum(made, self.loads * factor(demand, 0.15))).sum(axis=-1)}


class Microgrid(Problem):
    """Panels, turbines, a battery and generators for a village. Mixed kinds, and a cliff where the lights go out."""

    name, held_out, scoring_runs, HOURS = "microgrid", True, 64, 48

    def draw(self, rng: np.random.Generator) -> None:
        clock = np.arange(self.HOURS) * np.pi / 12
        self.loads = 50 + rng.uniform(10, 30) * np.sin(clock - rng.uniform(2, 4))
        self.sun, self.wind, self.fuel = (-np.cos(clock)).clip(0), rng.uniform(6, 14), rng.uniform(0.3, 0.6)
        self.cell_prices, self.efficiencies = rng.uniform(0.1, 0.3, 3), rng.uniform(0.65, 0.95, 3)
        self.variables = {
            "panels": {"low": 0.0, "high": 400.0},
            "turbines": {"low": 0, "high": 10},
            "generators": {"low": 0, "high": 6},
            "battery": {"low": 0.0, "high": 1000.0},
            "cells": {"choices": ["lead", "lithium", "flow"]},
            "start_below": {"low": 0.0, "high": 1.0},
        }
        prices = np.array([*rng.uniform([0.8, 50, 15], [1.6, 110, 35]).round(2), 0, 0, 0])
        self.objectives, self.draws = [Term("running", prices)], self.HOURS // 3

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        panels, turbines, generators, battery, cells, start_below = np.moveaxis(x, -1, 0)
        clouds, gusts = np.split(luck, 2, axis=-1)
        sun, wind = self.sun * factor(clouds, 0.3).repeat(6, axis=1), self.wind * factor(gusts, 0.7).repeat(6, axis=1)
        efficiency, cost = self.efficiencies[cells.astype(int)], battery * self.cell_prices[cells.astype(int)]
        charge = 0.2 * battery
        for hour in range(self.HOURS):
            spare = panels * sun[:, hour] + turbines * wind[:, hour] - self.loads[hour]
            burnt = 20 * generators * ((charge + spare).clip(0) <= start_below * battery)
            charge = charge + np.minimum(spare + burnt, efficiency * (spare + burnt))
            cost = cost + self.fuel * burnt + (charge < 0) * (30 - 2 * charge)
            charge = charge.clip(0, battery)
        return {"running": cost}
