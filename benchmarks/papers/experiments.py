"""The measurements of the papers' benchmark. Each is one repeat, and returns plain data."""

import time
from functools import cache
from pathlib import Path

import numpy as np

from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.outcome import outcome_of
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.methods.base import Method, Request, Searcher
from twinopt.engine.methods.filtering import Filter
from twinopt.engine.problem.problem import Problem
from twinopt.engine.seeds import seed_of
from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.networks.network import inputs_of
from twinopt.metamodels.metamodel import MetamodelSpec, fit
from twinopt.models_adapters.testbed.adapter import Builtin

PUBLISHED_RUNS = "published job-shop runs"
MODELS = ("job-shop", "assembly-loop", "flow-line", "inventory")
TRAINERS = ("scatter", "gauss-newton")
FUNCTIONS = {
    "P1": lambda a, b: a + b,
    "P2": lambda a, b: a * b,
    "P3": lambda a, b: a / (1 + np.abs(b)),
    "P4": lambda a, b: a**2 + b**3,
    "P5": lambda a, b: a**3 + b**2,
    "P6": None,
}
P6_STARTS = (1.6, 0, 0, 0, 0), (-0.218357539, 0.05555536, 1.075291525, -1.169494128, 0.263368033)
PUBLISHED_BUFFERS = {
    1: [1, 6, 3, 1, 8, 5, 6, 3, 6, 9, 1, 2, 1, 11, 4],
    2: [1, 4, 7, 1, 3, 8, 2, 5, 14, 3, 2, 7, 3, 1, 3],
    3: [4, 2, 2, 8, 3, 11, 7, 1, 2, 1, 5, 9, 4, 1, 9],
}
TRAINING, TESTING, REPLICATIONS = 50, 100, 10
# No repeat has this simulation seed, so its replications played no part in any choice.
FRESH = 1000


@cache
def compile_trainer():
    """So that no measurement's time includes it."""
    Filter(trainer="scatter", evaluations=200).train(*published_runs(), np.random.default_rng(0))


def published_runs():
    runs = np.loadtxt(Path(__file__).parents[1] / "data" / "jobshop_runs.csv", delimiter=",", skiprows=1)
    return runs[:, :-1], runs[:, -1]


@cache
def builtin(name, case=None):
    model = Builtin(name, {"case": case} if case else {})
    defaults = model.defaults(Path())
    table = defaults.objective
    text = table.get("maximise") or table["minimise"]
    return model, Problem.of(Space.read(defaults.variables), text, "maximise" in table, table.get("constraints", ()))


def simulator(model, space, seed):
    def simulate(points, replications):
        return [model.run(x, seed_of(seed, r)) for x, r in zip(space.decode(points), replications, strict=True)]

    return simulate


def fresh_values(model, x, output, seeds):
    return [model.run(x, seed_of(FRESH, r))[output] for r in range(seeds)]


def mackey_glass(start, size):
    """Five lagged values, oldest first, and the value that follows them."""
    series = list(start)
    for _ in range(size):
        series.append(series[-1] + 10.5 * (0.2 * series[-5] / (1 + series[-5] ** 10) - 0.1 * series[-1]))
    windows = np.lib.stride_tricks.sliding_window_view(np.array(series), 6)
    return windows[:, :5].copy(), windows[:, 5].copy()


def trained(known, unseen, neurons, evaluations, repeat):
    """Each trainer's mean squared errors and seconds on the same data."""
    found = {}
    for trainer in TRAINERS:
        settings = Filter(trainer=trainer, neurons=neurons, evaluations=evaluations)
        began = time.perf_counter()
        network = settings.train(*known, np.random.default_rng(repeat))
        found[trainer] = {"seconds": time.perf_counter() - began}
        for name, data in (("training", known), ("testing", unseen)):
            found[trainer][name] = data and float(np.mean((network.predict(data[0]) - data[1]) ** 2))
    return found


def training(problem, repeat, evaluations):
    if problem == PUBLISHED_RUNS:
        known, unseen = published_runs(), None
    elif problem == "P6":
        known, unseen = mackey_glass(P6_STARTS[0], 50), mackey_glass(P6_STARTS[1], 150)
    else:
        inputs = np.random.default_rng(0).uniform(-1, 1, (200, 2)) * [100, 10]
        known, unseen = ((part, FUNCTIONS[problem](*part.T)) for part in np.split(inputs, [50]))
    return {"problem": problem, **trained(known, unseen, 6 if unseen else 15, evaluations, repeat)}


def unseen(data, repeat, evaluations):
    if data == PUBLISHED_RUNS:
        inputs, targets = published_runs()
        known = np.arange(len(targets)) % 10 != repeat
    else:
        model, goal = builtin(data)
        drawn = goal.space.sample(3 * (TRAINING + TESTING), np.random.default_rng(repeat))
        points = drawn[np.sort(np.unique(drawn, axis=0, return_index=True)[1])[: TRAINING + TESTING]]
        targets = goal.score_runs(points, simulator(model, goal.space, repeat)(points, [0] * len(points)))[:, 0]
        inputs, known = inputs_of(goal.space, points), np.arange(len(points)) < TRAINING
    found = trained((inputs[known], targets[known]), (inputs[~known], targets[~known]), 15, evaluations, repeat)
    return {"data": data, "variance": float(targets.var()), **found}


def cut_off():
    _, makespans = published_runs()
    return {"cut_off": Filter().cut_off(makespans.min(), makespans)}


