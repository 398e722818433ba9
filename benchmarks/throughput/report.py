"""The throughput figures as tables and plots."""

import json

from benchmarks.pages import RESULTS, Sections, table

FILE = RESULTS / "throughput.json"
DEFAULT_STUDY = (
    'In the table `auto` has `in_flight = "workers"`. With no settings, a study of 600 runs ends {:.1f} times sooner '
    "on 16 workers than on one. The aim is 10."
)
PEERS = {"tasks": "bare Ray tasks", "tune": "Ray Tune", "optuna": "Optuna's journal", "pymoo": "pymoo"}


def sections() -> Sections:
    figures = json.loads(FILE.read_text("utf-8"))
    return {("docs/performance.md", "results"): tables(figures), ("README.md", "throughput"): headline(figures)}


def speeds(figures):
    """Each case's rate, and the multiples of peers that it aims at."""
    population, one_point = figures["population_sweep"], figures["one_point_sweep"]
    return [
        ("one DE experiment, cold cache", figures["experiment"]["rate"], {"tasks": 10, "tune": 300, "optuna": 50}),
        ("sweep of population methods, cold", population["cold"], {"tasks": 30}),
        ("the same, with `batch = true`", figures["batch_sweep"]["cold"], {"tasks": 60}),
        ("sweep of population methods, warm", population["warm"], {"pymoo": 10}),
        ("the same, preloaded", population["preloaded"], {"pymoo": 10}),
        ("sweep of one-point methods, cold", one_point["cold"], {"tasks": 30}),
        ("sweep of one-point methods, warm", one_point["warm"], {"pymoo": 2}),
        ("the same, preloaded ", one_point["preloaded"], {"pymoo": 2}),
    ]


def headline(figures):
    """For the README."""
    peers, rate = figures["peers"], round(figures["experiment"]["rate"], -2)
    return (
        f"- **Little overhead.** One search makes {rate:,.0f} stored runs a second on a near-free model, against "
        f"{peers['tune']:,.0f} for Ray Tune and\n  {peers['optuna']:,.0f} for Optuna's journal file "
        "([performance](docs/performance.md))."
    )


def verdict(met):
    return "met" if met else "**missed**"


def tables(figures):
    peers, ceiling = figures["peers"], figures["ceiling"]
    rates = [
        (
            name.strip(),
            f"{rate:,.0f}",
            f"{rate / peers[peer]:,.1f} × {PEERS[peer]}",
            f"{aim} ×",
            verdict(rate >= aim * peers[peer]),
        )
        for name, rate, aims in speeds(figures)
        for peer, aim in aims.items()
    ]
    busy = [
        (row["workers"], *(f"{row[key]:.0%}" for key in ("sweep", "arrival", "asked"))) for row in figures["sleeping"]
    ]
    feeding = [
        (f"{float(run):g} s", f"{rate:,.0f}", f"{rate * float(run):,.0f}") for run, rate in ceiling["rates"].items()
    ]
    return "\n\n".join(
        [
            f"Measured on {figures['hardware']}.",
            "### Evaluations a second",
            "The peers: " + ", ".join(f"{name} {peers[key]:,.0f}" for key, name in PEERS.items()) + ".",
            table(("case", "a second", "against", "aim", ""), rates),
            "### Scaling",
            table(("case", "measured", "aim", ""), scaling(figures)),
            "### Sleeping workers: the share of their time spent in runs",
            "The aim is 90% in the first two columns.",
            table(("workers", "sweep", '`auto`, `order = "arrival"`', "`auto`, repeatable order"), busy),
            *([DEFAULT_STUDY.format(figures["default_study"])] if "default_study" in figures else []),
            "### The ceiling of the cache actor",
            table(("time for a run", "runs a second, measured", "workers it could feed, projected"), feeding),
            f"With 1,000 emulated workers that sleep 100 ms for a run, {ceiling['emulated']:,.0f} runs a second went "
            "through, of a possible 10,000.",
        ]
    )


def scaling(figures):
    gain = figures["cpu_bound"]["2"] / figures["cpu_bound"]["1"]
    (small, large), (few, many), start = figures["store"], figures["many_experiments"], figures["start_up"]
    slower, longer = small["look_ups"] / large["look_ups"], many["seconds"] / few["seconds"]
    simulators, extra = figures["experiment"]["rerun_simulators"], start["command"] - start["bare"]

    def memory(first, second):
        measured = f"{first['private_mb']:.0f} MB, then {second['private_mb']:.0f} MB"
        return measured, "within 25%", verdict(second["private_mb"] <= 1.25 * first["private_mb"])

    look_ups = f"{small['look_ups']:,.0f}, then {large['look_ups']:,.0f} a second: {slower:.2f} × slower"
    times = f"{few['seconds']:.1f} s, then {many['seconds']:.1f} s"
    starts = f"{start['command']:.1f} s against {start['bare']:.1f} s"
    return [
        ("a CPU-bound model of 100 ms, 2 workers against 1", f"{gain:.2f} ×", "1.8 ×", verdict(gain >= 1.8)),
        ("look-ups at 1 and 10 million stored runs", look_ups, "1.5 ×", verdict(slower <= 1.5)),
        ("the cache's private memory there", *memory(small, large)),
        ("live bytes for a run with a 64-bit key", f"{large['bytes']:.0f}", "64", verdict(large["bytes"] <= 64)),
        ("sweeps of 1,000 and 10,000 experiments", times, "at most 11 × as long", verdict(longer <= 11)),
        ("their private memory: driver, optimisers and cache", *memory(few, many)),
        ("simulators started by a rerun from the cache", simulators, "0", verdict(not simulators)),
        (
            "a small study by command, against a bare Ray start and stop",
            starts,
            "at most 3 s more",
            verdict(extra <= 3),
        ),
        ("the same command again, which starts no Ray", f"{start['rerun']:.1f} s", "", ""),
    ]


def plots(figures, file):
    from plotly.subplots import make_subplots

    figure = make_subplots(2, 1, subplot_titles=("Evaluations a second", "Share of sleeping workers' time in runs"))
    ours = {name: rate for name, rate, _ in speeds(figures)}
    for label, rates in (("peers", {name: figures["peers"][key] for key, name in PEERS.items()}), ("twinopt", ours)):
        figure.add_bar(y=list(rates), x=list(rates.values()), orientation="h", name=label, row=1, col=1)
    for key, name in (("sweep", "sweep"), ("arrival", "auto by arrival"), ("asked", "auto in repeatable order")):
        rows = figures["sleeping"]
        figure.add_scatter(x=[row["workers"] for row in rows], y=[row[key] for row in rows], name=name, row=2, col=1)
    figure.update_xaxes(type="log").update_xaxes(title="workers", row=2).update_yaxes(range=[0, 1.02], row=2)
    figure.update_layout(template="plotly_white", height=850).write_html(file)
