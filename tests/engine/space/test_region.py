import itertools
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from twinopt import InputError
from twinopt.engine.experiment.loop import ExperimentLoop
from twinopt.engine.experiment.plan import Plan
from twinopt.engine.methods import method_class
from twinopt.engine.problem.problem import Problem
from twinopt.engine.space.space import Space


def many(low, high, count, **more):
    return {"x": {"low": low, "high": high, "count": count, **more}}


def within(variables, *constraints):
    return Problem.of(Space.read(variables), constraints=constraints).space


def close(a, b):
    return math.isclose(a, b, abs_tol=1e-11)


# Each has the same condition in plain Python, as the judge.
REGIONS = {
    "buffers": (many(0, 100, 20), ["sum(x) == 100"], lambda x: sum(x) == 100),
    "bounds": (many(0.0, 1.0, 4), ["x >= 0.25", "x[1] == 0.5"], lambda x: min(x) >= 0.25 and x[1] == 0.5),
    "shares": (many(0.0, 1.0, 5), ["sum(x) == 1"], lambda x: close(sum(x), 1)),
    "a hundred": (many(0, 100, 100), ["mean(x) <= 3"], lambda x: sum(x) <= 300),
    "steps": (many(0.1, 9.1, 9, step=0.3), ["sum(x) == 6.9"], lambda x: close(sum(x), 6.9)),
    "chain": (many(0, 1000, 12), ["x[:-1] < x[1:]"], lambda x: all(a < b for a, b in itertools.pairwise(x))),
    "weights": (
        many(0, 50, 6),
        ["sum(x * [3, 5, 7, 11, 13, 17]) == 700", "sum(x) == 80"],
        lambda x: np.dot(x, [3, 5, 7, 11, 13, 17]) == 700 and sum(x) == 80,
    ),
    "transport": (
        many(0, 30, 9),
        ["sum(x[:3]) == 20", "sum(x[3:6]) == 30", "x[:3] + x[3:6] + x[6:] == 25"],
        lambda x: sum(x[:3]) == 20 and sum(x[3:6]) == 30 and all(sum(x[i::3]) == 25 for i in range(3)),
    ),
    "blend": (
        many(0.0, 1.0, 4),
        ["sum(x) == 1", "sum(x * [0.1234, 0.777, 0.31, 0.9]) == 0.5"],
        lambda x: close(sum(x), 1) and close(np.dot(x, [0.1234, 0.777, 0.31, 0.9]), 0.5),
    ),
    "whole and continuous": (
        many(0, 9, 3) | {"y": (0.0, 1.0)},
        ["sum(x) + y == 7.25"],
        lambda x, y: close(sum(x) + y, 7.25),
    ),
    "near one another": (
        many(0, 1000, 6),
        ["max(x) - 900 <= 0", "abs(x - x[0]) <= 5"],
        lambda x: max(x) <= 900 and np.abs(np.subtract(x, x[0])).max() <= 5,
    ),
    "tiny ball": (many(-100.0, 100.0, 6), ["sum((x - 37) ** 2) <= 1"], lambda x: math.dist(x, [37] * 6) <= 1 + 1e-9),
    "linear and not": (
        many(0, 100, 8),
        ["sum(x) == 80", "sum(x**2) <= 900"],
        lambda x: sum(x) == 80 and np.dot(x, x) <= 900,
    ),
    "choices": (
        {"x": {"choices": ["a", "b", "c"], "count": 16}},
        ["sum(x == 'a') == 13"],
        lambda x: x.count("a") == 13,
    ),
    "either": (
        many(0, 10**6, 3),
        ["not (min(x) < 999000 and max(x) > 1000)"],
        lambda x: min(x) >= 999000 or max(x) <= 1000,
    ),
}


@pytest.mark.parametrize("name", REGIONS)
def test_samples_and_repairs_meet_the_constraints_and_repeat_after_pickling(name):
    variables, constraints, holds = REGIONS[name]
    space = within(variables, *constraints)
    anywhere = np.random.default_rng(0).integers(space.levels, size=(60, space.n))

    def points_of(space):
        rng = np.random.default_rng(1)
        return np.vstack([space.sample(60, rng), space.snap(anywhere, rng), space.sample(0, rng)])

    points = points_of(space)
    assert points.dtype == np.int64
    assert ((points >= 0) & (points <= space.top)).all()
    assert all(holds(**point) for point in space.decode(points))
    assert len(np.unique(points[:60], axis=0)) >= 24
    assert (space.snap(points, np.random.default_rng(2)) == points).all()
    assert (points_of(pickle.loads(pickle.dumps(space))) == points).all()


@settings(derandomize=True, max_examples=80, deadline=None)
@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(-7, 7), min_size=3, max_size=3),
            st.sampled_from(["<", "<=", "==", ">=", ">", "!="]),
            st.integers(-20, 20),
        ),
        min_size=1,
        max_size=3,
    )
)
def test_a_region_holds_exactly_the_points_that_python_accepts(rows):
    variables = {"a": (-3, 4), "b": (0.5, 3.0, 0.25), "c": (2, 14, 3)}
    texts = [f"{p} * a - b * {q} + c * {r} / 2 {op} {bound}" for (p, q, r), op, bound in rows]
    box = Space.read(variables)
    code = compile(" and ".join(texts), "constraints", "eval")
    expected = np.array([eval(code, point) for point in box.decode(box.listed)])
    if not expected.any():
        with pytest.raises(InputError, match="no point on the grid meets"):
            within(variables, *texts)
        return
    space = within(variables, *texts)
    assert (space.allows(box.listed) == expected).all()
    assert space.allows(space.snap(box.listed, np.random.default_rng(0))).all()