def filter_once(repeat, evaluations):
    """The paper's trial: train on the first 50 points of a scatter search, and judge its next 100."""
    model, goal = builtin("job-shop")
    experiment = ExperimentLoop(Plan(goal, method_class("scatter")(), TRAINING + TESTING, seed=repeat))
    experiment.complete(simulator(model, goal.space, repeat))
    history = experiment.run_log.history()
    known, later = np.split(inputs_of(goal.space, history.points), [TRAINING])
    seen, hidden = np.split(history.scores[:, 0], [TRAINING])
    found = {}
    for trainer in TRAINERS:
        settings = Filter(trainer=trainer, evaluations=evaluations)
        predicted = settings.train(known, seen, np.random.default_rng(repeat)).predict(later)
        discarded = predicted > settings.cut_off(seen.min(), seen)
        kept = np.r_[seen, hidden[~discarded]].min()
        found[trainer] = {"discarded": int(discarded.sum()), "best_lost": bool(kept > hidden.min())}
    return found


class Proposing(Method):
    """A method that ends when it has proposed `limit` distinct points, whether they were simulated or not."""

    method: Method
    limit: int

    def start(self, task):
        return _Proposals(self.method.start(task), self.limit)


class _Proposals(Searcher):
    def __init__(self, searcher, limit):
        self.searcher, self.limit, self.seen = searcher, limit, set()

    def ask(self):
        request = self.searcher.ask() if len(self.seen) < self.limit else None
        for row, point in enumerate(request.points if request else ()):
            self.seen.add(point.tobytes())
            if len(self.seen) == self.limit:
                return Request(request.points[: row + 1], request.replications)
        return request

    def tell(self, request, answer):
        if len(self.seen) < self.limit:
            self.searcher.tell(request, answer)

    def restart(self, start):
        return len(self.seen) < self.limit and self.searcher.restart(start)


def filter_on_line(method, repeat, seeds):
    model, goal = builtin("job-shop")
    proposing, lines = Proposing(method=method_class(method)(), limit=TRAINING + TESTING), []
    for multiplier in (None, 2, 1, 0.5):
        settings = multiplier and Filter(multiplier=multiplier)
        experiment = ExperimentLoop(Plan(goal, proposing, proposing.limit, seed=repeat, filter=settings))
        experiment.complete(simulator(model, goal.space, repeat))
        best = goal.space.decode(experiment.best[None])[0]
        makespan = float(np.mean(fresh_values(model, best, "makespan", seeds)))
        saved = experiment.searcher.counts().get("filtered", 0)
        runs = len(experiment.run_log.runs)
        lines.append({"multiplier": multiplier, "runs": runs, "saved": saved, "makespan": makespan})
    return {"method": method, "lines": lines}


def judged(case, buffers, seeds):
    """The rate of these buffers and of the paper's, on the same fresh seeds."""
    model, _ = builtin("assembly-loop", case)
    ours, theirs = (
        np.array(fresh_values(model, {"buffer": b}, "rate", seeds)) for b in (buffers, PUBLISHED_BUFFERS[case])
    )
    found = {"case": case, "buffers": buffers, "rate": float(ours.mean()), "paper_rate": float(theirs.mean())}
    return found | {"standard_error": float(np.std(ours - theirs, ddof=1) / np.sqrt(seeds))}


def metamodel(repeat, size, seeds, steps):
    """One metamodel over buffers and jam rates, its errors, and the buffers that annealing on it finds."""
    rng, model = np.random.default_rng(repeat), Builtin("assembly-loop", {})
    variables = {
        "buffer": {"low": 1, "high": 15, "count": 15},
        "jam_rates": {"low": 0.0, "high": 0.05, "step": 0.005, "count": 15},
    }
    box, problem, design = Space.read(variables), MetamodelSpec(variables, "rate", maximise=True), []
    for _ in range(size):
        jams = (rng.permutation(15) < rng.choice([2, 4, 6, 8])) * rng.choice([0.005, 0.02, 0.035, 0.05])
        design.append({"buffer": rng.integers(1, 16, 15).tolist(), "jam_rates": jams.tolist()})
    # The paper's replications are independent, so no two runs share a seed.
    runs = [
        model.run(x, seed_of(repeat, REPLICATIONS * i + r)) for i, x in enumerate(design) for r in range(REPLICATIONS)
    ]
    points = np.repeat([box.encode(x) for x in design], REPLICATIONS, axis=0)
    rates = {"rate": np.array([run["rate"] for run in runs])}
    single, fitted = (fit(problem, points, rates, np.random.default_rng(repeat), 1 / 3, networks=n) for n in (1, 5))
    found = {"one": single.accuracy[0]["network"], "five": fitted.accuracy[0]["network"], "held": [], "free": []}
    for case in PUBLISHED_BUFFERS:
        point = box.encode({"buffer": [1] * 15, "jam_rates": builtin("assembly-loop", case)[0].simulation.rates()})
        goal, annealer = fitted.annealer("rate", True, [], dict(zip(box.names[15:], point[15:], strict=True)), rng)
        for name, extrapolate in (("held", False), ("free", True)):
            best = fitted.optimise(goal, annealer, 10, steps, extrapolate)[0]
            found[name].append(judged(case, best["point"]["buffer"], seeds))
    return found | {"regression": fitted.accuracy[0]["regression"]}


def metamodel_method(case, repeat, size, seeds, steps):
    """The method on one case, with as many runs as the paper's fit took."""
    model, goal = builtin("assembly-loop", case)
    budget = 2 * size // 3 * REPLICATIONS
    method = method_class("metamodel")(steps=steps)
    plan = Plan(goal, method, budget, repeat, confirm=budget // 20, replications=REPLICATIONS)
    experiment = ExperimentLoop(plan)
    experiment.complete(simulator(model, goal.space, repeat))
    return judged(case, outcome_of(experiment).best["buffer"], seeds)
