import numpy as np
import pytest
from scipy import stats

from twinopt.engine.surrogates.gp.bowl import Bowl
from twinopt.engine.surrogates.gp.kernel import Kernel, Sites, Structure
from twinopt.engine.surrogates.gp.mean import Classifier, Regressor
from twinopt.engine.surrogates.gp.process import GaussianProcess, regress
from twinopt.engine.surrogates.gp.transforms import OutputTransform, ceiling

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
        Kernel(WARPS, True, structure=Structure(np.array([0, -1, 0]))),
        Kernel(WARPS[:1], True, structure=Structure(widths=[2])),
        Kernel(WARPS[:0], True, structure=Structure(widths=[1, 2], guesses=1)),
        Kernel(WARPS, True, structure=Structure(pairs=np.array([[0, 0], [1, 2]]), adjacent=np.array([1.0, 0]))),
        Kernel(WARPS, True).with_known_noise(),
        Kernel(WARPS, False, structure=Structure(smooth=True)),
        Kernel(WARPS[:2], True, structure=Structure(levels=True)),
    ],
    ids=["noisy", "exact", "groups", "wide", "only wide", "pairs", "known noise", "smooth", "levels"],
)
def test_the_gradient_of_the_loss_matches_finite_differences(kernel, monkeypatch):
    monkeypatch.setattr("twinopt.engine.surrogates.gp.kernel.ANGLES", np.float64)
    monkeypatch.setattr("twinopt.engine.surrogates.gp.kernel.JITTER", 1e-13)
    rng = np.random.default_rng(0)
    sites, state = scattered(rng), 0.5 * rng.standard_normal(len(kernel.state))
    rows = slice(None if kernel.noisy else 25)
    targets = np.sin(4 * sites.inputs[rows]).sum(axis=1)
    sites = Sites(sites.inputs[rows], sites.blocks[rows], sites.sizes[rows])

    def loss(state):
        return kernel.at(state).loss(sites, targets)

    differences = [(loss(state + step)[0] - loss(state - step)[0]) / 2e-4 for step in 1e-4 * np.eye(len(state))]
    assert loss(state)[1] == pytest.approx(differences, rel=1e-4, abs=1e-4)


def test_beliefs_and_lessons_match_the_conditioning_of_one_large_normal_distribution():
    rng = np.random.default_rng(1)
    kernel, sites, targets, pair = some_kernel(rng), scattered(rng), rng.standard_normal(27), rng.random((2, 3))
    # After the 30 sites come f at the leader and at a rival (the mean of endless seeds), and both on block 2.
    everything = Sites(
        np.vstack([sites.inputs, pair, pair]),
        np.append(sites.blocks, [7, 7, 2, 2]),
        np.append(sites.sizes, [np.inf, np.inf, 2, 2]),
    )
    prior = kernel.runs(kernel.embed(everything.inputs), everything)
    mean = prior[30:32, :27] @ np.linalg.solve(prior[:27, :27], targets)
    after = prior[30:, 30:] - prior[30:, :30] @ np.linalg.solve(prior[:30, :30], prior[:30, 30:])
    gap, rival = np.array([-1, 1, 0, 0]), np.array([0, 1, 0, 0])

    def share(wanted, seen):
        across = after[seen] @ wanted
        return across @ np.linalg.solve(after[np.ix_(seen, seen)], across) / (wanted @ after @ wanted)

    process = GaussianProcess(kernel, sites, targets)
    posterior = process.posterior(pair)
    volumes = kernel.noise_scales(Sites(pair, np.zeros(2), np.ones(2)))
    alone, apart = process.variance_reduction(posterior, volumes, np.array([2]), np.array([2]))
    assert posterior.mean == pytest.approx(mean, rel=1e-4)
    assert posterior.variance == pytest.approx(after.diagonal()[:2], rel=1e-4)
    assert process.covariance(posterior, posterior) == pytest.approx(after[:2, :2], rel=1e-4)
    assert alone[0, 1] == pytest.approx(share(rival, [3]), rel=1e-4)
    assert apart[:, 0, 1] == pytest.approx([share(gap, seen) for seen in ([3], [2], [2, 3])], rel=1e-4)


def test_it_sees_through_what_a_seed_adds_to_every_point():
    rng = np.random.default_rng(2)
    sites, unseen = scattered(rng, 60), rng.random((50, 3))
    values = (sites.inputs**2).sum(axis=1) + np.array([3.0, -2.0, 0.5])[sites.blocks]
    mean = Regressor(Kernel(np.full(3, 0.3), True), sites, values, 3.0)
    mean.update(sites, values)
    assert (mean.scale.back(mean.process.mean(unseen)) - (unseen**2).sum(axis=1)).std() < 0.05


