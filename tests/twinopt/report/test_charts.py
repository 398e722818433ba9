import numpy as np
import pytest


def noisy(x, rng):
    return x["a"] + rng.gauss(0, 0.1)


def test_the_best_so_far_follows_feasible_runs_in_the_objectives_direction(reported, trace_of):
    keys = {"maximise": "value", "constraints": ["value <= 0.8"], "confirm": 0}
    result = reported(noisy, {"a": (0.0, 1.0), "b": (0.0, 1.0)}, **keys).result
    records = []
    for row in result.history:
        if row["value"] <= 0.8 and (not records or row["value"] > records[-1][1]):
            records.append((row["run"], row["value"]))
    best = trace_of(result.plot().to_dict(), "Best run so far")
    assert list(zip(best["x"], best["y"], strict=True)) == [*records, (60, records[-1][1])]


def axis_of(values, search, direction="minimise"):
    """The ends of the objective's axis, for a search that met these values."""
    keys = {direction: "value", "method": "grid", "deterministic": True, "budget": len(values)}
    result = search(lambda x, seed: float(values[x["place"]]), {"place": (0, len(values) - 1)}, **keys)
    return result.plot().layout.yaxis.range


@pytest.mark.parametrize(("sign", "direction"), [(1, "minimise"), (-1, "maximise")])
def test_a_long_tail_does_not_squeeze_the_good_values(sign, direction, search):
    ends = axis_of(sign * np.append(np.linspace(10, 20, 90), np.geomspace(1e3, 1e12, 10)), search, direction)
    assert sorted(sign * end for end in ends) == [9.5, 20.5]  # 10 to 20, with a margin of 5%


def test_values_over_many_decades_get_a_logarithmic_axis(search):
    assert axis_of(np.geomspace(1e-6, 1e4, 50), search) == pytest.approx([-6.5, 4.5])


def test_a_dot_names_its_design_and_stands_at_the_mean_of_all_its_runs(reported, trace_of):
    keys = {"minimise": "staff", "constraints": ["wait <= 10"], "method": "grid", "budget": 100}
    page = reported(lambda x, rng: {"wait": 45 / x["staff"] + rng.gauss(0, 0.1)}, {"staff": (1, 9)}, **keys)
    waits = [run["wait"] for run in page.result.history if run["staff"] == 6]
    dots = trace_of(page.charts[0], "Looks feasible")
    assert len(waits) > 1
    assert (dots["x"][0], dots["y"][0]) == (pytest.approx(np.mean(waits)), 6)
    assert dots["text"][0].split() == ["staff", "=", f"6<br><i>{len(waits)}", "runs</i>"]
