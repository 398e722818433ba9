"""Permutations, picks, log scales, ordered values, conditions and named lists, as a space has them."""

import itertools
import json
import pickle
from collections import Counter

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from twinopt import InputError
from twinopt.engine.space.combinatorial import Permutation, Subset
from twinopt.engine.space.space import Space
from twinopt.engine.space.variables import scale_notes

RULES = {
    "rule": ["push", "kanban", "conwip"],
    "cards": {"low": 1, "high": 9, "when": 'rule == "kanban"'},
    "colour": {"choices": ["red", "blue"], "when": "cards < 3"},
    "cap": {"low": 1, "high": 4, "when": 'rule in ["conwip"]'},
}

kinds = st.one_of(
    st.builds(lambda n: {"permutation": n}, st.integers(1, 9)),
    st.builds(lambda n: {"permutation": list("ABCDEFG"[:n])}, st.integers(1, 7)),
    st.builds(lambda k, more: {"choices": list("abcdefgh"[: k + more]), "pick": k}, *[st.integers(1, 4)] * 2),
    st.builds(lambda a, b: {"low": a, "high": a * b, "log": True}, st.floats(1e-30, 1e30), st.floats(1.001, 1e20)),
    st.builds(lambda a, b: {"low": a, "high": a + b, "log": True}, st.integers(1, 999), st.integers(0, 10**11)),
    st.just({"low": 0.25, "high": 50.0, "step": 0.25, "log": True, "count": 2}),
    st.just({"values": ["S", "M", "L"]}),
    st.just([64, 2, 0.5, 16]),
    st.just({"names": ["drill", "weld"], "low": [1, 0.5], "high": 8, "unit": "machines"}),
)
conditions = st.sampled_from([None, None, "gate == 1", "gate > 0"])


@st.composite
def spaces(draw):
    tables = {"gate": (0, 2)}
    for number, (table, when) in enumerate(draw(st.lists(st.tuples(kinds, conditions), min_size=1, max_size=4))):
        tables[f"v{number}"] = table | {"when": when} if when and isinstance(table, dict) else table
    return Space.read(tables)


def rng():
    return np.random.default_rng(0)


def drawn(tables, constraints=(), size=300):
    space = Space.read(tables, constraints)
    return space.decode(space.sample(size, rng()))


@given(spaces())
@settings(max_examples=60)
def test_a_point_its_values_and_its_key_stand_for_one_another(space):
    wild = space.snap(rng().normal(size=(4, space.n)) * space.levels, rng())
    points = np.vstack([space.sample(4, rng()), wild, space.neighbours(wild[0], 2, 3, rng()), space.adjacent(wild[1])])
    keys, values = space.layout.pack(points), space.decode(points)
    assert space.layout.unpack(keys).tolist() == points.tolist()
    assert [space.encode(json.loads(json.dumps(x))).tolist() for x in values] == points.tolist()
    assert len(set(keys)) == len(set(map(repr, values)))
    again = Space.read(json.loads(json.dumps({name: v.table for name, v in space.variables.items()})))
    assert again.decode(points) == pickle.loads(pickle.dumps(space)).decode(points) == values


@given(st.floats(-1e9, 1e9), st.floats(1e-9, 10))
@example(524288.2228540413, 0.25)
def test_a_narrow_range_far_from_zero_gives_each_point_its_own_value(low, width):
    space = Space.read({"a": (low, low + width)})
    points = space.sample(20, rng())
    assert [space.encode(x).tolist() for x in space.decode(points)] == points.tolist()
    assert all(low <= x["a"] <= low + width for x in space.decode(points))


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        ({"permutation": list("ABCD")}, itertools.permutations("ABCD")),
        ({"choices": list("edcba"), "pick": 3}, itertools.combinations("edcba", 3)),
        ({"low": 1, "high": 12, "log": True, "count": 1}, zip(range(1, 13))),
        ({"low": [1, 5], "high": [2, 7]}, itertools.product((1, 2), (5, 6, 7))),
    ],
)
def test_listing_gives_every_value_once_and_so_does_sampling_in_time(table, expected):
    space, expected = Space.read({"v": table}), sorted(expected)
    assert sorted(tuple(x["v"]) for x in space.decode(space.listed)) == expected
    assert space.size == len(expected)
    assert sorted({tuple(x["v"]) for x in drawn({"v": table}, size=2000)}) == expected


@pytest.mark.parametrize("table", [{"permutation": 3}, {"choices": list("abcd"), "pick": 2}])
def test_arrangements_are_drawn_evenly(table):
    counts = Counter(tuple(x["v"]) for x in drawn({"v": table}, size=6000))
    assert len(counts) == 6
    assert all(880 < count < 1120 for count in counts.values())


def test_a_permutation_moves_by_just_the_insertions_swaps_reversals_and_blocks():
    row, expected = tuple(range(6)), set()
    for i, j in itertools.combinations(range(6), 2):
        head, part, tail = row[:i], row[i : j + 1], row[j + 1 :]
        changed = [part[::-1], (part[-1], *part[1:-1], part[0]), *(part[k:] + part[:k] for k in range(1, len(part)))]
        expected |= {head + each + tail for each in changed}
    assert set(map(tuple, Permutation(6, 6).move(np.tile(row, (20_000, 1)), rng()).tolist())) == expected


