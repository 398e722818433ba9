import pytest

import twinopt
from twinopt.actors.backend import Backend
from twinopt.running.check import check_study


def bowl(x):
    return (x["a"] - 30) ** 2 + x["b"]


def study(tmp_path, **keys):
    keys = {"method": "annealing", "budget": 40, "deterministic": True, "folder": tmp_path} | keys
    return twinopt.Study(bowl, {"a": (0, 99), "b": (0, 99)}, **keys)


def test_a_study_that_follows_the_workers_is_repeated_on_another_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(Backend, "workers", lambda *_: 3)
    first = twinopt.run(study(tmp_path, in_flight="workers"), workers=0)
    assert first.history == twinopt.run(study(tmp_path, in_flight=6), workers=0).history
    assert first.history != twinopt.run(study(tmp_path), workers=0).history
    monkeypatch.setattr(Backend, "workers", lambda *_: 8)
    with pytest.warns(UserWarning, match="began with 6 points in flight"):
        longer = twinopt.run(study(tmp_path, in_flight="workers", budget=50), workers=0)
    assert (longer.history[:40], longer.simulated <= 10) == (first.history, True)


@pytest.mark.parametrize(("in_flight", "fewest", "most"), [(4, 500, 500), ("workers", 125, 125), (None, 130, 170)])
def test_a_check_foresees_the_time_from_the_width_at_each_stage(tmp_path, in_flight, fewest, most):
    keys = {"method": "auto", "budget": 2000, "confirm": 0} | ({"in_flight": in_flight} if in_flight else {})
    found = check_study(study(tmp_path, **keys), 2, 16, None)
    waves = (found["expected_seconds"] - found["loading_seconds"]) / found["run_seconds"]
    assert fewest <= round(waves) <= most
    assert found["abreast"] == (4 if in_flight == 4 else 16)


def test_a_sweep_refuses_to_follow_the_workers(tmp_path):
    with pytest.raises(twinopt.InputError, match="in_flight"):
        twinopt.sweep(study(tmp_path, in_flight="workers", sweep={"methods": ["de"]}), workers=0)


def test_a_rerun_that_the_cache_answers_starts_no_ray_and_a_longer_one_does(tmp_path, monkeypatch):
    first = twinopt.run(study(tmp_path), workers=0)

    def refuse(*_, **__):
        raise twinopt.TwinoptError("Ray was wanted")

    monkeypatch.setattr("twinopt.actors.backend.connect", refuse)
    monkeypatch.setattr("twinopt.actors.backend.is_embedded", lambda address: True)
    assert twinopt.run(study(tmp_path), workers=2).history == first.history
    assert twinopt.evaluate(study(tmp_path), [first.best])[0]["objective"] == first.objective
    with pytest.raises(twinopt.TwinoptError, match="Ray was wanted"):
        twinopt.run(study(tmp_path, budget=41), workers=2)
