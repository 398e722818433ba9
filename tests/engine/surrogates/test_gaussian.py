import numpy as np
import pytest

from twinopt.engine.surrogates.gaussian.kernel import Kernel, Sites
from twinopt.engine.surrogates.gaussian.process import Process, Scale, ceiling, fit
from twinopt.engine.surrogates.gaussian.regression import regress

WARPS = np.array([0.3, 2.0, 8.0])


def scattered(rng, size=30):
    """Sites on three blocks, with some points on two of them."""
    inputs = rng.random((size, 3))
    inputs[-5:] = inputs[:5]
    blocks = np.arange(size) * 3 // size
    return Sites(inputs, blocks, np.where(blocks == 0, 1.0, 2.0))


def some_kernel(rng, noisy=True):
    return Kernel(WARPS, noisy, 0.5 * rng.standard_normal(len(Kernel(WARPS, noisy).state)))


@pytest.mark.parametrize(
    "kernel",
    [
        Kernel(WARPS, True),
        Kernel(WARPS, False),
        Kernel(WARPS, True, groups=np.array([0, -1, 0])),
        Kernel(WARPS[:1], True, widths=[2]),
        Kernel(WARPS[:0], True, widths=[1, 2]),
        Kernel(WARPS, True).with_known_noise(),
    ],
    ids=["noisy", "exact", "groups", "wide", "only wide", "known noise"],
)
def test_the_gradient_of_the_loss_matches_finite_differences(kernel):
    rng = np.random.default_rng(0)
    sites, state = scattered(rng), 0.5 * rng.standard_normal(len(kernel.state))
    rows = slice(None if kernel.noisy else 25)
    targets = np.sin(4 * sites.inputs[rows]).sum(axis=1)
    sites = Sites(sites.inputs[rows], sites.blocks[rows], sites.sizes[rows], targets)

    def loss(state):
        return kernel.at(state).loss(sites, targets)

    # The cosines have single precision, so the steps are long, and a stencil of four points makes up for that.
    stencil = {-2: 1, -1: -8, 1: 8, 2: -1}
    differences = [
        sum(weight * loss(state + 0.02 * count * step)[0] for count, weight in stencil.items()) / 0.24
        for step in np.eye(len(state))
    ]
    assert loss(state)[1] == pytest.approx(differences, rel=1e-3, abs=1e-3)


def test_beliefs_and_lessons_match_the_conditioning_of_one_large_normal_distribution():
    rng = np.random.default_rng(1)
    kernel, sites, targets, pair = some_kernel(rng), scattered(rng), rng.standard_normal(27), rng.random((2, 3))
    # After the 30 sites come f at the leader and at a rival (the mean of endless seeds), both on block 2, and both
    # on a new block of four seeds.
    everything = Sites(
        np.vstack([sites.inputs, pair, pair, pair]),
        np.append(sites.blocks, [7, 7, 2, 2, 8, 8]),
        np.append(sites.sizes, [np.inf, np.inf, 2, 2, 4, 4]),
    )
    prior = kernel.runs(kernel.embed(everything.inputs), everything)[1]
    mean = prior[30:32, :27] @ np.linalg.solve(prior[:27, :27], targets)
    after = prior[30:, 30:] - prior[30:, :30] @ np.linalg.solve(prior[:30, :30], prior[:30, 30:])
    gap, new_gap = np.array([-1, 1, 0, 0, 0, 0]), np.array([0, 0, 0, 0, -1, 1])

    process = Process(kernel, sites, targets)
    belief = process.belief(pair)
    of_point, of_leader, of_pair = process.lessons(pair, np.array([2]), 2, 4)
    assert belief.mean == pytest.approx(mean, rel=1e-4)
    assert belief.variance == pytest.approx(after.diagonal()[:2], rel=1e-4)
    assert process.doubt(belief, process.belief(pair[:1]))[1] == pytest.approx(gap @ after @ gap, rel=1e-4)
    assert of_point[0, 1] == pytest.approx(abs(gap @ after[3]) / after[3, 3] ** 0.5, rel=1e-4)
    assert of_leader[0, 1] == pytest.approx(abs(gap @ after[2]) / after[2, 2] ** 0.5, rel=1e-4)
    assert of_pair[1] == pytest.approx(gap @ after @ new_gap / (new_gap @ after @ new_gap) ** 0.5, rel=1e-4)


def test_it_sees_through_what_a_seed_adds_to_every_point():
    rng = np.random.default_rng(2)
    sites, unseen = scattered(rng, 60), rng.random((50, 3))
    values = (sites.inputs**2).sum(axis=1) + np.array([3.0, -2.0, 0.5])[sites.blocks]
    kernel, scale = fit(Kernel(np.full(3, 0.3), True), sites, values, 3.0, 40)
    errors = scale.back(Process(kernel, sites, scale.forward(values)).mean(unseen)) - (unseen**2).sum(axis=1)
    assert errors.std() < 0.05


def test_a_long_tail_is_drawn_in():
    sites = scattered(np.random.default_rng(3), 60)
    values = np.exp(8 * sites.inputs.sum(axis=1))
    _, scale = fit(Kernel(WARPS, True), sites, values, 0.0, 1)
    assert np.corrcoef(scale.forward(values), np.log(values))[0, 1] > 0.9


def test_a_scale_is_undone_on_both_sides_of_its_lowest_value():
    scale, values = Scale.standard(np.array([1.0, 2, 50]), 3), np.array([-7.0, 1, 4, 1e6])
    assert scale.back(scale.forward(values)) == pytest.approx(values)


def test_only_a_cliff_is_cut_off():
    assert ceiling(np.array([1.0, 2, 3, 4, 5, 6, 1e9, 2e9])) == 11
    assert ceiling(2.0 ** np.arange(30)) == np.inf


def test_a_regression_finds_a_curve_through_noise_and_knows_its_error():
    rng = np.random.default_rng(4)
    inputs, unseen = rng.random((150, 2)), rng.random((200, 2))
    mean, deviation = regress(inputs, 500 + 40 * np.sin(5 * inputs[:, 0]) + rng.normal(0, 10, 150)).predict(unseen)
    errors = mean - 500 - 40 * np.sin(5 * unseen[:, 0])
    assert errors.std() < 4
    assert (np.abs(errors) < 2.5 * deviation).mean() > 0.9
    assert deviation.mean() < 5
