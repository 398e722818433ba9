import numpy as np
import pytest

from twinopt.engine.methods.auto.data.residuals import Residuals
from twinopt.engine.methods.auto.data.ties import Ties
from twinopt.engine.methods.auto.model.encoding import InputEncoder
from twinopt.engine.methods.auto.region import SearchRegion
from twinopt.engine.space.space import Space

THREE = Space.read({"x": {"low": 0, "high": 9, "count": 3}})
RISING = [[0, 1, high] for high in range(2, 8)]


def note(ties, points, scores, block=0):
    for point, score in zip(points, scores, strict=True):
        ties.note(np.array(point), block, np.array([[float(score)]]))
    return ties


def encoded(space, points, sequences=()):
    return InputEncoder(SearchRegion(space), sequences)(points, np.zeros(len(points), dtype=int))


def test_a_single_tie_is_taken_for_chance():
    ties = note(Ties(THREE), RISING[:2], [5, 5])
    assert not ties.common
    assert ties.sequences == []
    assert ties.apart(np.array(RISING[:2]), 9).tolist() == [0, 1]


def test_a_list_is_a_sequence_until_two_points_of_one_order_differ_on_the_same_seeds():
    ties = note(Ties(THREE), [*RISING, [2, 1, 0]], [5] * 6 + [3])
    assert ties.sequences == ["x"]
    assert note(ties, [[1, 2, 3]], [4], block=1).sequences == ["x"]
    assert note(ties, [[1, 2, 3]], [4]).sequences == []


def test_twins_count_once_until_other_seeds_tell_them_apart():
    points = np.array([*RISING, [2, 1, 0]])
    ties = note(Ties(THREE), points, [5] * 6 + [3])
    assert ties.apart(points, 9).tolist() == [0, 6]
    note(ties, points[:2], [7, 8], block=1)
    assert ties.apart(points, 9).tolist() == [0, 1, 6]
    assert ties.apart(points, 2).tolist() == [0, 1]


def test_being_told_a_result_again_is_no_tie():
    assert note(Ties(THREE), RISING[:1] * 9, [5] * 9).share == 0


@pytest.mark.parametrize(("count", "relations"), [(4, 6), (20, 20)], ids=["pairs", "ranks"])
def test_a_sequence_has_inputs_that_depend_on_its_order_alone(count, relations):
    space = Space.read({"x": {"low": 0, "high": 99, "count": count}})
    order = np.random.default_rng(0).permutation(count)
    points = np.array([order, 3 * order + 7, order[::-1]])
    inputs = encoded(space, points, ["x"])
    assert inputs.shape[1] == encoded(space, points).shape[1] + relations
    first, stretched, turned = inputs[:, count : count + relations].tolist()
    assert first == stretched != turned


def test_a_list_of_choices_has_inputs_for_the_elements_that_agree():
    space = Space.read({"speed": (1, 5), "x": {"choices": ["a", "b", "c"], "count": 3}})
    inputs = encoded(space, np.array([[0, 0, 1, 0], [4, 2, 0, 2], [4, 1, 1, 2]]))
    assert inputs[:, -3:].tolist() == [[0, 1, 0], [0, 1, 0], [1, 0, 0]]


def test_two_lists_have_inputs_that_do_not_depend_on_which_item_is_which():
    space = Space.read({name: {"low": 0, "high": 99, "count": 3} for name in ("east", "north")})
    given, swapped, other = encoded(
        space, np.array([[5, 40, 90, 70, 10, 30], [90, 40, 5, 30, 10, 70], [90, 40, 5, 70, 10, 30]])
    )[:, 6:]
    assert given == pytest.approx(swapped, abs=1e-6)
    assert np.abs(given - other).max() > 0.1


def test_long_residuals_are_kept_in_few_numbers_that_have_the_same_distances():
    vectors, kept = np.random.default_rng(0).normal(size=(6, 5000)), Residuals()
    for row, vector in enumerate(vectors):
        kept[row] = vector
    short = kept[np.arange(6)]
    assert short.shape == (6, 7)
    assert short @ short.T == pytest.approx(vectors @ vectors.T / 5000)
