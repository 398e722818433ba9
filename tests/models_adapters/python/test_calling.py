import asyncio
import functools
import threading

import numpy as np
import pytest
import scipy.optimize

import twinopt
from twinopt.engine.problem.uncertain import UncertainInputs
from twinopt.models_adapters.python.binding import InputSpec
from twinopt.models_adapters.python.calling import opened
from twinopt.models_adapters.python.copies import Copier


def called(function, x, **parameters):
    """What two runs return on seed 7: the first may have to settle how the function is called."""
    with opened(function, parameters, InputSpec(tuple(x)), UncertainInputs({})) as model:
        first, second = model(dict(x), 7), model(dict(x), 7)
    assert first == second
    return first


def look_up(point, name):
    return point[name]


def forgiving(plan):
    try:
        return plan["plan"]
    except TypeError:
        return "penalty"


class Line:
    def __init__(self, rate, port):
        self.rate, self.port = rate, port

    async def __call__(self, a, b, seed):
        await asyncio.sleep(0)
        return self.rate, self.port, a, b, seed


AB = {"a": 2, "b": 3}


@pytest.mark.parametrize(
    ("function", "x", "expected"),
    [
        (lambda a, b, seed: (a, b, seed), AB, (2, 3, 7)),
        (lambda seed, b, a, days=5: (a, b, seed, days), AB, (2, 3, 7, 5)),
        (lambda b, a: (a, b), AB, (2, 3)),
        (lambda a=0, b=0, random_seed=1: (a, b, random_seed), AB, (2, 3, 7)),
        (lambda a, b, /, *, seed: (a, b, seed), AB, (2, 3, 7)),
        (lambda **values: values, AB, AB),
        (lambda x, y: x * y, {"x": 2, "y": 3}, 6),
        (lambda servers, seed: servers + seed, {"servers": 2}, 9),
        (lambda x: x**2, {"x": 3}, 9),
        (lambda x: x[1], {"x": [3, 4]}, 4),
        (lambda x: x == "fifo", {"x": "fifo"}, True),
        (functools.partial(lambda a, b, c: a + b + c, c=10), AB, 15),
        # These take the whole point, even where its argument has a variable's name.
        (lambda x, s: (x, s), AB, (AB, 7)),
        (lambda x, seed: (x["x"], seed), {"x": 2}, (2, 7)),
        (lambda x: sum(x.values()), {"x": 2}, 2),
        (lambda x: (lambda x: x + 1)(**x), {"x": 2}, 3),
        (lambda a, b: (a["a"], a["b"], b), AB, (2, 3, 7)),
        (lambda a, b: (sum(a.values()), b), AB, (5, 7)),
        (lambda plan, seed: look_up(plan, "PLAN".lower()), {"plan": 2}, 2),
        (forgiving, {"plan": 2}, 2),
    ],
)
def test_a_function_gets_its_variables_or_the_whole_point(function, x, expected):
    assert called(function, x) == expected


def test_a_fault_in_a_function_of_variables_is_not_hidden_by_calling_it_another_way():
    with pytest.raises(TypeError, match="NoneType"):
        called(lambda rule, speed: None + speed if rule == "fifo" else speed, {"rule": "fifo", "speed": 1})


def test_a_model_may_ask_for_its_worker_and_port(monkeypatch):
    monkeypatch.setenv("TWINOPT_WORKER", "4")
    monkeypatch.setenv("TWINOPT_PORT", "40123")
    assert called(lambda x, seed, worker, port=None: (seed, worker, port), AB) == (7, 4, 40123)
    assert called(lambda x, port: port, AB) == called(lambda a, b, port: port, AB) == 40123
    assert called(lambda x, seed, worker, port: (worker, port), {"worker": 9}, port="Kiel") == (9, "Kiel")
    assert called(Line, AB, rate=5) == (5, 40123, 2, 3, 7)
    assert called(lambda x, port=80: port, AB) == 80
    with pytest.warns(UserWarning, match="port=80 in every worker; remove the default"):
        twinopt.Study(lambda x, port=80: port, {"a": (1, 2)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("servers, sped, seed", "no argument for the variable 'speed'; did you mean 'sped'"),
        ("servers, speed, days", "nothing gives its argument 'days'"),
        ("x, seed, days", "missing a required argument: 'days'"),
    ],
)
def test_a_signature_that_does_not_fit_is_refused_before_any_run(bench, arguments, message):
    bench.write("model.py", f"async def simulate({arguments}):\n    return 1\n")
    with pytest.raises(twinopt.InputError, match=message):
        twinopt.Study("model.py", {"servers": (1, 3), "speed": (1, 3)}, folder=bench.folder)


