import math

import numpy as np
import pytest

from twinopt import InputError
from twinopt.engine.problem.problem import Problem, costs_of
from twinopt.engine.records import Failure
from twinopt.engine.space.space import Space

SPACE = Space.read({"a": (0.1, 0.9, 0.1), "b": {"low": 1, "high": 9, "count": 3}, "rule": ["fifo", "spt"]})
POINT = SPACE.encode({"a": 0.2, "b": [4, 1, 7], "rule": "spt"})[None]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("wait - 2 * a ** 2 / 4", 3 - 2 * 0.04 / 4),
        ("sum(b) + b[0] * b[-1] - max(b) + min(b[1], wait)", 12 + 28 - 7 + 1),
        ("sum(b[1:] * [10, 100]) + mean(b)", 714),
        ("7 // 2 + 7 % 4 + -abs(-wait) + sqrt(16) + log(exp(2))", 9),
        ("10 if rule == 'fifo' else 20", 20),
        ("(rule != 'fifo') + (1 < wait <= 3) + (not wait)", 2),
        ("(a + 0.1 <= 0.3) + (a + 0.1 == 0.3) + (a + 0.1 > 0.3)", 2),
        ("outputs['mean wait']\n +\xa01", 6),
        (" + ".join(["wait"] * 1500), 4500),
    ],
    ids=lambda value: str(value)[:30],
)
def test_expressions_agree_with_arithmetic(text, expected):
    assert Problem.of(SPACE, text).score_runs(POINT, [{"wait": 3.0, "mean wait": 5.0}])[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('true')",
        "a.__class__",
        "open('x')",
        "[x for x in b]",
        "lambda: 1",
        "a ^ 2",
        "b",
        "b[3]",
        "b[a]",
        "rule",
        "rule == 'sptt'",
        "rule == spt",
        "sum(a)",
        "b + [1, 2]",
        "a +",
        "-" * 500 + "a",
        "(" * 5000 + "a" + ")" * 5000,
        "a+" * 40_000 + "a",
        "a" * 200_000,
        "1" * 400,
    ],
    ids=lambda text: text[:30],
)
def test_anything_else_is_refused_in_one_line(text):
    with pytest.raises(InputError, match=r"^objective\.minimise: [^\n]{10,250}$"):
        Problem.of(SPACE, text)


def test_a_huge_power_is_a_failed_run_and_no_hang():
    assert math.isnan(Problem.of(SPACE, "9 ** 9 ** 9 ** 9 + wait").score_runs(POINT, [{"wait": 1.0}])[0, 0])


def test_feasible_beats_infeasible_beats_failed():
    problem = Problem.of(SPACE, "rate", maximise=True, constraints=["wait <= 4"])
    records = [{"rate": 1.0, "wait": 4.0}, {"rate": 9.0, "wait": 4.1}, {"rate": 99.0, "wait": 5.0}, Failure("broke")]
    costs = costs_of(problem.score_runs(np.repeat(POINT, 4, axis=0), records))
    assert costs[0] == -1
    assert (np.diff(costs) > 0).all()


def test_an_output_is_found_in_another_letter_case_unless_that_is_ambiguous():
    problem = Problem.of(SPACE, "total_cost")
    assert problem.outputs.normalise([{"Total_Cost": 2.0}]) == [{"total_cost": 2.0}]
    with pytest.raises(InputError, match="unknown name"):
        problem.outputs.check(["Total_Cost", "TotalCost"])


def test_constraints_are_split_by_what_they_use():
    problem = Problem.of(SPACE, "wait", constraints=["sum(b) <= 11 and 1 <= wait <= 2"])
    assert [limit.text for limit in problem.constraints] == ["1 <= wait", "wait <= 2"]
    assert not problem.space.allows(POINT)[0]


@pytest.mark.parametrize("unit", [1e-30, 1e-13, 1, 1e15])
@pytest.mark.parametrize(
    "limit", ["leak + drip <= 0.3 * {}", "leak + drip - 0.3 * {} <= 0", "0 >= max(sum([leak, drip]) - 0.3 * {}, -1e99)"]
)
def test_a_limit_forgives_rounding_and_nothing_more_in_any_unit(limit, unit):
    problem = Problem.of(SPACE, "a", constraints=[limit.format(unit)])
    records = [{"leak": 0.1 * unit, "drip": drip * unit} for drip in (0.2, 0.2000001, 0.3)]
    scores = problem.score_runs(POINT.repeat(3, axis=0), records)
    assert (scores[:, 1] <= 0).tolist() == [True, False, False]
    assert (np.diff(costs_of(scores)) > 0).all()


def test_zero_is_not_below_zero():
    assert Problem.of(SPACE, "a", constraints=["late < 0"]).score_runs(POINT, [{"late": 0.0}])[0, 1] > 0


@pytest.mark.parametrize("unit", [1e-6, 1e-15])
def test_a_narrow_region_of_tiny_variables_is_found_and_kept_to(unit):
    space = Space.read(dict.fromkeys("abc", (unit / 1000, unit)), [f"a * b * c <= {1e-7 * unit**3}"])
    products = [math.prod(x.values()) for x in space.decode(space.sample(50, np.random.default_rng(0)))]
    assert max(products) <= 1.000001e-7 * unit**3


@pytest.mark.parametrize("output", ["08_total_time(trauma)", "total time", 'total "time"', "total_times"])
def test_the_name_that_an_error_suggests_can_be_typed(output):
    with pytest.raises(InputError, match="did you mean") as error:
        Problem.of(SPACE, "total_tim").outputs.check([output, "other"])
    typed = str(error.value).partition("did you mean ")[2][1:-2].replace("\\\\", "\\")
    assert Problem.of(SPACE, typed).outputs.names == [output]


@pytest.mark.parametrize(("text", "cure"), [("total time <= 3", "outputs"), ("wait = 3", "write ==")])
def test_a_text_that_is_no_expression_gets_the_cure_that_fits(text, cure):
    with pytest.raises(InputError, match=cure):
        Problem.of(SPACE, constraints=[text])
