"""The table of docs/noise.md."""

from statistics import fmean, median

from benchmarks.pages import table

SURE = 0.9
HEADER = [
    "model",
    "budget",
    "method",
    "studies",
    "fresh seeds",
    "interval wrong",
    "withheld",
    "mean width",
    "truly feasible",
    "over 90% sure: right, wrong",
]


def render(cells):
    """`cells` maps a model, a budget and a method to what its studies gave."""
    return table(HEADER, [[*cell, *_figures(studies)] for cell, studies in cells.items() if studies])


def _figures(studies):
    widths = [study["width"] for study in studies if study["width"] is not None]
    figures = [
        len(studies),
        f"{median(study['seeds'] for study in studies):.0f}",
        f"{fmean(study['wrong'] for study in studies):.1%}",
        f"{1 - len(widths) / len(studies):.0%}",
        f"{fmean(widths):.2f}" if widths else "",
    ]
    if studies[0]["holds"] is None:
        return [*figures, "", ""]
    sure = [study["holds"] for study in studies if (study["confidence"] or 0) > SURE]
    return [*figures, f"{fmean(study['holds'] for study in studies):.0%}", f"{sum(sure)}, {len(sure) - sum(sure)}"]
