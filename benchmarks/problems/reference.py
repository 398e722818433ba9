"""The two ends of an instance's gap: the best value that a long search finds, and that of a typical random point."""

import hashlib

import moocore
import numpy as np

from benchmarks.problems.base import Problem

RANDOM_POINTS = 201
# The search evolves so many points for so many generations, on an eighth of the scoring runs.
POPULATION, GENERATIONS = 96, 200
FRONT_GENERATIONS = 60


def fingerprint(problem: Problem) -> str:
    """It changes when the family's models do, but not with their comments or with the last digits of a result."""
    x = _points(problem, np.random.default_rng(0).random((3, problem.box.n)))
    runs = [problem.run(point, 1, **problem.cases[-1]) or {} for point in x]
    figures = [f"{np.sum(value):.5g}" for run in runs for value in [*run.values(), *problem.worst]]
    described = [problem.box.n, problem.noise, problem.scoring_runs, problem.study().get("constraints"), figures]
    return hashlib.sha256(
        repr([described, [term.text(problem.box) for term in problem.objectives]]).encode()
    ).hexdigest()[:6]


def find_reference(problem: Problem) -> tuple[float, float]:
    """The best and the typical value. The best is infinite if no feasible point is known."""
    rng, n = np.random.default_rng(0), problem.box.n
    if len(problem.objectives) > 1:
        return problem.judge(_best_front(problem, rng))[0], 0.0
    known = problem.promising()
    if problem.quick and not known:
        leaders = _evolve(problem, rng)
        known = list(_points(problem, _descend(problem, leaders, rng)[None]))
    judged = [problem.judge(x[None]) for x in known]
    best = min((value for value, excess in judged if excess <= 0), default=np.inf)
    # A slow model's random points get a few runs each.
    runs = None if problem.quick or problem.group == "coco" else max(1, problem.scoring_runs // 40)
    scores = problem.true_scores(_points(problem, rng.random((RANDOM_POINTS, n))), runs)
    scores = scores[~np.isnan(scores).any(axis=1)]
    feasible = [*scores[(scores[:, 1:] <= 0).all(axis=1), 0]] or [value for value, _ in judged if value > best]
    return best, float(np.median(feasible) if feasible else scores[:, 0].max())


def _points(problem: Problem, shares: np.ndarray) -> np.ndarray:
    return problem.repair(problem.box.values(problem.box.at(shares)))


def _costs(problem: Problem, shares: np.ndarray, runs: int | None) -> np.ndarray:
    """Any feasible point comes before any other."""
    scores = problem.true_scores(_points(problem, shares), runs)
    excess = scores[:, 1:].clip(0).sum(axis=1)
    return np.where(excess > 0, 1e12 * (1 + excess), scores[:, 0])


def _mutate(problem: Problem, shares: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each point with one to three variables moved, by a whole step at least. Some have two swapped as well."""
    box, rows, moved = problem.box, np.arange(len(shares)), shares.copy()
    least = box.whole / (box.outer_high - box.outer_low)
    for chance in (1, 0.6, 0.3):
        columns, steps = rng.integers(box.n, size=len(rows)), scales * rng.standard_normal(len(rows))
        steps = np.sign(steps) * np.maximum(np.abs(steps), least[columns])
        moved[rows, columns] += steps * (rng.random(len(rows)) < chance)
    rows = rows[rng.random(len(rows)) < 0.15]
    one, other = rng.integers(box.n, size=(2, len(rows)))
    moved[rows, one], moved[rows, other] = moved[rows, other], moved[rows, one]
    return moved.clip(0, 1)


def _evolve(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Separate local searches, which find the basins, turn gradually into differential evolution among the best."""
    runs, shares = max(problem.scoring_runs // 8, 4), rng.random((POPULATION, problem.box.n))
    costs = _costs(problem, shares, runs)
    # Without noise a point takes one run, so there is time for more.
    for late in np.linspace(0, 1, GENERATIONS * (2 if problem.noise == "none" else 1)):
        best, one, other = costs.argsort()[rng.integers([[12], [POPULATION], [POPULATION]], size=(3, POPULATION))]
        trials = _mutate(problem, shares, 0.5 * 0.03 ** rng.random(POPULATION), rng)
        mixed = shares + rng.uniform(0.4, 0.9, (POPULATION, 1)) * (shares[best] - shares + shares[one] - shares[other])
        trials = np.where(rng.random((POPULATION, 1)) < 0.1 + 0.7 * late, mixed.clip(0, 1), trials)
        tried = _costs(problem, trials, runs)
        shares[tried <= costs], costs = trials[tried <= costs], np.minimum(tried, costs)
    return shares


def _descend(problem: Problem, starts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A pattern search on all the scoring runs, from the best of the starts."""
    box, costs = problem.box, _costs(problem, starts, None)
    trail, cost, step, failures = [starts[costs.argmin()]], costs.min(), 0.1, 0
    while failures < 7 and len(trail) < 40:
        now, sizes = trail[-1], np.maximum(step, box.whole / (box.outer_high - box.outer_low))
        others = _mutate(problem, np.tile(now, (128 if problem.limits else 24, 1)), np.array(step), rng)
        moves = np.vstack([np.diag(sizes), -np.diag(sizes), others - now])
        costs = _costs(problem, (now + moves).clip(0, 1), None)
        # The helpful moves together, and the way that the last few steps have gone.
        helpful = moves[costs.argsort()[: (costs < cost).sum()]].cumsum(axis=0)
        combined = np.vstack([helpful[:: 1 + len(helpful) // 8], *(now - before for before in trail[-4:])])
        moves, costs = (
            np.vstack([moves, combined]),
            np.append(costs, _costs(problem, (now + combined).clip(0, 1), None)),
        )
        if costs.min() < cost:
            trail.append((now + moves[costs.argmin()]).clip(0, 1))
            cost = costs.min()
        else:
            step, failures = step / 2, failures + 1
    return trail[-1]


def _best_front(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """By mutating and blending an archive of the points that nothing beats."""
    runs, shares = max(problem.scoring_runs // 4, 1), rng.random((1000, problem.box.n))
    scores = problem.true_scores(_points(problem, shares), runs)
    for _ in range(FRONT_GENERATIONS):
        kept = moocore.is_nondominated(scores)
        shares, scores = shares[kept], scores[kept]
        # Parents come from the region that counts, or from nearest to it.
        outside = ((scores - problem.worst) / np.ptp(scores, axis=0).clip(1e-12)).max(axis=1).clip(0)
        near = shares[outside <= np.sort(outside)[:10].max()]
        parents, mates = near[rng.integers(len(near), size=(2, 300))]
        blended = np.where(
            rng.random((300, 1)) < 0.3, parents + rng.uniform(-0.3, 1, (300, 1)) * (mates - parents), parents
        )
        trials = _mutate(problem, blended, 0.2 * 0.01 ** rng.random(300), rng)
        shares = np.vstack([shares, trials])
        scores = np.vstack([scores, problem.true_scores(_points(problem, trials), runs)])
    return _points(problem, shares[moocore.is_nondominated(scores)])
