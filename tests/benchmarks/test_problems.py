import itertools

import numpy as np
import pytest
import simpy

import twinopt
from benchmarks.problems import sequences
from benchmarks.problems.catalogue import FAMILIES, GROUPS, select
from benchmarks.problems.reference import find_reference, fingerprint
from benchmarks.quality.results import PUBLISHED, Results

OURS = select(GROUPS.keys() - {"simopt", "coco"})


def random_points(problem, count):
    return problem.repair(problem.box.values(problem.box.at(np.random.default_rng(1).random((count, problem.box.n)))))


def test_a_third_of_the_wide_families_are_held_out_and_some_of_every_kind_of_goal():
    assert len(select(["wide"], held_out=False)) >= 20
    assert 3 * len(select(["wide"], held_out=True)) >= len(select(["wide"]))
    assert all(select([group], held_out=True) for group in GROUPS.keys() - {"clock"})


def test_every_problem_of_simopt_that_loads_is_listed():
    directory = pytest.importorskip("simopt.directory")
    assert set(directory.problem_directory) - set(select(["simopt"])) == {"ERM-EXAMPLE-1"}


def test_the_stored_results_are_of_the_models_as_they_are():
    now = {name: fingerprint(FAMILIES[name](0)) for name in OURS if FAMILIES[name].group != "clock"}
    assert now.items() <= Results([PUBLISHED]).models.items()


@pytest.mark.parametrize("name", OURS)
def test_single_runs_agree_with_the_scoring_of_many_points_at_once(name):
    problem = FAMILIES[name](5)
    points = random_points(problem, 3)
    for output, scoring in problem.unseen_outputs(points, 1 if problem.noise == "none" else 256).items():
        scoring = scoring[1].reshape(scoring.shape[1], -1).sum(axis=1)
        single = np.array([np.sum(problem.run(points[1], seed)[output]) for seed in range(40)])
        error = max(scoring.std(), single.std()) * np.sqrt(1 / 40 + 1 / 256)
        assert single.mean() == pytest.approx(scoring.mean(), abs=4.5 * error, rel=1e-9)


@pytest.mark.parametrize("name", [name for name in OURS if FAMILIES[name].group not in ("scenarios", "risks")])
def test_twinopt_is_given_the_objective_by_which_its_pick_is_scored(name):
    problem = FAMILIES[name](2)
    keys = problem.study() | {"deterministic": True, "budget": 1}
    experiment = twinopt.Experiment(keys.pop("variables"), **keys)
    [run] = experiment.ask()
    x = problem.box.flatten(run.x)
    assert run.x.items() <= problem.box.named(x).items()
    outputs = problem.run(x, run.seed)
    experiment.tell(run, outputs)
    scores = problem.scores(x[None], {name: np.array([[value]]) for name, value in outputs.items()})[0]
    result = experiment.result()
    assert result.objective == pytest.approx(scores[0])
    assert result.feasible == (scores[len(problem.objectives) :] <= 0).all()


def test_a_seed_gives_the_same_luck_at_nearby_points_only_with_common_seeds():
    def correlation(problem):
        x = problem.box.at(0.3)
        return np.corrcoef([[problem.run(x + step, seed)["cost"] for seed in range(60)] for step in (0, 1e-6)])[0, 1]

    assert correlation(FAMILIES["reactor"](0)) > 0.999
    assert abs(correlation(FAMILIES["pricing"](0))) < 0.4


def test_instances_differ_and_repeat():
    one, again, other = (FAMILIES["desks"](instance).study() for instance in (1, 1, 2))
    assert one == again != other


def test_the_line_blocks_as_a_simpy_model_does():
    problem = FAMILIES["buffers"](0)
    slots = random_points(problem, 1)[0] % 3 + 1
    luck = np.random.default_rng(0).standard_normal((problem.PARTS, len(slots) + 1))
    times = problem.times * (1 + 0.2 * luck).clip(0.2) + problem.repairs * (luck > 1.5)
    world = simpy.Environment()
    stores = [simpy.Store(world, size) for size in slots]

    def machine(number):
        for part in range(problem.PARTS):
            if number:
                yield stores[number - 1].get()
            yield world.timeout(times[part, number])
            if number < len(stores):
                yield stores[number].put(part)

    for number in range(len(slots) + 1):
        world.process(machine(number))
    world.run()
    assert problem.simulate(slots[None, None], luck.reshape(1, -1))["minutes"].item() == pytest.approx(world.now)


def test_the_search_for_the_best_known_finds_the_cheapest_feasible_point():
    problem = FAMILIES["late-orders"](1)
    scores = problem.true_scores(np.array(list(itertools.product(range(1, 13), repeat=4)), dtype=float))
    best, typical = find_reference(problem)
    assert best == scores[scores[:, 1] <= 0, 0].min()
    assert typical == pytest.approx(np.median(scores[scores[:, 1] <= 0, 0]), rel=0.08)


def test_a_neighbour_of_an_order_is_another_order():
    orders = sequences.neighbours(300, 7, np.random.default_rng(0))
    assert (np.sort(orders) == np.arange(7)).all()
    assert (orders != np.arange(7)).any(axis=1).all()