def test_an_async_function_in_a_file_runs_even_where_a_loop_already_does(bench):
    text = """
        import asyncio
        async def simulate(servers, speed, seed):
            await asyncio.sleep(0)
            return {"cost": (servers - 2) ** 2 + speed}
    """
    bench.write("model.py", text)

    async def notebook():
        variables = {"servers": (1, 3), "speed": (1, 3)}
        return twinopt.optimise("model.py", variables, folder=bench.folder, deterministic=True, workers=0)

    assert asyncio.run(notebook()).best == {"servers": 2, "speed": 1}


def bowl(v):
    assert (v.shape, v.dtype) == ((2,), float)
    return np.sum((v - [0.5, 11.5]) ** 2)


@pytest.mark.parametrize(
    "given",
    [
        {"variables": [(-2, 2), (10, 13)]},
        {"bounds": np.array([[-2, 2], [10, 13]])},
        {"bounds": scipy.optimize.Bounds([-2, 10], [2, 13])},
    ],
)
def test_a_function_of_one_array_takes_a_list_of_bounds(given, tmp_path):
    study = twinopt.Study(bowl, **given, deterministic=True, method="simplex").replace(budget=120)
    assert twinopt.run(study, workers=0, cache=tmp_path).best == pytest.approx({"x_0": 0.5, "x_1": 11.5}, abs=0.02)


def test_an_array_in_another_order_is_another_model(bench):
    bench.write("model.py", "def simulate(v):\n    return v[0]\n")
    for names, first in (("ab", 1), ("ba", 2)):
        study = twinopt.Study("model.py", dict.fromkeys(names, (0, 3)), array=True, folder=bench.folder)
        assert twinopt.evaluate(study, [{"a": 1, "b": 2}], replications=1, workers=0)[0]["objective"] == first


def test_a_run_that_uses_up_a_parameter_disturbs_no_other():
    def serve(x, queue, plant, lock):
        with lock:
            plant["stock"][0] -= x["a"]
            return queue.pop(), plant["stock"][0], plant["rule"] is look_up

    parameters = {"queue": [1, 2], "plant": {"stock": np.array([9]), "rule": look_up}, "lock": threading.Lock()}
    assert called(serve, AB, **parameters) == (2, 7, True)
    assert (parameters["queue"], parameters["plant"]["stock"]) == ([1, 2], 9)


def test_a_constructor_gets_its_own_copy():
    class Shop:
        def __init__(self, jobs):
            self.first = jobs.pop(0)

        def __call__(self, x, jobs):
            return self.first, jobs

    assert called(Shop, AB, jobs=[1, 2]) == (1, [1, 2])


def test_large_data_is_shared_until_it_is_written_to():
    frozen, trace = np.arange(5.0), np.arange(10**6, dtype=float)
    frozen.flags.writeable = False
    copier = Copier({"frozen": frozen, "data": {"odd": np.ones(2**22 + 1, np.uint8), "trace": trace}})
    for _ in range(100):
        copy = copier()
        assert copy["frozen"] is frozen
        assert copy["data"]["trace"].flags.aligned
        assert copy["data"]["trace"][-1] == trace[-1] == 10**6 - 1
        copy["data"]["trace"][-1] = 0
    copier.close()


def test_a_variable_that_is_left_out_has_its_default_or_is_none(bench):
    bench.write("model.py", "def simulate(rule, cards, cap=7):\n    return cap + (100 if cards is None else cards)\n")
    only = {"low": 1, "high": 3, "when": 'rule == "kanban"'}
    study = twinopt.Study("model.py", {"rule": ["push", "kanban"], "cards": only, "cap": only}, folder=bench.folder)
    rows = twinopt.evaluate(study, [{"rule": "push"}, {"rule": "kanban", "cards": 2, "cap": 3}], workers=0)
    assert [row["objective"] for row in rows] == [107, 5]
