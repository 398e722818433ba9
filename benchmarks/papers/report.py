"""The tables of the papers' benchmark, in Markdown, with the published figures beside ours."""

import json

import numpy as np

from benchmarks.pages import RESULTS, TABLES, Sections, table
from benchmarks.papers.experiments import PUBLISHED_BUFFERS, PUBLISHED_RUNS, TRAINERS

FILE = RESULTS / "papers.json"
# Tables 1, 2 and 4 of the network-filter paper: the scatter search's training and testing errors.
PUBLISHED_ERRORS = {
    "P1": (8.93e-8, 9.37e-7),
    "P2": (5.97e-3, 2.13e-1),
    "P3": (2.96e-3, 1.55),
    "P4": (2.31, 9.26),
    "P5": (276, 5980),
    "P6": (3.34e-3, 0.290),
    PUBLISHED_RUNS: (4.849, None),
}
# Tables 1 and 4 of the buffer-metamodel paper.
PUBLISHED_NETWORK, PUBLISHED_REGRESSION = (0.002289, 0.00174, 0.00753, 1.24), (0.003818, 0.00307, 0.00855, 2.16)
PUBLISHED_RATES = {1: 0.1342, 2: 0.1581, 3: 0.1416}
MEASURES = ("rmse", "mean_deviation", "largest_deviation", "percent_error")


def sections() -> Sections:
    return {(f"{TABLES}/papers.md", "results"): report(json.loads(FILE.read_text("utf-8")))}


def report(results):
    parts = [f"Measured in {results['seconds']:.0f} s with {results['workers']} processes on: {results['machine']}."]
    for section in (training, unseen, filtering, accuracy, buffers):
        parts += section(results)
    return "\n\n".join(parts)


def where(lines, key, value):
    return [line for line in lines if line[key] == value]


def mean(lines, key):
    return np.mean([line[key] for line in lines])


def training(results):
    rows = []
    for problem, published in PUBLISHED_ERRORS.items():
        lines = where(results["training"], "problem", problem)
        best = [min((line[trainer] for line in lines), key=lambda run: run["training"]) for trainer in TRAINERS]
        errors = [published[0], *(run["training"] for run in best), published[1], *(run["testing"] for run in best)]
        seconds = [f"{np.median([line[trainer]['seconds'] for line in lines]):.2f}" for trainer in TRAINERS]
        rows.append([problem, *("" if error is None else f"{error:.4g}" for error in errors), " / ".join(seconds)])
    header = [f"{stage}: {source}" for stage in ("training", "testing") for source in ("paper", *TRAINERS)]
    yield "### Trainers: mean squared error"
    yield table(["problem", *header, f"seconds: {' / '.join(TRAINERS)}"], rows)


def unseen(results):
    rows = []
    for data in dict.fromkeys(line["data"] for line in results["unseen"]):
        lines = where(results["unseen"], "data", data)
        scatter, fast = (np.array([line[t]["testing"] / line["variance"] for line in lines]) for t in TRAINERS)
        medians = (f"{np.sqrt(np.median(errors)):.2f}" for errors in (scatter, fast))
        rows.append([data, *medians, f"{(fast < scatter).sum()} of {len(lines)}"])
    yield "### Trainers on unseen points: RMSE as a share of the standard deviation"
    yield table(["data", *TRAINERS, "gauss-newton is better in"], rows)


def filtering(results):
    once = [[line[trainer] for line in results["filter_once"]] for trainer in TRAINERS]
    cut_off = f"{results['cut_off'][0]['cut_off']:.2f}"
    yield "### The filter, trained once"
    yield table(
        ["", "paper", *TRAINERS],
        [
            ["cut-off on the published runs", "348.78", cut_off, cut_off],
            ["points discarded, of 100", 38, *(f"{mean(lines, 'discarded'):.1f}" for lines in once)],
            ["best point lost", "0 of 1", *(f"{sum(x['best_lost'] for x in lines)} of {len(lines)}" for lines in once)],
        ],
    )
    rows = []
    for method in dict.fromkeys(line["method"] for line in results["filter_on_line"]):
        repeats = [line["lines"] for line in where(results["filter_on_line"], "method", method)]
        columns = list(zip(*repeats, strict=True))
        for lines in columns:
            counts = (f"{mean(lines, key):.1f}" for key in ("runs", "saved"))
            makespan, plain = mean(lines, "makespan"), mean(columns[0], "makespan")
            multiplier = lines[0]["multiplier"] or "no filter"
            rows.append([method, multiplier, *counts, f"{makespan:.2f}", f"{makespan / plain - 1:+.2%}"])
    yield "### The filter during a search of 150 points"
    yield table(["method", "multiplier", "runs", "runs saved", "makespan", "against no filter"], rows)


def accuracy(results):
    def ours(key):
        return [mean([line[key] for line in results["metamodel"]], measure) for measure in MEASURES]

    rows = {
        "paper: network": PUBLISHED_NETWORK,
        "paper: exponential regression": PUBLISHED_REGRESSION,
        "ours: one network": ours("one"),
        "ours: five networks (default)": ours("five"),
        "ours: exponential regression": ours("regression"),
    }
    yield "### The metamodel's error"
    yield table(
        ["metamodel", "RMSE", "mean deviation", "largest deviation", "% error"],
        [[name, *(f"{error:.5f}" for error in errors[:3]), f"{errors[3]:.2f}"] for name, errors in rows.items()],
    )


def buffers(results):
    ways = {
        "`metamodel optimise`": [found for line in results["metamodel"] for found in line["held"]],
        "with `--extrapolate`": [found for line in results["metamodel"] for found in line["free"]],
        "method `metamodel`": results["metamodel_method"],
    }
    rows = []
    for case, published in PUBLISHED_BUFFERS.items():
        theirs = where(results["metamodel_method"], "case", case)[0]["paper_rate"]
        rows.append([case, f"paper ({PUBLISHED_RATES[case]})", " ".join(map(str, published)), f"{theirs:.4f}", "", ""])
        for way, everything in ways.items():
            lines = where(everything, "case", case)
            first, rates = lines[0], [line["rate"] for line in lines]
            lead = f"{first['rate'] - theirs:+.4f} ± {1.96 * first['standard_error']:.4f}"
            spread = f"{np.mean(rates):.4f} ({min(rates):.4f} to {max(rates):.4f})"
            rows.append([case, way, " ".join(map(str, first["buffers"])), f"{first['rate']:.4f}", lead, spread])
    yield "### Buffers found"
    header = ["case", "found by", "buffers (first repeat)", "rate", "lead over the paper's (95%)", "rate, all repeats"]
    yield table(header, rows)
