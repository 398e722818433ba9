import html

import pytest

import twinopt
from twinopt.report.summary.run import RunSummary

SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def noisy(x, rng):
    return x["a"] + rng.gauss(0, 0.1)


def only_once():
    values = iter([1.0])
    return lambda x, rng: next(values, None)


ODD = {
    "nothing run": (noisy, SQUARE, {"stop": 0}, "No run gave a result"),
    "one success": (only_once(), SQUARE, {}, "there are too few"),
    "infeasible": (noisy, SQUARE, {"constraints": ["value <= -5"]}, "No feasible settings"),
    "cut short": (noisy, SQUARE, {"stop": 20, "budget": 5000}, "did not run to its end"),
    "unconfirmed": (noisy, SQUARE, {"confirm": 0}, "not confirmed on fresh seeds"),
    "one run": (noisy, SQUARE, {"budget": 1}, "made 1 run and"),
    "one variable": (noisy, {"a": (0.0, 1.0)}, {}, "How far each variable moves"),
    "fixed variable": (noisy, {"a": (0.0, 1.0), "b": (3, 3)}, {}, "How far each variable moves"),
    "flat": (lambda x, rng: 0.1, SQUARE, {}, "no variable shows an effect"),
    "all noise": (lambda x, rng: rng.random(), SQUARE, {"budget": 200}, "too poor to trust"),
    "huge": (lambda x, rng: 1.7e308 * (2 * x["a"] - 1), SQUARE, {"deterministic": True}, "Exact"),
    "tiny": (lambda x, rng: 1e-300 * x["a"], SQUARE, {"deterministic": True}, "How far each variable moves"),
    "reserved names": (lambda x, rng: {"run": x["stage"]}, {"stage": (0, 99), "objective": (0, 9)}, {}, "How far"),
    "odd choices": (
        lambda x, rng: len(str(x["c"])),
        {"c": {"choices": [True, 1, "1", "=sum", " ", "", "a\nb", 2.5, "é"], "count": 2}},
        {},
        "was fitted to",
    ),
    "2,000 variables": (
        lambda x, rng: x["v"][7],
        {"v": {"low": 0, "high": 9, "count": 2000}},
        {"budget": 100, "deterministic": True},
        "screening left out 1,976 variables",
    ),
}


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
@pytest.mark.parametrize(("model", "variables", "keys", "said"), ODD.values(), ids=ODD)
def test_an_odd_result_is_reported_for_what_it_is(model, variables, keys, said, reported):
    page = reported(model, variables, **keys)
    assert said in page.words
    assert RunSummary(page.document).headline in html.unescape(page.result._repr_html_())
    assert page.result.plot().layout.xaxis.title.text == "Runs"


def test_a_failure_with_an_endless_reason_is_reported(tmp_path, page):
    experiment = twinopt.Experiment(SQUARE, method="random", budget=40)
    experiment.fail(experiment.ask(1)[0], "jammed\0\n" * 30_000)
    experiment.result().save(tmp_path)
    assert "1 × jammed" in page.words