def test_samples_of_a_sum_follow_the_uniform_distribution():
    # Stars and bars: 19 of 119 ways leave a buffer empty, and its variance is 100 × 19 × 120 / (400 × 21).
    points = within(many(0, 100, 20), "sum(x) == 100").sample(2000, np.random.default_rng(0))
    assert (points == 0).mean() == pytest.approx(19 / 119, abs=0.01)
    assert points.var() == pytest.approx(100 * 19 * 120 / (400 * 21), rel=0.06)
    assert points.mean(axis=0) == pytest.approx(5, abs=0.7)


def test_samples_of_a_chain_are_order_statistics():
    space = within(many(0.0, 1.0, 9), "x[:-1] <= x[1:]")
    unit = space.unit(space.sample(1000, np.random.default_rng(0)))
    rank = np.arange(1, 10)
    assert unit.mean(axis=0) == pytest.approx(rank / 10, abs=0.025)
    assert unit.std(axis=0) == pytest.approx(np.sqrt(rank * (10 - rank) / 1100), rel=0.15)


def test_samples_of_a_tiny_ball_fill_its_volume():
    space = within(many(-100.0, 100.0, 4), "sum((x - 37) ** 2) <= 1")
    radii = [math.dist(point["x"], [37] * 4) for point in space.decode(space.sample(1000, np.random.default_rng(0)))]
    assert np.mean(np.power(radii, 4)) == pytest.approx(0.5, abs=0.06)


def test_an_equation_with_few_solutions_gives_them_all():
    space = within({"a": (0, 10**9), "b": (0, 10**9)}, "3*a + 5*b == 47")
    assert set(map(tuple, space.sample(100, np.random.default_rng(0)).tolist())) == {(4, 7), (9, 4), (14, 1)}


def test_repair_moves_as_little_as_it_must_and_favours_no_variable():
    space = within(many(0, 100, 20) | {"free": (0, 9)}, "sum(x) == 100")
    given = np.tile([8, *[5] * 19, 7], (4000, 1))
    change = space.snap(given, np.random.default_rng(0)) - given
    assert (change[:, -1] == 0).all()
    assert np.abs(change).sum(axis=1).max() == 3
    assert change[:, :-1].mean(axis=0) == pytest.approx(-3 / 20, abs=0.025)


def test_repair_of_shares_is_the_projection_on_the_simplex():
    space = within(many(0.0, 1.0, 4), "sum(x) == 1")
    repaired = space.snap(space.encode({"x": [0.9, 0.5, 0.1, 0.0]})[None], np.random.default_rng(0))
    assert space.decode(repaired)[0]["x"] == pytest.approx([0.7, 0.3, 0, 0], abs=1e-8)


def test_repair_reaches_a_curved_edge_near_the_point():
    space = within(many(-2.0, 2.0, 2), "sum(x**2) <= 1")
    repaired = space.snap(space.encode({"x": [0.606, 0.808]})[None], np.random.default_rng(0))
    assert space.decode(repaired)[0]["x"] == pytest.approx([0.6, 0.8], abs=0.03)


def test_a_float_s_rounding_error_does_not_empty_an_equation():
    space = within(many(0.0, 1.0, 2, step=0.1), f"sum(x) == {0.1 + 0.2}")
    assert len(space.listed) == 4


@pytest.mark.parametrize(
    ("variables", "constraints"),
    [
        (many(0, 100, 20), ["sum(x) == 2001"]),
        (many(0, 100, 20, step=2), ["sum(x) == 101"]),
        (many(0, 100, 20), ["sum(x) == 100", "sum(x[:10]) >= 60", "sum(x[10:]) >= 60"]),
        (many(0, 1000, 6), ["sum(x) == 1001", "sum(x[:3]) == sum(x[3:])"]),
        (many(0.0, 1.0, 3), ["x[0] + 0.001 < x[1] < x[2] < x[0]"]),
        (many(1, 20, 2) | {"y": (0.0, 1.0)}, ["x[0] * x[1] == 23", "y <= 0.5"]),
        (many(0, 3, 2), ["1 > 2"]),
    ],
)
def test_an_empty_region_is_reported_as_such(variables, constraints):
    with pytest.raises(InputError, match=r"objective\.constraints: no point on the grid meets"):
        within(variables, *constraints)


def test_a_search_that_finds_nothing_claims_no_proof():
    with pytest.raises(InputError, match="could not find a point"):
        within(many(0.0, 1.0, 3), "sum(x**2) > 4")


@pytest.mark.parametrize("method", ["random", "de"])
def test_a_search_of_a_tiny_region_in_a_huge_box_ends(method):
    objective = Problem.of(Space.read(many(0, 10**9, 3)), constraints=["sum(x) <= 2"])
    experiment = ExperimentLoop(Plan(objective, method_class(method)(), budget=1000))
    experiment.complete(lambda points, _: [{"value": float(point[0])} for point in points])
    assert experiment.stopped in ("stalled", "exhausted")
    assert len(experiment.run_log.runs) == math.comb(5, 3)


def test_a_plain_region_needs_no_scipy():
    code = (
        "import sys; from twinopt.engine.space.space import Space;"
        "Space.read({'x': {'low': 0, 'high': 100, 'count': 20}}, ['sum(x) == 100']);"
        "sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
