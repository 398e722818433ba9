"""The simulated clock against a real one: the same study through `twinopt.run`, on workers that sleep."""

import tempfile

import numpy as np

import twinopt
from benchmarks.clock.race import Race, own_steps
from benchmarks.problems.racing import Line, Sleeper
from twinopt.actors.cluster import connect
from twinopt.cache.stored_runs import stored_runs

PROBLEM, WORKERS, BUDGET = Line.name, 16, 400
# By the end of this many runs, the real workers have had time to start.
SETTLED = 200


def spans(cache, **keys):
    """When each run of a real study began and ended, in seconds from the first. Ray must be up."""
    study = twinopt.Study(Sleeper(Line(0)), **Line(0).study(), spot_checks=False, **keys)
    twinopt.run(study, workers=WORKERS, cache=cache)
    times = np.array([(record["began"], record["ended"]) for record in stored_runs(study, cache).records])
    return times - times.min()


def compare(method, repeat):
    """The seconds that the same runs take on both clocks: all of them, and the later ones."""
    race = Race(PROBLEM, WORKERS, repeat)
    marks = [race.clock.now for _ in own_steps(race, method, BUDGET) if race.runs >= SETTLED]
    keys = {"budget": BUDGET, "confirm": 0, "seed": repeat, "simulation_seed": repeat}
    with tempfile.TemporaryDirectory() as cache, connect(None, WORKERS):
        ends = np.sort(spans(cache, **keys)[:, 1])[SETTLED - 1 :].tolist()
    clocks = {"simulated": marks, "real": ends}
    return {name: [round(times[-1], 1), round(times[-1] - times[0], 1)] for name, times in clocks.items()}
