"""The table of docs/noise.md."""

from collections import Counter

from benchmarks.pages import table

SURE = 0.9
HEADER = [
    "model",
    "budget",
    "method",
    "studies",
    "fresh seeds",
    "all seeds",
    "interval wrong",
    "withheld",
    "mean width",
    "truly feasible",
    "over 90% sure: right, wrong",
]


def tally(studies):
    """The sums that the table needs of some studies."""
    sums = {name: round(sum(study[name] or 0 for study in studies), 3) for name in ("wrong", "width", "seeds", "met")}
    sums |= {"studies": len(studies), "stated": sum(study["width"] is not None for study in studies)}
    if studies[0]["holds"] is not None:
        sure = [study["holds"] for study in studies if (study["confidence"] or 0) > SURE]
        sums |= {"holds": sum(study["holds"] for study in studies), "sure": len(sure), "right": sum(sure)}
    return {"sums": sums}


def render(cells):
    """`cells` maps a model, a budget and a method to its tallies."""
    return table(HEADER, [[*cell, *_figures(tallies)] for cell, tallies in cells.items() if tallies])


def _figures(tallies):
    sums = Counter()
    for each in tallies:
        sums.update(each["sums"])
    count, stated = sums["studies"], sums["stated"]
    limit = [f"{sums['holds'] / count:.0%}", f"{sums['right']}, {sums['sure'] - sums['right']}"]
    return [
        count,
        f"{sums['seeds'] / count:.0f}",
        f"{sums['met'] / count:.0f}",
        f"{sums['wrong'] / count:.1%}",
        f"{1 - stated / count:.0%}",
        f"{sums['width'] / stated:.2f}" if stated else "",
        *(limit if "holds" in sums else ["", ""]),
    ]