def test_a_pick_moves_by_one_exchange():
    expected = {each for each in itertools.combinations(range(7), 3) if len(set(each) & {1, 2, 5}) == 2}
    assert set(map(tuple, Subset(7, 3).move(np.tile([1, 2, 5], (500, 1)), rng()).tolist())) == expected
    assert set(map(tuple, Subset(7, 3).adjacent(np.array([1, 2, 5])).tolist())) == expected


@pytest.mark.parametrize("kind", [Permutation(8, 8), Subset(9, 4)])
def test_a_blend_runs_from_one_parent_to_the_other_and_keeps_what_they_share(kind):
    own, other = kind.sample(100, rng()).reshape(2, 50, -1)
    assert (kind.blend(own, other, 0.0, rng()) == own).all()
    assert (kind.blend(own, other, 1.0, rng()) == other).all()
    facts = [kind.profile(rows) for rows in (own, other, kind.blend(own, other, 0.5, rng()))]
    a, b, child = [f[:, :, None] < f[:, None] for f in facts] if isinstance(kind, Permutation) else facts
    assert (child == a)[a == b].all()


def test_a_log_scale_gives_each_decade_the_same_share_and_holds_round_numbers():
    tables = {"k": {"low": 1e-15, "high": 1.0, "log": True}, "n": {"low": 100, "high": 10**6, "log": True}}
    values, space = drawn(tables, size=3000), Space.read(tables)
    assert np.histogram(np.log10([x["k"] for x in values]), 5, (-15, 0))[0] == pytest.approx([600] * 5, rel=0.12)
    assert np.histogram(np.log10([x["n"] for x in values]), 4, (2, 6))[0] == pytest.approx([750] * 4, rel=0.12)
    for x in ({"k": 3e-13, "n": 999_999}, {"k": 1e-15, "n": 100}, {"k": 0.99999999, "n": 101}, {"k": 1.0, "n": 10**6}):
        assert repr(space.decode(space.encode(x)[None])) == repr([x])
    for outside in (1.001, 9.9e-16, 0, -1):
        with pytest.raises(InputError, match="outside"):
            space.encode({"k": outside, "n": 100})


def test_only_a_wide_positive_range_that_says_nothing_of_log_gets_a_note():
    quiet = {"a": (0.0, 1e6), "b": (1, 1000), "c": {"low": 1e-9, "high": 1.0, "log": False}, "d": [1e-9, 1.0]}
    notes = scale_notes(quiet | {"k": (1e-3, 1.0), "m": {"low": [1, 1], "high": [5, 10**5]}})
    assert [note.split()[0] for note in notes] == ["k", "m"]


def test_numbers_to_choose_from_are_in_order_unless_they_only_label_the_elements_of_a_list():
    space = Space.read({"a": [8, 2, 4], "b": {"values": ["S", "M", "L"]}, "c": {"choices": [2, 1, 3], "count": 3}})
    assert space.unordered.tolist() == [False, False, True, True, True]
    assert space.extremes() == [{"a": 2, "b": "S", "c": [2, 2, 2]}, {"a": 8, "b": "L", "c": [3, 3, 3]}]


def test_a_variable_is_left_out_while_its_condition_is_false():
    space = Space.read(RULES)
    expected = [{"rule": "push"}, *({"rule": "conwip", "cap": cap} for cap in range(1, 5))]
    expected += [{"rule": "kanban", "cards": cards} for cards in range(3, 10)]
    expected += [{"rule": "kanban", "cards": cards, "colour": colour} for cards in (1, 2) for colour in ("red", "blue")]
    assert sorted(map(repr, space.decode(space.listed))) == sorted(map(repr, expected))
    assert space.size == len(expected)
    every_row = np.array(list(itertools.product(*map(range, space.levels))))
    assert len(set(space.layout.pack(every_row))) == len(expected)
    assert space.encode({"rule": "push", "cards": 7, "cap": None}).tolist() == space.encode({"rule": "push"}).tolist()
    with pytest.raises(InputError, match="cards: it has no value"):
        space.encode({"rule": "kanban"})


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("cards >= 5", lambda x: x.get("cards", 5) >= 5),
        ("cards * size + 1 >= 12", lambda x: "cards" not in x or x["cards"] * x["size"] >= 11),
        ("cards + size <= 2", lambda x: x.get("cards", 0) + x["size"] <= 2),
        ("cards + cap >= 4", lambda x: x["rule"] == "push" or x.get("cards", 0) + x.get("cap", 0) >= 4),
        ("cards < 2 or size == 3", lambda x: x.get("cards") == 1 or x["size"] == 3),
        ("colour == 'red'", lambda x: x.get("colour") != "blue"),
    ],
)
def test_an_absent_variable_adds_nothing_and_a_constraint_on_it_alone_is_waived(constraint, holds):
    whole, space = Space.read(RULES | {"size": (1, 3)}), Space.read(RULES | {"size": (1, 3)}, [constraint])
    assert space.decode(space.listed) == list(filter(holds, whole.decode(whole.listed)))
    assert all(map(holds, space.decode(np.vstack([space.sample(50, rng()), space.snap(whole.listed, rng())]))))


