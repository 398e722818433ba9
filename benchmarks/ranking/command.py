"""The twelve methods of the adaptive-network paper, ranked on six stand-in models: python -m benchmarks.ranking

Writes results/ranking.json and the table of docs/ranking.md.
"""

import argparse
import json
import tempfile

from scipy.stats import spearmanr

import twinopt
from benchmarks import pages

# Table II of the paper.
PAPER = {
    "de": 0.066,
    "simplex": 0.109,
    "soma": 0.115,
    "es": 0.117,
    "ann": 0.135,
    "pso": 0.146,
    "annealing": 0.191,
    "random": 0.208,
    "tabu": 0.216,
    "hill-climbing": 0.224,
    "local-search": 0.268,
    "ga": 0.296,
}
MODELS = ["assembly-line", "penalty", "logistics", "transport", "control-stations", "agv"]


def describe(figures):
    ours, places = figures["methods"], {method: place for place, method in enumerate(PAPER, start=1)}
    rows = [
        (
            place,
            f"`{row['method']}`",
            f"{row['score']:.3f}",
            f"{row['top_score']:.3f}",
            places[row["method"]],
            PAPER[row["method"]],
        )
        for place, row in enumerate(ours, start=1)
    ]
    agreement = spearmanr([row["score"] for row in ours], [PAPER[row["method"]] for row in ours]).statistic
    return "\n\n".join(
        [
            f"Up to {figures['sample']} settings of each method, {figures['repeats']} repeats, a budget of "
            f"{figures['budget']:,}: {figures['experiments']:,} experiments on {figures['hardware']}.",
            pages.table(("rank", "method", "score", "score of its best 25%", "paper's rank", "paper's score"), rows),
            f"The rank correlation with the paper is {agreement:.2f}. The cache saved {figures['cache_hits']:,} of "
            f"{figures['runs']:,} runs ({figures['cache_hits'] / figures['runs']:.0%}).",
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sample", 5), ("repeats", 2), ("budget", 600)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--address")
    given = vars(parser.parse_args())
    address = given.pop("address")
    methods = {method: {"grid": "paper"} for method in PAPER}
    sweep = {"models": MODELS, "methods": methods, "sample": given["sample"], "repeats": given["repeats"]}
    with tempfile.TemporaryDirectory() as cache:
        result = twinopt.sweep(
            twinopt.Study(sweep=sweep, budget=given["budget"], confirm=0), address=address, cache=cache
        )
    figures = {**given, "hardware": pages.hardware(), **result.to_dict()}
    del figures["series"]
    (pages.RESULTS / "ranking.json").write_text(json.dumps(figures, indent=1) + "\n")
    pages.publish("ranking.md", describe(figures))
    print(describe(figures))
