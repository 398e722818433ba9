"""How much sooner one study ends on more workers, on this machine or on a cluster.

The speed-up is the time that a study's runs would take one after another, divided by the time that the study took from
a cold cache, start-up included. The efficiency is that divided by the number of workers.
"""

import csv
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import twinopt
from benchmarks import pages

GOALS = {
    "objective": {"minimise": "cost"},
    "limit": {"minimise": "sum(x)", "constraints": ["cost <= 6"]},
    "front": {"minimise": {"size": "sum(x)", "cost": "cost"}},
    "fit": {"fit": {"waits": [0.5] * 10}},
}
COLUMNS = ("workers", "runs", "seconds", "speed-up", "efficiency", "objective")


def sleeping_queues(x: dict[str, Any], seed: int, seconds: float) -> dict[str, Any]:
    """Ten queues, whose waits fall as they get more servers. A run sleeps, so workers need no cores."""
    time.sleep(seconds)
    waits = np.arange(3, 13) / np.array(x["x"]) * np.random.default_rng(seed).lognormal(0, 0.2, 10)
    return {"cost": waits.sum() + 0.02 * sum(x["x"]), "waits": waits.tolist()}


def sleeping_study(goal: str, budget: int, seconds: float, folder: Path) -> "twinopt.Study":
    variables = {"x": {"low": 1, "high": 40, "count": 10}}
    return twinopt.Study(
        sleeping_queues, variables, parameters={"seconds": seconds}, budget=budget, folder=folder, **GOALS[goal]
    )


def timed(study: "twinopt.Study", workers: int, address: str | None) -> tuple["twinopt.Result", float, float]:
    """Its result from a cold cache, the seconds that it took, and the speed-up."""
    with tempfile.TemporaryDirectory() as cache:
        began = time.monotonic()
        result = twinopt.run(study, workers=workers, address=address, cache=cache)
        seconds = time.monotonic() - began
    return result, seconds, result.simulated * result.run_seconds / seconds


def measure(study: "twinopt.Study", counts: Sequence[int], address: str | None, out: Path) -> str:
    """Write scaling.csv and scaling.html after each count of workers. Returns the table."""
    rows = []
    for count in counts:
        result, seconds, speed_up = timed(study, count, address)
        # A cluster may have had room for fewer workers than were asked for.
        workers = result.workers
        figures = round(seconds, 1), round(speed_up, 1), round(speed_up / workers, 2)
        rows.append([workers, result.simulated, *figures, result.objective and float(f"{result.objective:.5g}")])
        _write(rows, out)
    return pages.table(list(COLUMNS), rows)


def _write(rows: list[list[Any]], out: Path) -> None:
    with (out / "scaling.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([COLUMNS, *rows])
    # Only here, since each worker imports this module for its model.
    from plotly.subplots import make_subplots

    workers, _, _, speed_ups, efficiencies, _ = zip(*rows, strict=True)
    figure = make_subplots(cols=2, subplot_titles=("Speed-up", "Efficiency"))
    figure.add_scatter(
        x=workers, y=workers, name="ideal", mode="lines", line={"dash": "dot", "color": "grey"}, row=1, col=1
    )
    for column, values in enumerate((speed_ups, efficiencies), start=1):
        style = {"line": {"color": "#2563a8"}, "showlegend": column == 1}
        figure.add_scatter(x=workers, y=values, name="measured", mode="lines+markers", **style, row=1, col=column)
    figure.update_xaxes(title="workers", type="log", tickvals=workers).update_yaxes(type="log", col=1)
    figure.update_yaxes(range=[0, 1.05], tickformat=".0%", col=2).update_layout(template="plotly_white")
    figure.write_html(out / "scaling.html")
