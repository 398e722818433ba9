"""The twelve methods of the adaptive-network paper, ranked on six stand-in models."""

import json
import tempfile

from scipy.stats import spearmanr

import twinopt
from benchmarks import pages

FILE = pages.RESULTS / "ranking.json"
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


def measure(sample: int, repeats: int, budget: int, address: str | None) -> None:
    methods = {method: {"grid": "paper"} for method in PAPER}
    sweep = {"models": MODELS, "methods": methods, "sample": sample, "repeats": repeats, "rank_by": "criteria"}
    with tempfile.TemporaryDirectory() as cache:
        result = twinopt.sweep(twinopt.Study(sweep=sweep, budget=budget, confirm=0), address=address, cache=cache)
    figures = {"sample": sample, "repeats": repeats, "budget": budget, "hardware": pages.hardware(), **result.to_dict()}
    del figures["series"]
    FILE.write_text(json.dumps(figures, indent=1) + "\n")


def sections() -> pages.Sections:
    return {(f"{pages.TABLES}/ranking.md", "results"): describe(json.loads(FILE.read_text("utf-8")))}
