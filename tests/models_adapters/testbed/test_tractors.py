"""The tractors, and the three models that are built on them."""

import math
from pathlib import Path

import numpy as np
import pytest
import simpy

from twinopt.engine.experiment.plan import budget_of
from twinopt.engine.space.space import Space
from twinopt.models_adapters.testbed import agv, transport
from twinopt.models_adapters.testbed.adapter import Builtin
from twinopt.models_adapters.testbed.tractors import NONE, SHIFT, Leg, Plant, paces, run_tractors


def in_simpy(plant, routes, fleet, seed):
    env, lines, rooms = simpy.Environment(), np.array(plant.lines), np.array(plant.rooms, dtype=float)
    sections = [simpy.Resource(env) for _ in range(20)]
    # Totals since the start, where the model keeps levels.
    running, updated = np.zeros(lines.max() + 1), np.zeros(lines.max() + 1)
    delivered, offered, waits = np.zeros(len(lines)), np.zeros(len(lines)), []
    pace = paces(len(routes), max(fleet), 2000, seed)

    def produce(line):
        running[line] = min(running[line] + env.now - updated[line], *(rooms + delivered)[lines == line])
        updated[line] = env.now

    def unload(part, load):
        produce(lines[part])
        fits = min(load, running[lines[part]] - delivered[part])
        delivered[part] += fits
        return load - fits

    def tractor(route, factors):
        held = None
        for number, factor in enumerate(factors):
            leg, request = route[number % len(route)], None
            if leg.section != NONE:
                waits.append(wait := [env.now, SHIFT])
                yield (request := sections[leg.section].request())
                wait[1] = env.now
            if held:
                held.resource.release(held)
            held = request
            yield env.timeout(leg.minutes * factor)
            if leg.part != NONE:
                offered[leg.part] += leg.load
                if rest := unload(leg.part, leg.load):
                    yield env.timeout(plant.patience)
                    unload(leg.part, rest)

    for r, size in enumerate(fleet):
        for k in range(size):
            env.process(tractor(routes[r], pace[k, r]))
    env.run(SHIFT)
    for line in range(len(running)):
        produce(line)
    return running, delivered, offered, sum(end - start for start, end in waits)


def run_agv(fleet, seed=1):
    return Builtin("agv", {}).run(dict(zip(agv.NAMES, fleet, strict=True)), seed)


@pytest.mark.parametrize(
    "shift",
    [
        (agv.PLANT, agv.ROUTES, [1] * 15),
        (agv.PLANT, agv.ROUTES, [5, 2, 1, 4, 2, 2, 3, 1, 1, 3, 2, 1, 2, 1, 1]),
        (agv.PLANT, agv.ROUTES, agv.MOST),
        (transport.PLANT, [transport.route(lines) for lines in ([4, 0, 6], [], [2, 5, 1, 7, 3])], [2, 0, 3]),
    ],
)
def test_a_shift_agrees_with_simpy(shift):
    for ours, theirs in zip(run_tractors(*shift, 3), in_simpy(*shift, 3), strict=True):
        assert ours == pytest.approx(theirs)


def test_a_section_passes_one_tractor_at_a_time():
    supply = run_tractors(Plant([0], [10], 0), [[Leg(0, 0.5, 0, 0.1), Leg(NONE, 0.1)]], [10], 1)
    assert supply.offered[0] == pytest.approx(0.1 * SHIFT / 0.5, rel=0.03)
    # At any time one is on the section, a fifth of one is at the depot, and the rest wait.
    assert supply.blocked / SHIFT == pytest.approx(10 - 1.2, rel=0.01)


def test_a_line_uses_no_more_than_was_delivered_and_stores_no_more_than_fits():
    rng = np.random.default_rng(0)
    for seed in range(30):
        supply = run_tractors(agv.PLANT, agv.ROUTES, rng.integers(1, 11, 15).tolist(), seed)
        unreplaced = supply.running[agv.PLANT.lines] - supply.delivered
        assert (unreplaced > -1e-9).all()
        assert (unreplaced < np.array(agv.PLANT.rooms) + 1e-9).all()
        assert (supply.running < SHIFT + 1e-9).all()


def test_the_agv_space_has_the_papers_size_and_entropy_budget():
    space = Space.read(Builtin("agv", {}).defaults(Path()).variables)
    assert (space.n, space.size, budget_of("entropy", space)) == (15, 14_515_200, 39_558)


def test_the_agv_objective_is_equation_9():
    outputs = run_agv(agv.MOST)
    expected = sum(10 - size for size in agv.MOST) / 1000 + outputs["utilisation"]
    assert eval(agv.Agv.objective["maximise"], outputs) == pytest.approx(expected)


def test_surplus_vehicles_of_one_type_block_the_others_and_starve_the_lines():
    fleet = [5, 2, 1, 4, 2, 2, 3, 1, 1, 3, 2, 1, 2, 1, 1]
    crowded = run_agv([*fleet[:2], 10, *fleet[3:]])
    assert crowded["blocked"] > run_agv(fleet)["blocked"]
    assert crowded["utilisation"] < run_agv(fleet)["utilisation"] - 0.2


def test_a_lone_transport_tractor_brings_each_line_one_load_a_lap():
    x = {"tractor": ["b"] * 8, "turn": [8, 2, 7, 4, 6, 1, 5, 3]}
    # Its path, leg by leg; then loading, the gate, the aisle and the way back.
    lap = (5 + 4 + 4 + 5 + 6 + 7 + 4 + 6 + 7) + 8 * 1.5 + 1 + 8 * 2 + 3
    # Each line has one and a half loads to begin with, and the laps before the last are used in full.
    load = np.mean(transport.LOADS)
    utilisation = np.mean([Builtin("transport", {}).run(x, seed)["utilisation"] for seed in range(30)])
    assert (math.floor(SHIFT / lap) + 0.5) * load < utilisation * SHIFT < (SHIFT / lap + 1) * load


def test_logistics_tractors_that_seldom_meet_and_never_overfill_are_almost_always_of_use():
    x = {"tractors": [1] * 4, "trailers": [1] * 4, "patience": 0.0}
    outputs = Builtin("logistics", {}).run(x, 1)
    # A line runs on its scarcer part: its first stock, and a trailer for each lap of that part's circuit.
    laps = SHIFT / (1.9 + 2 * 1.5 + 2 * 1.05 * np.array([7, 7, 9, 9, 14, 14, 11, 11]))
    supply = np.array([30, 36, 24, 30, 45, 40, 30, 27]) + laps * [4, 4.5, 3, 3.2, 5, 5.5, 3.5, 3.3]
    running = np.minimum(supply[::2], np.roll(supply[1::2], 1))
    assert outputs["line_utilisation"] == pytest.approx(running.mean() / SHIFT, rel=0.06)
    assert 0.75 < outputs["tractor_utilisation"] < 1.05
