import numpy as np
import pytest

from twinopt import InputError
from twinopt.engine.experiment.summary import Summary
from twinopt.engine.methods.paper_grids import PAPER_GRIDS
from twinopt.sweeps import criteria
from twinopt.sweeps.grids import SettingsGrid
from twinopt.sweeps.plan import SweepTable
from twinopt.sweeps.series import RunningSeries, score_series


def series(number, sign, values, found_at, generated):
    underway = RunningSeries(number, "de", {"n": number}, b"", 100, 100)
    for repeat, (value, run, other) in enumerate(zip(values, found_at, generated, strict=True)):
        own = [sign * other]
        underway.summaries[repeat] = Summary({}, sign * value, run, 100, 0, "budget", 1, own, own * 2, [sign * value])
    return underway.finish(sign, keeping=False)


@pytest.mark.parametrize("sign", [1, -1], ids=["minimising", "maximising"])
def test_the_criteria_match_a_case_worked_out_on_paper(sign):
    good = series(0, sign, [10, 10, 12, 14, 20], [11, 21, 31, 41, 51], [10, 20, 30, 40, 50])
    poor = series(1, sign, [15, 16, 18, 22, 30], [1, 1, 1, 1, 100], [15, 35, 60, 70, 110])
    first, second = score_series([good, poor], "model", sign, 100, None, SweepTable())
    # The best is 10 and the worst 110, so the range is 100. Five values are their own box.
    # f3 = (0 + .4×0 + .3×2 + .2×2 + .1×6) / 100, f4 = (10 + 10) / 100, f5 = (0 + 10) / 100
    assert [first[f"f{i}"] for i in range(1, 6)] == pytest.approx([0.4, 0, 0.016, 0.2, 0.1])
    # f3 = (5 + .4×1 + .3×2 + .2×4 + .1×8) / 100, f4 = .1×99 / 100, f5 = (5 + .4×20 + .3×25 + .2×10 + .1×40) / 100
    assert [second[f"f{i}"] for i in range(1, 6)] == pytest.approx([0, 0.05, 0.076, 0.099, 0.265])
    assert first["score"] == pytest.approx(0.22 * 0.6 + 0.12 * 0.016 + 0.06 * 0.2 + 0.04 * 0.1)
    assert second["score"] == pytest.approx(0.22 + 0.56 * 0.05 + 0.12 * 0.076 + 0.06 * 0.099 + 0.04 * 0.265)
    assert (first["top"], second["top"]) == (True, False)
    assert first["quality"] == sorted(sign * value for value in [10, 10, 12, 14, 20])


def test_a_known_optimum_and_other_weights_are_used():
    table = SweepTable.read({"weights": [0, 2, 0, 0, 0]})
    (row,) = score_series([series(0, 1, [10, 30], [1, 1], [10, 50])], "model", 1, 100, 0.0, table)
    assert (row["f1"], row["f2"], row["score"]) == (0, pytest.approx(0.2), pytest.approx(0.2))


def test_a_range_of_zero_is_a_perfect_score():
    (row,) = score_series([series(0, 1, [7, 7], [1, 1], [7, 7])], "model", 1, 100, None, SweepTable())
    assert [row[key] for key in ("f1", "f2", "f3", "f4", "f5", "score")] == [1, 0, 0, 0, 0, 0]


def test_pooled_sketches_are_close_to_the_quartiles_of_all_values():
    rng = np.random.default_rng(0)
    samples = [np.sort(rng.normal(shift, 1, size)) for shift, size in ((0, 640), (1, 6400))]
    sketches = [sample[len(sample) // 128 :: len(sample) // 64] for sample in samples]
    expected = np.quantile(np.concatenate(samples), [0.25, 0.5, 0.75])
    assert criteria.pooled(sketches, [640, 6400], [0.25, 0.5, 0.75]) == pytest.approx(expected, abs=0.03)


def test_a_huge_grid_is_counted_and_sampled_without_being_listed():
    grid = SettingsGrid(PAPER_GRIDS["pso"], "pso")
    sample = list(grid.numbers(200, "seed"))
    assert (grid.size, len({repr(grid[number]) for number in sample})) == (470_400_000, 200)
    assert list(grid.numbers(50, "seed")) == sample[:50]


def test_ranges_of_settings_are_exact():
    grid = SettingsGrid({"size": {"low": "n", "high": "2n"}, "rate": {"low": 0.2, "high": 0.8, "step": 0.2}}, "de")
    assert [tuple(grid[n].values()) for n in range(grid.size)] == [
        (s, r) for s in ("1n", "2n") for r in (0.2, 0.4, 0.6, 0.8)
    ]
    with pytest.raises(InputError, match=r"de\.rate: step is missing"):
        SettingsGrid({"rate": {"low": 0.2, "high": 0.8}}, "de")
