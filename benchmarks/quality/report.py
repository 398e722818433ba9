"""The tables of the quality benchmark, in Markdown, from its lines of results."""

from collections import defaultdict

import numpy as np
from scipy import stats

from benchmarks.pages import table
from benchmarks.quality.problems import PROBLEMS

# The "method" of a problem's line of reference values.
REFERENCE = "reference"
# A problem's mean gap counts as at least this, or one exact solution would turn a geometric mean to 0.
FLOOR = 1e-4
ASSEMBLY_TOLERANCE = 0.0003


def report(lines):
    suites = defaultdict(list)
    for line in lines:
        suites[line["suite"]].append(line)
    parts = [*peer_tables(suites["peers"]), *coverage_table(suites["coverage"]), *assembly_table(suites["assembly"])]
    return "\n\n".join(parts) or "No results yet."


def peer_tables(lines):
    typical = {line["problem"]: line["typical"] for line in lines if line["method"] == REFERENCE}
    lines = [line for line in lines if line["problem"] in typical and line["value"] is not None]
    best = {name: min((line["value"] for line in lines if line["problem"] == name), default=0) for name in typical}
    gaps = defaultdict(lambda: defaultdict(dict))
    for line in lines:
        if line["method"] != REFERENCE:
            name = line["problem"]
            gap = (line["value"] - best[name]) / (typical[name] - best[name])
            gaps[line["budget"]][name, line["method"]][line["repeat"]] = gap
    for budget in sorted(gaps):
        yield from budget_tables(budget, gaps[budget])


def budget_tables(budget, gaps):
    """Methods are compared on the same repeats only: for each problem, those that all methods have finished."""
    methods = sorted({method for _, method in gaps}, key=lambda method: (method != "auto", method))
    paired = {}
    for name in PROBLEMS:
        if repeats := sorted(set.intersection(*(set(gaps[name, method]) for method in methods))):
            paired[name] = {method: np.array([gaps[name, method][r] for r in repeats]) for method in methods}
    if not paired:
        return
    yield f"### Budget {budget:,}"
    groups = {
        "all": list(paired),
        "tuning": [name for name in paired if not PROBLEMS[name].held_out],
        "held out": [name for name in paired if PROBLEMS[name].held_out],
    }
    rows = []
    for group, names in groups.items():
        if names:
            means = {m: stats.gmean([max(paired[name][m].mean(), FLOOR) for name in names]) for m in methods}
            peers = [means[method] for method in methods if method != "auto"]
            ratios = [_ratio(means, min(peers, default=None)), _ratio(means, means.get("optuna-tpe"))]
            rows.append([f"{group} ({len(names)})", *map(_percent, means.values()), *ratios])
    counts = sorted({len(found[methods[0]]) for found in paired.values()})
    repeats = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    yield f"Geometric mean of the mean gaps. Repeats for each problem: {repeats}."
    yield table(["problems", *methods, "auto / best peer", "auto / TPE"], rows)
    yield table(
        ["problem", "repeats", *methods, "clearly ahead of auto"],
        [
            [
                name + " (held out)" * PROBLEMS[name].held_out,
                len(found[methods[0]]),
                *(_percent(values.mean()) for values in found.values()),
                _ahead(found),
            ]
            for name, found in paired.items()
        ],
    )


def _ahead(found):
    """The methods whose lead over `auto` has a paired 95% interval above 0."""
    if "auto" not in found or len(found["auto"]) < 3:
        return "not tested"
    leads = {method: found["auto"] - values for method, values in found.items()}
    factor = stats.t.ppf(0.975, len(found["auto"]) - 1)
    return ", ".join(method for method, lead in leads.items() if lead.mean() > factor * stats.sem(lead)) or "none"


def _ratio(means, other):
    return f"{means['auto'] / other:.2f}" if other and "auto" in means else "–"


def _percent(share):
    return f"{100 * share:.{3 if share < 0.001 else 2 if share < 0.1 else 1}f}%"


def _studies(lines):
    """For each problem, method and budget: the problem's reference line, and the lines of its studies."""
    references = {line["problem"]: line for line in lines if line["method"] == REFERENCE}
    groups = defaultdict(list)
    for line in lines:
        if line["method"] != REFERENCE and line["problem"] in references:
            groups[line["problem"], line["method"], line["budget"]].append(line)
    return [(key, references[key[0]], groups[key]) for key in sorted(groups)]


def coverage_table(lines):
    rows = []
    for key, reference, studies in _studies(lines):
        bounds = [(line["interval"], reference["sign"] * line["value"]) for line in studies]
        covered = sum(interval is not None and interval[0] <= exact <= interval[1] for interval, exact in bounds)
        rows.append([*key, len(studies), covered, f"{covered / len(studies):.1%}"])
    if rows:
        yield "### Coverage of the 95% interval"
        yield table(["problem", "method", "budget", "studies", "covered the exact value", "share"], rows)


def assembly_table(lines):
    rows = []
    for key, reference, studies in _studies(lines):
        paper, rates = -reference["value"], np.array([-line["value"] for line in studies])
        within = f"{(rates >= paper - ASSEMBLY_TOLERANCE).sum()} of {len(rates)}"
        rows.append([*key, *(f"{rate:.5f}" for rate in (paper, rates.mean(), rates.min())), within])
    if rows:
        yield "### The three assembly cases"
        header = ["problem", "method", "budget", "paper's buffers", "ours, mean", "ours, worst"]
        yield table([*header, f"within {ASSEMBLY_TOLERANCE} or better"], rows)
