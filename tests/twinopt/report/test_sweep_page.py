import html
import math
import random
import re
import tomllib

import numpy as np
import pytest

import twinopt
from twinopt.report.summary.sweep import SweepSummary


def sweep_of(folder, model, methods, **keys):
    sweep = {"repeats": 3, "methods": methods}
    study = twinopt.Study(model, {"a": (0, 50)}, budget=20, version="1", sweep=sweep, **keys)
    return twinopt.sweep(study, workers=0, cache=folder / "cache", out=folder)


@pytest.fixture
def summary_of(stored):
    """Of the stored sweep, as if it had tried these series of one method."""
    document = stored("sweep").document

    def summary(method, series, best_settings):
        model = document["models"][0] | {"model": document["series"][0]["model"], "maximise": False}
        series = [document["series"][0] | row | {"method": method, "number": n} for n, row in enumerate(series)]
        methods = [document["methods"][0] | {"method": method, "best_settings": best_settings}]
        return SweepSummary(document | {"series": series, "methods": methods, "models": [model]})

    return summary


def test_the_pasted_setting_loads_as_a_study(tmp_path, page, trace_of):
    grid = {"de": {"population": ["6n", 8], "crossover": [0.25], "in_flight": [2], "filter": [False]}}
    result = sweep_of(tmp_path, lambda x: x["a"], grid, deterministic=True)
    paste = html.unescape(re.search(r'<pre id="paste">(.*?)</pre>', page.markup, re.S)[1])
    (tmp_path / "study.toml").write_text(f'[model]\nbuiltin = "de-jong"\n{paste}', encoding="utf-8")
    plan = twinopt.load(tmp_path / "study.toml").plan
    assert (plan.in_flight, plan.filter, plan.method.crossover) == (2, None, 0.25)
    assert plan.method.model_dump()["population"] == result.series[0]["settings"]["population"]
    assert trace_of(result.plot().to_dict(), "Best 25%")["median"] == [result.series[0]["beats"]]
    assert "2 series of de" in result._repr_html_()


def test_any_setting_becomes_toml(summary_of):
    own = {"rate": 1e-7, "limit": math.inf, "layers": [4, 2], "odd key": 'a"\\\n'}
    settings = {**own, "unset": None, "filter": {"risk": 0.5, "unset": None}}
    search = tomllib.loads(summary_of("ann", [{"settings": settings}], settings).paste)["search"]
    assert search == {"method": "ann", "filter": {"risk": 0.5}, "settings": own}


def test_a_sweep_that_found_nothing_recommends_nothing(tmp_path, page):
    sweep_of(tmp_path, lambda x: 3.0, ["random", "de"], constraints=["value <= 0"])
    assert "No series found feasible settings" in page.words
    assert "ready to paste" not in page.words
    for trace in page.charts[-1]["data"]:
        assert sum(trace["y"]) / 2 == pytest.approx(1)  # Each bar of the histogram has two corners.


def test_a_sweep_with_no_finished_series_has_a_report(stored):
    page = stored("sweep").redraw(series=[], methods=[], curves={}, stopped="interrupted")
    assert "No series was finished" in page.words


def test_a_box_pools_the_experiments_of_one_method_on_one_model(stored, trace_of):
    page = stored("sweep").redraw()
    document, quality = page.document, page.charts[1]
    wanted = document["models"][0]["model"], document["methods"][0]["method"]
    series = [row for row in document["series"] if (row["model"], row["method"]) == wanted]
    for name, rows in (("All series", series), ("Best 25%", [row for row in series if row["top"]])):
        values, box = [value for row in rows for value in row["values"]], trace_of(quality, name)
        figures = [box[key][0] for key in ("lowerfence", "median", "upperfence")]
        assert figures == pytest.approx([min(values), np.median(values), max(values)])


def test_a_setting_that_matters_is_shown_with_many_values_joined_and_an_idle_one_is_not(summary_of):
    rng = random.Random(0)
    series = [
        {"settings": {"size": size, "kind": kind, "fixed": 1}, "values": [size + rng.random() for _ in range(3)]}
        for size in range(100)
        for kind in "ab"
    ]
    summary = summary_of("de", series, {})
    size, kind = summary.effects
    # The tenth of the experiments with the lowest values beats 90% to 100% of them all.
    assert dict(size.shares) == pytest.approx({f"{n} to {n + 9}": 0.95 - n / 100 for n in range(0, 100, 10)}, abs=0.002)
    assert (kind.setting, kind.shares) == ("kind", [])
    assert "cannot tell an effect of de's kind" in summary.untold_effects


def test_settings_that_only_ever_changed_together_have_no_effect_of_their_own(summary_of):
    series = [{"settings": {"size": n % 2, "rate": n % 2, "kind": n}, "values": [n % 2, n % 2 + 0.1]} for n in range(8)]
    assert [effect.shares for effect in summary_of("de", series, {}).effects] == [[], [], []]