def test_appending_runs_gives_the_process_that_had_them_all_along():
    rng = np.random.default_rng(0)
    sites, kernel, unseen = scattered(rng, 20), some_kernel(rng), rng.random((5, 3))
    targets = rng.standard_normal(20)
    whole = GaussianProcess(kernel, sites, targets).posterior(unseen)
    grown = GaussianProcess(kernel, sites[:12], targets[:12]).extended(sites[12:], targets).posterior(unseen)
    assert (*grown.mean, *grown.variance) == pytest.approx((*whole.mean, *whole.variance), rel=1e-5)


def test_the_mean_of_a_skewed_output_is_not_taken_for_its_median_though_no_point_is_repeated():
    rng = np.random.default_rng(0)
    sites, places = Sites(rng.random((240, 1)), np.arange(240), np.ones(240)), np.linspace(0.2, 0.8, 20)[:, None]
    values, shares = np.exp(4 * sites.inputs[:, 0] + 0.8 * rng.standard_normal(240) - 0.8**2 / 2), []
    mean = Regressor(Kernel(np.full(1, 0.3), True), sites, values, 0.0, 0.1)
    for measured in (False, True):
        if measured:
            mean.measure_noise(sites, values, np.inf)
        mean.update(sites, values)
        shares.append((mean.scale.back(mean.process.mean(places)) / np.exp(4 * places[:, 0])).mean())
    assert shares[0] < 0.8
    assert shares[1] == pytest.approx(1, abs=0.1)


def test_a_few_runs_leave_a_bowl_expected_and_more_runs_overrule_it():
    kernel, rng = Kernel(warps := np.full(3, 0.3), False).with_trend(Bowl(warps)), np.random.default_rng(0)

    def corners_over_middle(inputs, values):
        sites = Sites(inputs, np.zeros(len(inputs), dtype=int), np.ones(len(inputs)))
        mean = Regressor(kernel, sites, values, 0.0)
        mean.update(sites, values)
        low, high, middle = mean.scale.back(mean.process.mean(np.repeat([[0.0], [1.0], [0.5]], 3, axis=1)))
        return (low + high) / 2 - middle

    assert corners_over_middle(np.array([[0.4, 0.5, 0.6], [0.6, 0.5, 0.4]]), np.array([0.0, 1.0])) > 0.5
    inputs = rng.random((30, 3))
    assert corners_over_middle(inputs, -((inputs - 0.5) ** 2).sum(axis=1)) == pytest.approx(-0.75, abs=0.1)


def test_a_long_tail_is_drawn_in():
    sites = scattered(np.random.default_rng(3), 60)
    values = np.exp(8 * sites.inputs.sum(axis=1))
    scale = Regressor(Kernel(WARPS, True), sites, values, 0.0).scale
    assert np.corrcoef(scale.forward(values), np.log(values))[0, 1] > 0.9


def test_a_sum_of_steep_terms_is_predicted_better_about_a_trend_of_bottlenecks():
    def waits(inputs):
        return np.exp(np.array([4, 2, 5, 3]) - 9 * inputs).sum(axis=1)

    rng = np.random.default_rng(6)
    sites, unseen = Sites(rng.random((30, 4)), np.zeros(30, dtype=int), np.ones(30)), rng.uniform(0.3, 0.9, (100, 4))
    values, errors = waits(sites.inputs), []
    for steep in (False, True):
        mean = Regressor(Kernel(np.full(4, 0.3), False), sites, values, 0.0, values.min())
        if steep:
            mean.try_bottlenecks(sites, values, None)
        mean.update(sites, values)
        errors.append(np.abs(mean.scale.back(mean.process.mean(unseen)) / waits(unseen) - 1).mean())
    assert errors[1] < min(0.1, errors[0] / 2)


def test_it_learns_where_the_noise_is_loud():
    rng = np.random.default_rng(5)
    sites = Sites(rng.random((120, 1)), np.arange(120), np.ones(120))
    kernel = Kernel(WARPS[:1], True).fitted(sites, rng.normal(0, np.exp(3 * sites.inputs[:, 0] - 3)), 40)
    quiet, loud = kernel.noise_scales(Sites(np.array([[0.0], [1.0]]), np.arange(2), np.ones(2)))
    assert np.log(loud / quiet) == pytest.approx(3, abs=0.8)


@pytest.mark.parametrize(("seeds", "events", "low", "high"), [(8, 0, 0.2, 0.8), (200, 0, 0.95, 1), (200, 20, 0, 0.05)])
def test_a_few_runs_without_an_event_do_not_show_it_to_be_rare(seeds, events, low, high):
    sites, values = Sites(np.full((seeds, 1), 0.5), np.arange(seeds), np.ones(seeds)), 1.0 * (np.arange(seeds) < events)
    mean = Classifier(Kernel(WARPS[:1], True), sites, values, 0.0, 1.0)
    posterior = mean.process.posterior(sites.inputs[:1])
    assert low < stats.norm.cdf(mean.scale.forward(np.array(0.05)), posterior.mean, posterior.variance**0.5)[0] <= high


def test_a_scale_is_undone_on_both_sides_of_its_lowest_value():
    scale, values = OutputTransform.standard(np.array([1.0, 2, 50]), 3), np.array([-7.0, 1, 4, 1e6])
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