@pytest.mark.parametrize(
    ("constraints", "holds"),
    [
        (["order.index('A') < order.index('B')"], lambda x: x["order"].index("A") < x["order"].index("B")),
        (["order[0] == 'C'", "order[-1] == 'A'"], lambda x: (x["order"][0], x["order"][-1]) == ("C", "A")),
        (["order.index('D') == order.index('A') + 1"], lambda x: "AD" in "".join(x["order"])),
        (["'n' in sites", "'e' not in sites"], lambda x: "n" in x["sites"] and "e" not in x["sites"]),
        (
            ["m['weld'] + ('s' in sites) <= order.index('B')"],
            lambda x: x["m"][1] + ("s" in x["sites"]) <= x["order"].index("B"),
        ),
        (["m['drill'] + m['weld'] == 3"], lambda x: sum(x["m"]) == 3),
    ],
)
def test_constraints_on_orders_picks_and_named_elements_hold_for_every_point_made(constraints, holds):
    tables = {
        "order": {"permutation": list("ABCD")},
        "sites": {"choices": list("nesw"), "pick": 2},
        "m": {"names": ["drill", "weld"], "low": [0, 1], "high": 2},
    }
    whole, space = Space.read(tables), Space.read(tables, constraints)
    assert space.decode(space.listed) == list(filter(holds, whole.decode(whole.listed)))
    made = np.vstack([space.sample(50, rng()), space.snap(whole.sample(50, rng()), rng())])
    assert set(map(tuple, made.tolist())) <= set(map(tuple, space.listed.tolist()))
    assert (space.snap(space.listed, rng()) == space.listed).all()


def test_a_long_order_keeps_many_precedences():
    pairs = [(a, a + 1 + (7 * a) % 5) for a in range(0, 140, 2)]
    space = Space.read({"o": {"permutation": 150}}, [f"o.index({a}) < o.index({b})" for a, b in pairs])
    points = space.sample(5, rng())
    for x in space.decode(np.vstack([points, space.neighbours(points[0], 30, 1, rng())])):
        assert sorted(x["o"]) == list(range(150))
        assert all(x["o"].index(a) < x["o"].index(b) for a, b in pairs)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"permutation": 0}, "give the number of items"),
        ({"permutation": True}, "give the number of items"),
        ({"permutation": 10**9}, "more than 500 items"),
        ({"permutation": ["A", "A"]}, "item 'A' is listed twice"),
        ({"permutation": 3, "count": 3}, "count does not go with permutation"),
        ({"permutation": 3, "start": [0, 1, 1]}, "has '1' twice"),
        ({"permutation": 3, "low": 1}, "both permutation and bounds"),
        ({"choices": ["a"], "pick": 2}, "pick fewer"),
        ({"low": 1, "high": 5, "pick": 2}, "needs a list to pick from"),
        ({"low": 0.0, "high": 1.0, "log": True}, "only numbers above 0"),
        ({"values": [1, 2], "log": True}, "log goes with low and high"),
        ({"names": ["a", "b"], "low": [1, 2, 3], "high": 5}, "make them agree"),
        ({"names": ["a", "b"], "low": [1, 9], "high": 5}, r"element b: low \(9\) is above"),
        ({"names": ["a", "a"], "low": 1, "high": 5}, "twice"),
        ({"low": 1, "high": 5, "when": "rul == 'x'"}, "rul"),
        ({"low": 1, "high": 5, "when": "rule == 'z'"}, "not among the choices"),
        ({"low": 1, "high": 5, "when": "wait > 3"}, "'wait' is no variable"),
        ({"low": 1, "high": 5, "when": "v > 3"}, "depends on itself"),
    ],
)
def test_a_wrong_variable_is_named_with_its_cure(table, message):
    with pytest.raises(InputError, match=f"^variables.v.*{message}"):
        Space.read({"rule": ["x", "y"], "v": table})


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["o.index('A') < o.index('B')", "o.index('B') < o.index('A')"], "no point"),
        (["o.index('Z') < 2"], "not among"),
        (["before(o, 'A', 'B') == 1"], r"o.index\(a\) < o.index\(b\)"),
        (["o['A'] < o['B']"], r"o.index\('A'\)"),
        (["m['wled'] < 2"], "did you mean 'weld'"),
        (["m[weld] < 2"], "needs quotes"),
        (["1 in m[0]"], "one value in a list"),
    ],
)
def test_a_wrong_constraint_is_named_with_its_cure(constraints, message):
    with pytest.raises(InputError, match=message):
        Space.read({"o": {"permutation": list("ABC")}, "m": {"names": ["weld"], "low": 1, "high": 3}}, constraints)
