import numpy as np
import pytest

from twinopt.engine.space.combinatorial import Permutation, Subset
from twinopt.engine.surrogates.encoding import PermutationEncoder


def sets_of(relations, rows):
    return np.split(relations(rows), np.cumsum(relations.widths)[:-1], axis=1)


def explained(inputs, values, known, ridge=1e-6):
    """The share of the variance of the later values that a linear fit to the first `known` predicts."""
    inputs, values = np.column_stack([inputs, np.ones(len(inputs))]), values - values.mean()
    seen = inputs[:known]
    weights = seen.T @ np.linalg.solve(seen @ seen.T + ridge * np.eye(known), values[:known])
    return 1 - np.var(inputs[known:] @ weights - values[known:]) / np.var(values[known:])


@pytest.mark.parametrize("kind", [Permutation(9, 9), Permutation(80, 80), Subset(20, 6)])
def test_two_random_lists_are_about_one_apart_in_each_set(kind):
    for inputs in sets_of(PermutationEncoder(kind), kind.sample(400, np.random.default_rng(0)))[:4]:
        assert ((inputs[:200] - inputs[200:]) ** 2).sum(axis=1).mean() == pytest.approx(1, abs=0.3)


def test_precedences_and_round_trips_are_linear_in_their_own_sets_and_not_in_each_others():
    kind, rng = Permutation(8, 8), np.random.default_rng(0)
    rows, table = kind.sample(200, rng), rng.random((8, 8))
    _, precedence, succession, adjacency, _ = sets_of(PermutationEncoder(kind), rows)
    waits = np.array([sum(table[a, b] for i, a in enumerate(row) for b in row[i + 1 :]) for row in rows])
    trips = (table + table.T)[rows, np.roll(rows, 1, axis=1)].sum(axis=1)
    one_way = (table - table.T)[rows[:, :-1], rows[:, 1:]].sum(axis=1)
    for values, own, other in (
        (waits, precedence, adjacency),
        (trips, adjacency, precedence),
        (one_way, succession, adjacency),
    ):
        assert explained(own, values, 100) > 0.999
        assert explained(other, values, 100) < 0.3


def test_the_map_predicts_round_trips_from_fewer_runs_than_there_are_links():
    kind, rng = Permutation(25, 25), np.random.default_rng(0)
    rows, stops, relations = kind.sample(400, rng), rng.random((25, 2)), PermutationEncoder(kind)
    trips = np.linalg.norm(stops[rows] - stops[np.roll(rows, 1, axis=1)], axis=2).sum(axis=1)
    relations.fit_embedding(rows[:170], trips[:170], np.zeros(170))
    *_, adjacency, surroundings = sets_of(relations, rows)
    assert explained(surroundings, trips, 170, 0.1) > explained(adjacency, trips, 170, 0.1) + 0.15
