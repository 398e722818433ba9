import math

import numpy as np
import pytest
from scipy.optimize import minimize

from twinopt.engine.space.space import Space
from twinopt.engine.surrogates.accuracy import errors_of, regress
from twinopt.engine.surrogates.networks import gauss_newton, nelder_mead, scatter_training
from twinopt.engine.surrogates.networks.network import SHAPES, Network, Normalised, average, inputs_of

# Equations 2 and 1 of the network-filter paper.
ACTIVATIONS = {"sigmoid": lambda z: 1 / (1 + np.exp(-z)), "tanh": lambda z: np.tanh(1.5 * z)}
INPUTS = np.random.default_rng(0).uniform(-1, 1, (200, 2)) * [100, 10]
PRODUCTS = INPUTS.prod(axis=1)


def rng():
    return np.random.default_rng(1)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_network_follows_the_paper_s_equations(activation):
    network = Network(activation, np.array([[1.0, 2.0, 0.5], [-1.0, 0.0, 0.25]]), np.array([3.0, -2.0, 7.0]))
    expected = 7 + 3 * ACTIVATIONS[activation](0.1 - 0.6 + 0.5) - 2 * ACTIVATIONS[activation](-0.1 + 0.25)
    assert network.predict(np.array([[0.1, -0.3]])) == pytest.approx([expected])
    silent = Network(activation, np.zeros((1, 3)), np.array([0.0, 1.0]))
    assert average([network, silent]).predict(np.array([[0.1, -0.3]])) == pytest.approx([(expected + 1) / 2])


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_the_compiled_error_is_that_of_least_squares(activation):
    data, hidden = Normalised(INPUTS[:50], PRODUCTS[:50]), rng().uniform(-2, 2, (6, 3))
    hidden[5] = hidden[4]
    signals = np.column_stack([ACTIVATIONS[activation](data.inputs @ hidden.T), np.ones(50)])
    residuals = signals @ np.linalg.lstsq(signals, data.targets)[0] - data.targets
    found = nelder_mead.error(hidden.ravel(), data.inputs.T.copy(), data.targets, SHAPES[activation][2])
    assert found == pytest.approx(np.mean(residuals**2))
    assert (data.targets.min(), data.targets.max(), data.inputs.min()) == pytest.approx((-0.8, 0.8, -1))


def test_the_compiled_simplex_takes_scipy_s_path():
    data = Normalised(INPUTS[:50], PRODUCTS[:50])
    problem = data.inputs.T.copy(), data.targets, 0.5
    corners = rng().uniform(-2, 2, 6) + 0.5 * np.eye(7, 6)
    options = {"initial_simplex": corners.copy(), "xatol": 0, "fatol": 0}
    errors = np.full(7, np.nan)
    made = nelder_mead.improve(corners, errors, 150, *problem)
    theirs = minimize(nelder_mead.error, corners[0], problem, "Nelder-Mead", options=options | {"maxfev": made})
    assert errors.min() == pytest.approx(theirs.fun, rel=1e-6)


@pytest.mark.parametrize("allowed", [1, 103, 12_345])
def test_scatter_search_keeps_to_its_evaluations(allowed):
    training = scatter_training.ScatterTraining(Normalised(INPUTS[:20], PRODUCTS[:20]), 2, "sigmoid", rng(), allowed)
    training.run()
    assert training.left == 0


def test_scatter_search_begins_evenly_and_combines_by_the_paper_s_rules():
    training = scatter_training.ScatterTraining(Normalised(INPUTS[:20], PRODUCTS[:20]), 2, "sigmoid", rng(), 10_000)
    diverse = training.diversify()
    assert np.histogram(diverse, [-2, -1, 0, 1, 2])[0] == pytest.approx([150] * 4, abs=25)
    references = [training.evaluate(weights) for weights in diverse[:10]]
    # Ten pairs in the better half give four each, 25 mixed ones three, and ten in the worse half two.
    assert len(training.combine(references)) == 135
    assert training.combine(references) == []


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("train", [scatter_training.train, gauss_newton.train])
def test_both_trainers_predict_p2_better_than_the_paper_s_backpropagation(train, activation):
    network = train(INPUTS[:50], PRODUCTS[:50], 6, activation, rng())
    assert np.mean((network.predict(INPUTS[50:]) - PRODUCTS[50:]) ** 2) < 91.1


def test_training_on_noisy_data_comes_nearer_the_truth_than_the_data_are():
    truth = np.sin(INPUTS[:, 0] / 50) + INPUTS[:, 1] / 10
    noisy = truth + rng().normal(0, 0.3, 200)
    plain = gauss_newton.train(INPUTS[:80], noisy[:80], 15, "sigmoid", rng())
    stopped = gauss_newton.train_validated(INPUTS[:80], noisy[:80], 15, 2, rng())
    for network in (plain, stopped):
        assert errors_of(network.predict(INPUTS[80:]), truth[80:]).rmse < 0.2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [1, 3, 20])
def test_constant_inputs_and_targets_give_the_constant(size):
    network = gauss_newton.train_validated(np.ones((size, 2)), np.full(size, 4.5), 3, 2, rng())
    assert network.predict(np.array([[0.0, 9.0]])) == pytest.approx([4.5])


def test_inputs_are_shares_then_choices_then_each_list_s_mean_and_spread():
    space = Space.read({"rule": ["a", "b", "c"], "x": {"low": 2, "high": 6, "count": 3}})
    inputs = inputs_of(space, space.encode({"rule": "b", "x": [2, 4, 6]})[None])
    assert inputs[0] == pytest.approx([0, 0.5, 1, 0, 1, 0, 0.5, math.sqrt(1 / 6)])


def test_the_four_errors_are_those_worked_by_hand():
    errors = errors_of(np.array([11.0, 17.0]), np.array([10.0, 20.0]))
    assert list(vars(errors).values()) == pytest.approx([math.sqrt(5), 2, 3, 12.5])
    assert errors_of(np.ones(2), np.array([0.0, 1.0])).percent_error is None


def test_regression_is_exponential_unless_a_target_has_no_logarithm():
    line = 1 + INPUTS @ [0.02, -0.1]
    for targets, kind in ((np.exp(line), "exponential"), (line, "linear")):
        assert regress(INPUTS[:50], targets[:50], INPUTS[50:]) == (kind, pytest.approx(targets[50:]))
