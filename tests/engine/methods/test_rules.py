"""Each classic method follows its own published rule."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize

from twinopt.engine.methods.annealing import Annealing
from twinopt.engine.methods.base import Method
from twinopt.engine.methods.de import DifferentialEvolution
from twinopt.engine.methods.es import one_fifth_rule
from twinopt.engine.methods.ga import GeneticAlgorithm, from_gray, to_gray
from twinopt.engine.methods.paper_grids import PAPER_GRIDS
from twinopt.engine.methods.parts.moves import Moves, others
from twinopt.engine.methods.parts.population import tournaments
from twinopt.engine.methods.pso import constriction
from twinopt.engine.settings import Size
from twinopt.engine.space.space import Space

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WIDE = {"x": {"low": 0, "high": 1000, "count": 4, "start": 500}}
GUIDED = ["de", "es", "ga", "pso", "soma", "scatter", "simplex", "annealing", "tabu", "hill-climbing", "local-search"]


def bowl(point):
    return ((np.asarray(point) - [310, 620, 450, 570]) ** 2).sum()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_a_move_of_every_variable_is_even_over_the_box_of_the_radius(rng):
    offsets = Moves(Space.read(WIDE), rng, 2, Size("n")).around(np.full(4, 500), 5000) - 500
    assert np.bincount(offsets.ravel() + 2) / offsets.size == pytest.approx([0.2] * 5, abs=0.01)


def test_a_choice_moves_to_any_other_whatever_the_radius(rng):
    moved = Moves(Space.read({"rule": list("abcde")}), rng, 1).around(np.array([0]), 4000)
    assert np.bincount(moved.ravel()) / 4000 == pytest.approx([0, 0.25, 0.25, 0.25, 0.25], abs=0.02)


def test_a_step_of_a_continuous_variable_is_a_hundredth_of_its_range(rng):
    space = Space.read({"x": (0.0, 1.0)})
    values = space.unit(Moves(space, rng, 3).around(space.top // 2, 1000))
    assert (values.min(), values.max()) == pytest.approx((0.47, 0.53), abs=0.001)


def test_donors_differ_from_each_other_and_from_the_parent(rng):
    for donors in itertools.islice(others(5, 4, rng), 20):
        assert all(sorted([parent, *column]) == [0, 1, 2, 3, 4] for parent, column in enumerate(donors.T))


@pytest.mark.parametrize("chance", [1, 0.6])
def test_tournaments_match_ones_that_are_played_out(rng, chance):
    entrants = np.sort(rng.integers(6, size=(20_000, 3)))
    odds = chance * (1 - chance) ** np.arange(3.0)
    played = entrants[np.arange(20_000), rng.choice(3, 20_000, p=odds / odds.sum())]
    drawn = next(tournaments(6, 3, chance, 20_000, rng))
    assert np.bincount(drawn) / 20_000 == pytest.approx(np.bincount(played) / 20_000, abs=0.015)


def test_the_simplex_takes_the_steps_of_scipy(drive):
    variables = {"x": {"low": 0, "high": 10**12, "count": 3, "start": 5 * 10**11}}

    def cost(point):
        x = (np.asarray(point) - 5e11) / 1e10
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + abs(x[2] - 0.5) ** 0.5

    ours = np.concatenate(drive("simplex", variables, cost, 40, spread=0.01))
    theirs = []
    options = {"initial_simplex": ours[:4].astype(float), "maxfev": len(ours)}
    minimize(lambda x: theirs.append(x.copy()) or cost(x), ours[0], method="Nelder-Mead", options=options)
    assert ours == pytest.approx(np.array(theirs[: len(ours)]), abs=2)


def test_local_search_stays_by_its_best_while_hill_climbing_moves_on(drive):
    def cost(point):
        return (point != 500).any()

    near = np.concatenate(drive("local-search", WIDE, cost, 200, radius=2))
    far = np.concatenate(drive("hill-climbing", WIDE, cost, 200, radius=2, population=1))
    assert np.abs(near - 500).max() == 2
    assert np.abs(far - 500).max() > 2


@pytest.mark.parametrize("around", ["latest", "best"])
def test_tabu_search_does_not_return_to_a_listed_point(drive, around):
    batches = drive("tabu", WIDE, bowl, 200, radius=2, population=4, tabu_length=12, around=around)
    for step in range(3, 200):
        listed = np.concatenate(batches[step - 3 : step]).tolist()
        assert not any(point in listed for point in batches[step].tolist())


def test_lundy_mees_cooling_follows_the_recurrence_of_the_paper():
    method = Annealing(cooling="lundy-mees", start_temperature=0.02, end_temperature=0.001, steps=2000)
    beta, temperature = (0.02 - 0.001) / (1999 * 0.02 * 0.001), 0.02
    for step in range(2000):
        assert method.temperature(step, 2000, 123.0) == pytest.approx(temperature)
        temperature /= 1 + beta * temperature
    assert method.temperature(1999, 2000, 123.0) == pytest.approx(0.001)


def test_a_cooling_rate_lowers_the_temperature_down_to_the_end():
    method = Annealing(start_temperature=1, end_temperature=0.5, cooling_rate=0.2)
    assert [method.temperature(step, 100, 1.0) for step in range(5)] == pytest.approx([1, 0.8, 0.64, 0.512, 0.5])


def test_annealing_accepts_a_rise_with_the_metropolis_chance(drive):
    settings = {"start_temperature": 2, "end_temperature": 2, "steps": 6000, "move": "resample"}
    trials = np.concatenate(drive("annealing", {"x": (0, 1)}, lambda x: 3 * x[0], 10_000, **settings))
    assert len(trials) == 6001
    # It tries the lower of two points exactly when it stands on the higher.
    assert (trials == 0).mean() == pytest.approx(1 / (1 + math.exp(1.5)), abs=0.015)


def test_resampling_gives_one_variable_another_value(drive):
    trials = drive("annealing", WIDE, lambda x: 1e9 * (x != 500).any(), 300, move="resample", start_temperature=1e-3)
    changed = np.concatenate(trials[1:]) - 500
    assert (np.count_nonzero(changed, axis=1) == 1).all()
    assert np.abs(changed).max() > 450


def test_annealing_goes_back_to_its_best_when_patience_runs_out(drive):
    settings = {"start_temperature": 1e9, "radius": 1, "patience": 3}
    reach = [
        np.abs(np.concatenate(drive("annealing", WIDE, lambda x: (x != 500).any(), 500, **settings, **more)) - 500)
        for more in ({"return_to_best": True}, {})
    ]
    assert reach[0].sum(axis=1).max() == 3 < reach[1].sum(axis=1).max()


@pytest.mark.parametrize(
    ("strategy", "expected"), [("rand/1", 4 + 0.5 * (1 - 2)), ("best/2", 16 + 0.5 * (1 - 2 + 4 - 8))]
)
def test_differential_evolution_builds_the_textbook_mutants(rng, strategy, expected):
    method = DifferentialEvolution(strategy=strategy, weight=0.5, weight_rule="fixed")
    points, costs, donors = np.array([[1], [2], [4], [8], [16]]), np.arange(5.0, 0, -1), np.arange(4)[:, None]
    assert method.mutants(points, costs, donors, None, Space.read({"x": (0, 20)}), rng).item() == expected


@pytest.mark.parametrize(("costs", "weight"), [([2, 8], 0.75), ([-8, -2], 0.75), ([9, 10], 0.2), ([0, 0], 0.2)])
def test_the_adaptive_weight_is_ali_and_torns(rng, costs, weight):
    assert DifferentialEvolution(weight=0.2, weight_rule="adaptive").factor(np.array(costs, float), rng) == weight


@pytest.mark.parametrize(("successes", "spread"), [(1, 0.082), (2, 0.1), (3, 0.1 / 0.82)])
def test_the_spread_holds_only_at_one_success_in_five(successes, spread):
    assert one_fifth_rule(0.1, [True] * successes + [False] * (10 - successes)) == pytest.approx(spread)


def test_soma_jumps_along_the_line_to_the_leader(drive):
    first, paths = drive("soma", WIDE, bowl, 2, population=2, mass=0.9, step=0.3, perturbation=1)
    follower = max((0, 1), key=lambda row: bowl(first[row]))
    line = first[follower] + np.outer([0.3, 0.6, 0.9], first[1 - follower] - first[follower])
    assert paths[3 * follower : 3 * follower + 3] == pytest.approx(line, abs=0.501)


@pytest.mark.parametrize(("strategy", "journeys"), [("all-to-one", 1), ("all-to-random", 1), ("all-to-all", 4)])
def test_soma_ends_after_its_migrations(drive, strategy, journeys):
    assert len(drive("soma", WIDE, bowl, 100, population=5, migrations=3, strategy=strategy)) == 1 + 3 * journeys


def test_the_constriction_factor_is_clerc_and_kennedys():
    assert constriction(4.1) == pytest.approx(0.7298, abs=1e-4)


def test_gray_codes_of_neighbours_differ_in_one_bit():
    indices = np.concatenate([np.arange(70), 10**15 - np.arange(70)])
    assert (np.bitwise_count(to_gray(indices) ^ to_gray(indices + 1)) == 1).all()
    assert from_gray(to_gray(indices), 50).tolist() == indices.tolist()


@pytest.mark.parametrize(
    ("settings", "patterns"),
    [
        ({"crossover_type": "fixed-point", "crossover_point": 0}, {"01110111"}),
        ({"crossover_type": "fixed-point", "crossover_point": 1}, {"00010001"}),
        ({"crossover_type": "one-point"}, {"0" * cut + "1" * (8 - cut) for cut in range(1, 8)}),
        (
            {"crossover_type": "two-point"},
            {"0" * a + "1" * (b - a) + "0" * (8 - b) for a in range(1, 8) for b in range(a, 8)},
        ),
        ({"crossover_type": "uniform"}, {f"{number:08b}" for number in range(256)}),
    ],
)
def test_crossover_takes_the_right_bits_from_the_father(rng, settings, patterns):
    space = Space.read({"x": {"low": 0, "high": 15, "count": 2}})
    # The Gray code of 10 is 1111.
    mothers, fathers = np.zeros((4000, 2), dtype=np.int64), np.full((4000, 2), 10)
    genes = GeneticAlgorithm(crossover=1, **settings).cross(mothers, fathers, np.array([4, 4]), space, rng)
    assert {f"{a:04b}{b:04b}" for a, b in genes.tolist()} == patterns


def test_a_stagnant_population_doubles_up_to_its_limit(drive):
    sizes = list(map(len, drive("ga", WIDE, lambda x: 0, 12, population=4, max_population=12, generations=2)))
    assert list(dict.fromkeys(sizes)) == [4, 8, 12]


VARIANTS = [
    *((name, {key: value}) for name in ("soma", "pso") for key in ["strategy"] for value in PAPER_GRIDS[name][key]),
    *(
        ("ga", {key: value})
        for key in ("selection", "crossover_type", "replacement")
        for value in PAPER_GRIDS["ga"][key]
    ),
    *(("de", {"strategy": strategy}) for strategy in ("rand/1", "best/2")),
    ("es", {"survival": "comma"}),
    ("es", {"selection": "truncation"}),
    ("tabu", {"around": "latest"}),
    ("annealing", {"cooling": "lundy-mees", "move": "resample"}),
]


@pytest.mark.parametrize(("name", "settings"), VARIANTS, ids=str)
def test_every_variant_closes_in_on_a_smooth_optimum(run, name, settings):
    # A random point is this close once in 80,000 draws.
    assert bowl(run(name, WIDE, lambda x: bowl(x["x"]), 1500, settings).best["x"]) < 40**2


@pytest.mark.parametrize("name", GUIDED)
def test_the_defaults_do_not_depend_on_the_scale_of_the_objective_or_on_the_budget(run, name):
    small = run(name, WIDE, lambda x: bowl(x["x"]) * 2.0**-40, 150).points
    large = run(name, WIDE, lambda x: bowl(x["x"]) * 2.0**40, 300).points
    assert small.tolist() == large[:150].tolist()


@pytest.mark.parametrize("name", [name for name in GUIDED if name != "simplex"])
def test_it_finds_the_best_of_many_choices(run, name):
    secret = list("dagcfb")
    variables = {"x": {"choices": list("abcdefg"), "count": 6}}
    assert run(name, variables, lambda x: sum(map(str.__ne__, x["x"], secret)), 1500, target=0).best["x"] == secret


def test_a_method_of_the_users_own_runs_like_any_other(run):
    class Walk(Method):
        radius: int = 40

        def search(self, space, rng):
            points = space.first(8, rng)
            while True:
                costs = yield points
                points = space.neighbours(points[costs.argmin()], 8, self.radius, rng)

    assert bowl(run(Walk(), WIDE, lambda x: bowl(x["x"]), 300).best["x"]) < 40**2


def test_a_sequential_method_runs_a_chain_for_each_point_in_flight(run):
    class Creep(Method):
        sequential = True

        def search(self, space, rng):
            point = space.first(1, rng)
            while True:
                yield point
                point = space.snap(point + 1, rng)

    points = run(Creep(), WIDE, lambda x: 0, 12, in_flight=3).points
    assert (points[3:] == points[:-3] + 1).all()
