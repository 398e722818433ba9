"""The throughput figures as tables and plots."""

import json
import textwrap

from benchmarks.pages import RESULTS, SUMMARY, TABLES, Sections, table

FILE = RESULTS / "throughput.json"
PEERS = {"tasks": "bare Ray tasks", "tune": "Ray Tune", "optuna": "Optuna's journal", "pymoo": "pymoo"}


def sections() -> Sections:
    figures = json.loads(FILE.read_text("utf-8"))
    return {
        (f"{TABLES}/performance.md", "results"): tables(figures),
        ("README.md", "throughput"): _wrapped(f"- **Overhead.** {overhead(figures)}", "  "),
        (SUMMARY, "speed"): "\n\n".join(map(_wrapped, [overhead(figures), speed_up(figures), _hardware(figures)])),
    }


def _wrapped(text, indent=""):
    return textwrap.fill(text, 120, subsequent_indent=indent, break_on_hyphens=False)


def _hardware(figures):
    return f"Measured on {figures['hardware']}."


def speeds(figures):
    """Each case's runs a second."""
    population, one_point = figures["population_sweep"], figures["one_point_sweep"]
    return {
        "one search with `auto`, cold cache": figures["default_method"],
        "one search with `de`, cold cache": figures["experiment"]["rate"],
        "sweep of population methods, cold": population["cold"],
        "sweep of population methods, cold, `batch = true`": figures["batch_sweep"]["cold"],
        "sweep of population methods, warm": population["warm"],
        "sweep of population methods, preloaded": population["preloaded"],
        "sweep of one-point methods, cold": one_point["cold"],
        "sweep of one-point methods, warm": one_point["warm"],
        "sweep of one-point methods, preloaded": one_point["preloaded"],
    }


def overhead(figures):
    peers, rate = figures["peers"], round(figures["experiment"]["rate"], -2)
    return (
        f"On a model that costs nothing, the default method makes {figures['default_method']:,.0f} runs a second, and"
        f" the method `de` {rate:,.0f}. Random search makes {peers['tune']:,.0f} in Ray Tune, and"
        f" {peers['optuna']:,.0f} in Optuna with its journal file."
    )


def speed_up(figures):
    found = figures["speed_up"]
    return (
        f"A study of 600 runs of one second on 16 workers has a speed-up of {found['default']:.1f} by default, and of"
        f" {found['fast']:.1f} with `fast`. Those workers sleep, and share two cores while they start."
    )


def tables(figures):
    ceiling = figures["ceiling"]
    rates = speeds(figures) | {f"peer: {name}": figures["peers"][key] for key, name in PEERS.items()}
    busy = [(row["workers"], f"{row['sweep']:.0%}", f"{row['fast']:.0%}") for row in figures["sleeping"]]
    feeding = [
        (f"{float(run):g} s", f"{rate:,.0f}", f"{rate * float(run):,.0f}") for run, rate in ceiling["rates"].items()
    ]
    return "\n\n".join(
        [
            _hardware(figures),
            "### Runs a second",
            table(("case", "runs a second"), ((name, f"{rate:,.0f}") for name, rate in rates.items())),
            "### Growth",
            table(("case", "measured"), growth(figures)),
            "### The share of sleeping workers' time that is spent in runs",
            table(("workers", "a sweep", "`auto` with `fast`"), busy),
            "### The ceiling of the cache actor",
            table(("time for a run", "runs a second, measured", "workers it could feed, projected"), feeding),
            f"With 1,000 emulated workers that sleep 100 ms for a run, {ceiling['emulated']:,.0f} runs a second went "
            "through, of a possible 10,000.",
        ]
    )


def growth(figures):
    gain = figures["cpu_bound"]["2"] / figures["cpu_bound"]["1"]
    store, sweeps, start = figures["store"], figures["many_experiments"], figures["start_up"]

    def both(rows, key, form, unit):
        return ", then ".join(f"{row[key]:{form}}{unit}" for row in rows)

    starts = f"{start['command']:.1f} s against {start['bare']:.1f} s"
    return [
        ("a CPU-bound model of 100 ms, 2 workers against 1", f"{gain:.2f} ×"),
        ("look-ups a second at 1 and 10 million stored runs", both(store, "look_ups", ",.0f", "")),
        ("the cache's private memory there", both(store, "private_mb", ".0f", " MB")),
        ("live bytes for a run with a 64-bit key", f"{store[-1]['bytes']:.0f}"),
        ("sweeps of 1,000 and 10,000 experiments", both(sweeps, "seconds", ".1f", " s")),
        ("their private memory: driver, optimisers and cache", both(sweeps, "private_mb", ".0f", " MB")),
        ("simulators started by a rerun from the cache", figures["experiment"]["rerun_simulators"]),
        ("a small study by command, against a bare Ray start and stop", starts),
        ("the same command again, which starts no Ray", f"{start['rerun']:.1f} s"),
    ]


def plots(figures, file):
    from plotly.subplots import make_subplots

    figure = make_subplots(2, 1, subplot_titles=("Evaluations a second", "Share of sleeping workers' time in runs"))
    ours = speeds(figures)
    for label, rates in (("peers", {name: figures["peers"][key] for key, name in PEERS.items()}), ("twinopt", ours)):
        figure.add_bar(y=list(rates), x=list(rates.values()), orientation="h", name=label, row=1, col=1)
    for key, name in (("sweep", "sweep"), ("fast", "auto with fast")):
        rows = figures["sleeping"]
        figure.add_scatter(x=[row["workers"] for row in rows], y=[row[key] for row in rows], name=name, row=2, col=1)
    figure.update_xaxes(type="log").update_xaxes(title="workers", row=2).update_yaxes(range=[0, 1.02], row=2)
    figure.update_layout(template="plotly_white", height=850).write_html(file)
