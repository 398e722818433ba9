import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from twinopt import InputError
from twinopt.engine.experiment.plan import budget_of
from twinopt.engine.seeds import ESTIMATION, replication_with, seed_of
from twinopt.engine.space.keys import replication_of, suffix
from twinopt.engine.space.space import Space

whole = st.builds(lambda low, width: (low, low + width), st.integers(-(10**6), 10**6), st.integers(0, 10**12))
tiny = st.builds(lambda low, width: (low, low + width), st.integers(-5, 5), st.integers(0, 3))
stepped = st.builds(lambda low, n: (low / 100, (low + 5 * n) / 100, 0.05), st.integers(-999, 999), st.integers(0, 500))
continuous = st.builds(lambda low, width: (low, low + width), st.floats(-1e6, 1e6), st.floats(1e-2, 1e6))
choices = st.lists(st.text(max_size=3), min_size=1, max_size=5, unique=True)
spaces = st.lists(whole | tiny | stepped | continuous | choices, min_size=1, max_size=12).map(
    lambda tables: Space.read({f"v{(7 * i) % 13}": table for i, table in enumerate(tables)})
)


def slow_key(space, point):
    bits = "".join(
        format(index, f"0{(axis.levels - 1).bit_length()}b") if axis.levels > 1 else ""
        for _, axis, index in sorted(zip(space.names, space.axes, point, strict=True), key=lambda entry: entry[0])
    )
    bits += "0" * (-len(bits) % 8)
    return bytes(int(bits[i : i + 8], 2) for i in range(0, len(bits), 8))


@given(spaces, st.integers(1, 30))
def test_keys_round_trip_and_match_a_string_of_bits(space, size):
    points = np.vstack([space.sample(size, np.random.default_rng(size)), space.top, 0 * space.top])
    keys = space.layout.pack(points)
    assert keys == [slow_key(space, point) for point in points.tolist()]
    assert (space.layout.unpack([key + suffix(7) for key in keys]) == points).all()
    assert replication_of(keys[0] + suffix(7)) == 7


@given(spaces)
def test_values_encode_back_to_their_point(space):
    points = space.sample(3, np.random.default_rng(0))
    assert [space.encode(values).tolist() for values in space.decode(points)] == points.tolist()


def test_keys_round_trip_with_2000_variables():
    space = Space.read({"x": {"low": -3.0, "high": 4.0, "count": 1999}, "fixed": (-2, -2)})
    points = space.sample(5, np.random.default_rng(0))
    keys = space.layout.pack(points)
    assert keys[0] == slow_key(space, points[0].tolist())
    assert (space.layout.unpack(keys) == points).all()


def test_decimal_steps_are_exact():
    space = Space.read({"speed": {"low": 0.1, "high": 0.7, "step": 0.1}})
    assert [x["speed"] for x in space.decode(space.listed)] == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]


def test_each_kind_of_variable_reaches_the_model_as_a_plain_value():
    space = Space.read(
        {"a": (1, 5), "b": (0.0, 1.0), "c": ["x", "y"], "d": {"low": 2, "high": 9, "step": 3, "count": 2}}
    )
    (x,) = space.decode(space.top[None])
    assert repr(x) == "{'a': 5, 'b': 1.0, 'c': 'y', 'd': [8, 8]}"
    assert space.levels[1] > 10**9


@given(st.integers(-200, 200), st.integers(0, 9))
def test_mirroring_is_repeated_reflection(position, top):
    expected = position if top else 0
    while not 0 <= expected <= top:
        expected = -expected if expected < 0 else 2 * top - expected
    assert Space.read({"a": (0, top)}).snap([[position + 0.3]], np.random.default_rng(0)).tolist() == [[expected]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"low": 2.0, "high": 0.5}, r"low \(2.0\) is above high \(0.5\); swap them"),
        ({"low": 1, "hihg": 3}, "did you mean 'high'"),
        ({"low": 1}, "high is missing"),
        ({"low": "1", "high": 3}, "without quotes"),
        ({"low": 0.0, "high": float("inf")}, "finite"),
        ({"low": 1, "high": 3, "step": 0}, "above 0"),
        ({"low": 1, "high": 9, "step": 2, "start": 4}, "off the grid"),
        ({"low": 1, "high": 9, "count": 10**9}, "less than or equal to 10000"),
        ({"choices": []}, "empty"),
        ({"choices": ["a", "a"]}, "twice"),
        ({"choices": ["a"], "low": 1}, "both"),
        (5, "should be a table"),
    ],
)
def test_a_wrong_variable_is_named_with_its_cure(table, message):
    with pytest.raises(InputError, match=f"^variables.speed.*{message}"):
        Space.read({"speed": table})


def test_budgets_follow_the_paper_and_hold_at_the_peak():
    assert budget_of("entropy", Space.read({"a": (1, 14_515_200)})) == 39_558
    large = Space.read({"a": {"low": 1, "high": 15, "count": 15}})
    assert (budget_of("entropy", large), budget_of("dimension", large)) == (100_000, 150_000)


def test_seeds_are_distinct_positive_and_fit_31_bits():
    replications = [*range(3000), *range(ESTIMATION, ESTIMATION + 100)]
    seeds = [seed_of(base, replication) for base in (0, 1) for replication in replications]
    assert len(set(seeds)) == len(seeds)
    assert 0 < min(seeds) < max(seeds) < 2**31 - 1
    assert [replication_with(0, seed) for seed in seeds[: len(replications)]] == replications
