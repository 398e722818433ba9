"""Long lists over time: a roster by the hour, and set-points through the day."""

import numpy as np

from benchmarks.problems.base import Outputs, Problem, Term, counts, factor, queue_wait, reals


def polished(problem: Problem, x: np.ndarray, steps: list[float]) -> np.ndarray:
    """A point from which no step of one element gains, on the scoring runs. Far elements step together."""

    def costs(points: np.ndarray) -> np.ndarray:
        scores = problem.true_scores(points.clip(problem.box.low, problem.box.high))
        return scores[:, 0] + 1e6 * scores[:, 1:].clip(0).sum(axis=1)

    moves = np.eye(len(x))
    for step in steps:
        while True:
            changes = costs(np.vstack([x + step * moves, x - step * moves])).reshape(2, -1) - (now := costs(x[None])[0])
            gains, signs = changes.min(axis=0), 1 - 2 * changes.argmin(axis=0)
            picks = [(gains < -1e-9) & (np.arange(len(x)) % gap == at) for gap in (2, 5) for at in range(gap)]
            tried = x + step * signs * np.array([*picks, moves[gains.argmin()]])
            if (found := costs(tried)).min() >= now - 1e-9:
                break
            x = tried[found.argmin()].clip(problem.box.low, problem.box.high)
    return x


class Week(Problem):
    """Agents for each of a week's 168 hours: wages against the total wait. The model gives only that total."""

    name, group, budget, scoring_runs = "week", "profiles", 600, 32
    days, gives_series = 7, False

    def draw(self, rng: np.random.Generator) -> None:
        hours = np.arange(24 * self.days)
        peaks = zip(rng.uniform([9, 14], [12, 20]), rng.uniform(2, 4, 2), rng.uniform(0.5, 1, 2), strict=True)
        day = sum(height * np.exp(-0.5 * ((hours % 24 - at) / width) ** 2) for at, width, height in peaks)
        by_day = rng.uniform(0.85, 1.1, 7) * np.where(np.arange(7) < 5, 1, rng.uniform(0.4, 0.9))
        self.load = 1.5 + rng.uniform(10, 14) * day / day.max() * by_day[hours // 24]
        self.variables = {
            "staff": counts(1, 25, len(hours)) | {"profile": True} | ({"period": 24} if self.days > 1 else {})
        }
        self.draws, self.objectives = 2 * len(hours), [Term("waiting", 1.0)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        calls, chance = np.split(luck, 2, axis=1)
        calls, backlog, waits = self.load * factor(calls, 0.08), np.zeros(1), []
        for hour in range(len(self.load)):
            load, staff = calls[:, hour] + backlog, x[..., hour]
            waits.append(6 * queue_wait(load, staff, overload=5) * factor(chance[:, hour], 0.5))
            # Some of those who are still waiting at the end of an hour hang up.
            backlog = 0.5 * (load - 0.9 * staff).clip(0)
        hourly = np.stack(waits, axis=-1)
        return {"waiting": 0.1 * (hourly * calls).sum(axis=-1)} | ({"hourly": hourly} if self.gives_series else {})

    def promising(self) -> list[np.ndarray]:
        return [polished(self, np.ceil(self.load + 1.5 * np.sqrt(self.load)).clip(1, 25), [1])]


class WeekWithSeries(Week):
    """The same week, from a model that gives the wait in each hour too."""

    name, gives_series = "week-series", True


class WeekWithLimit(WeekWithSeries):
    """The fewest agents with whom the mean wait in every hour of that week is at most 2 minutes."""

    name, scoring_runs = "week-limit", 256

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.objectives, self.limits = [Term(prices=1.0)], [(Term("hourly", statistic="each"), 2.0)]

    def promising(self) -> list[np.ndarray]:
        """An hour's wait depends on no later hour, so agents are added to the first hours that break the limit."""
        x = np.floor(self.load).clip(1)
        while (broken := self.unseen_outputs(x[None], self.scoring_runs)["hourly"][0].mean(axis=0) > 2).any():
            x += broken & ~np.append(False, broken[:-1])
        return [x]


class Jagged(Week):
    """Agents for 24 hours whose calls jump from one hour to the next, so that the best profile is not smooth."""

    name, budget, days = "jagged", 400, 1

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.load = rng.uniform(2, 15, 24)


class Greenhouse(Problem):
    """The heating of a greenhouse in 48 hours: fuel, whose price varies, against the growth that cold costs."""

    name, group, budget, held_out, scoring_runs = "greenhouse", "profiles", 400, True, 32

    def draw(self, rng: np.random.Generator) -> None:
        hours = np.arange(48)
        self.outside = rng.uniform(2, 8) - rng.uniform(3, 6) * np.cos(2 * np.pi * (hours - 3) / 24)
        self.kept = rng.uniform(0.6, 0.85)
        prices = 0.5 + rng.uniform(0.1, 0.3) * np.cos(2 * np.pi * (hours - rng.uniform(8, 19)) / 24)
        self.variables = {"heat": reals(0, 25, 48) | {"profile": True, "period": 24}}
        self.draws, self.objectives = 48, [Term("lost", prices)]

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        inside, lost = np.full(1, 18.0), 0.0
        for hour in range(48):
            inside = self.kept * inside + (1 - self.kept) * (self.outside[hour] + 2 * luck[:, hour] + x[..., hour])
            lost = lost + 0.2 * (inside - 20) ** 2
        return {"lost": lost}

    def promising(self) -> list[np.ndarray]:
        return [polished(self, (18.5 - self.outside).clip(0, 25), [2, 0.5])]
