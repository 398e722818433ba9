"""The tables of the quality benchmark, in Markdown, from its lines of results."""

import textwrap
from collections import defaultdict

import numpy as np
from scipy import stats

from benchmarks.pages import table
from benchmarks.quality.ablations import PREFIX
from benchmarks.quality.problems import CASES, LINES, PROBLEMS, SIMOPT

# The "method" of a problem's line of reference values.
REFERENCE = "reference"
# That of a line which counts the new runs when the budget of `auto` is doubled.
EXTENDED = "extended"
# A problem's mean gap counts as at least this, or one exact solution would turn a geometric mean to 0.
FLOOR = 1e-4
# In a ratio of two gaps, differences below this count for little.
SLIGHT = 1e-3
# Those of the simulated clock.
WORKERS = 16
ASSEMBLY_TOLERANCE = 0.0003
# These peers have a table of their own, since they are slow and may have fewer repeats.
SECOND = ("pybads", "nomad", "cobyqa", "pybads-noisy", "nevergrad-noisy")
NAMES = {"pysot": "pySOT", "optuna-cma": "Optuna's CMA-ES", "optuna-tpe": "Optuna's TPE", "pybads": "PyBADS"}
NAMES |= {"nevergrad": "Nevergrad", "nomad": "NOMAD", "cobyqa": "COBYQA", "pybads-noisy": "PyBADS for noise"}


def report(lines):
    suites = defaultdict(list)
    for line in lines:
        suites[line["suite"]].append(line)
    parts = [
        *peer_tables([line for line in suites["peers"] if line["method"] not in SECOND], "Budget", suites["peers"]),
        *peer_tables(_second(suites["peers"]), "Local methods, and methods for noise: budget", suites["peers"]),
        *case_table(suites["kinds"], "### Other kinds of study"),
        *peer_tables(suites["simopt"], "SimOpt's solvers, budget"),
        *width_table(suites["wide"], "### Points in flight"),
        *extension(suites["extended"]),
        *assembly_table(suites["assembly"]),
    ]
    return "\n\n".join(parts) or "No results yet."


def trial_report(lines, stored):
    """The tables of a suite for tuning. `stored` are the recorded results."""
    stored = [line for line in stored if line["suite"] == "peers"]
    tables = quick_tables if all(line["suite"] == "quick" for line in lines) else ablation_table
    return "\n\n".join(tables(lines, stored))


def ablation_table(lines, stored):
    """The ratio of the gaps without a heuristic and with it, as a geometric mean over paired studies."""
    gaps, ratios = gaps_of(lines, stored), defaultdict(list)
    for line in (line for line in lines if line["problem"] in CASES | LINES):
        gaps[line["budget"]][line["problem"], line["method"]][line["repeat"]] = max(line["value"], 0)
    for found in gaps.values():
        for (name, method), without in list(found.items()):
            kept = found[name, "auto"]
            ratios[method] += [(without[r] + SLIGHT) / (kept[r] + SLIGHT) for r in without.keys() & kept.keys()]
    rows = [
        [method.removeprefix(PREFIX), len(found), f"{stats.gmean(found):.2f}", f"{stats.sem(np.log(found)):.0%}"]
        for method, found in ratios.items()
        if method != "auto" and len(found) > 1
    ]
    yield table(["without", "pairs", "gap, times", "standard error"], rows)


def headline(lines):
    """The README's sentences. Each compares methods on the same repeats."""
    gaps = gaps_of([line for line in lines if line["suite"] == "peers"])

    def against(budget, shown, second=False):
        own = {key: found for key, found in gaps[budget].items() if key[1] == "auto" or (key[1] in SECOND) == second}
        means = _means(paired := _paired(own), paired)
        peers = sorted(means.keys() - {"auto", "ann", "random"}, key=means.get)[:shown]
        others = ", ".join(f"{_percent(means[peer])} for {NAMES.get(peer, peer)}" for peer in peers)
        return f"{_percent(means['auto'])} with {budget:,} runs, against {others}"

    problems = len({name for name, method in gaps[1000] if method == "auto"})
    text = (
        f"- **Fewer runs.** The default method's gap to the best known value is {against(200, 3)}. On the fewer repeats"
        f" that the slow peers ran, it is {against(200, 2, second=True)}. It is {against(1000, 1)}, the best peer"
        f" there ([geometric mean of {problems} problems](docs/quality.md))."
    )
    return textwrap.fill(text, 120, subsequent_indent="  ", break_on_hyphens=False)


def gaps_of(lines, others=()):
    """For each budget, then each problem and method, then each repeat. `others` may know a better value."""
    typical = {line["problem"]: line["typical"] for line in lines if line["method"] == REFERENCE}
    best = defaultdict(lambda: np.inf)
    for line in (line for line in (*lines, *others) if line.get("value") is not None):
        best[line["problem"]] = min(best[line["problem"]], line["value"])
    gaps = defaultdict(lambda: defaultdict(dict))
    for line in lines:
        if (name := line["problem"]) in typical and line["method"] not in (REFERENCE, EXTENDED):
            gap = (line["value"] - best[name]) / (typical[name] - best[name])
            gaps[line["budget"]][name, line["method"]][line["repeat"]] = gap
    return gaps


def quick_tables(lines, stored):
    if not lines:
        return
    yield from case_table([line for line in lines if line["problem"] in CASES], "### Quick suite: other kinds of study")
    gaps, earlier = gaps_of(lines, stored), gaps_of(stored, lines)
    budgets = sorted(budget for budget in gaps if any(name in PROBLEMS for name, _ in gaps[budget]))
    columns = [(f"{budget} runs", gaps[budget]) for budget in budgets]
    columns += [(f"{budget} runs, {_version(stored)}", earlier[budget]) for budget in budgets if earlier.get(budget)]
    names = [name for name in PROBLEMS if columns and all(found[name, "auto"] for _, found in columns)]
    if names:
        cells = {name: [np.array(list(found[name, "auto"].values())) for _, found in columns] for name in names}
        rows = [[_title(name), *(f"{_percent(g.mean())} ({_percent(g.max())})" for g in cells[name])] for name in names]
        for group, members in _groups(names).items():
            means = stats.gmean([[max(g.mean(), FLOOR) for g in cells[name]] for name in members])
            rows.append([f"**{group} ({len(members)})**", *map(_percent, means)])
        yield "### Quick suite: the test bed"
        yield (
            f"`auto`, {_version(lines)}. The mean gap of {min(len(cells[name][0]) for name in names)} repeats, with the"
            " worst in brackets. A column that names a version has that version's repeats from the tables below."
        )
        yield table(["problem", *(title for title, _ in columns)], rows)
    simopt = [line for line in lines if line["problem"] in SIMOPT]
    yield from peer_tables(simopt, "Quick suite: SimOpt's solvers, budget")
    yield from width_table(lines, "### Quick suite: points in flight")
    yield from extension(lines)


def extension(lines):
    if extended := [line for line in lines if line["method"] == EXTENDED]:
        budget, runs = extended[0]["budget"], [line["runs"] for line in extended]
        yield "### A larger budget"
        yield f"Going from {budget // 2} to {budget} took {min(runs)} to {max(runs)} new runs in {len(runs)} studies."


def case_table(lines, title):
    """A valley's regret is a value, and any other a share. A pick that breaks a limit has no regret below 0."""
    groups = defaultdict(list)
    for line in (line for line in lines if line["method"] != EXTENDED):
        groups[line["problem"], line["method"]].append(line)
    rows = []
    for name, case in CASES.items():
        for method in _methods(key for key in groups if key[0] == name):
            regrets = np.array([line["value"] for line in groups[name, method]]).clip(0)
            feasible = sum(line["feasible"] for line in groups[name, method])
            shown = "{:.2g}".format if case.kind == "valley" else _percent
            figures = map(shown, (regrets.mean(), np.median(regrets), regrets.max()))
            rows.append([_title(name), case.budget, method, *figures, f"{feasible} of {len(regrets)}"])
    if rows:
        yield title
        yield f"Regret of the pick. `auto` is {_version(lines)}."
        yield table(["problem", "budget", "method", "mean", "median", "worst", "truly feasible"], rows)


def width_table(lines, title):
    groups = defaultdict(list)
    for line in (line for line in lines if line["problem"] in LINES):
        method, _, width = line["method"].partition("@")
        groups[line["problem"], line["budget"], method, int(width or 0)].append(line)
    rows = []
    for (name, budget, method, width), studies in sorted(groups.items()):
        gaps, clock = np.array([line["value"] for line in studies]), np.mean([line["clock"] for line in studies])
        figures = [len(gaps), _percent(gaps.mean()), _percent(gaps.max()), f"{budget / clock:.1f}"]
        rows.append([name, f"{budget:,}", method, width or "default", *figures])
    if rows:
        yield title
        yield f"`auto` is {_version(lines)}."
        header = ["problem", "budget", "method", "in flight", "studies", "mean gap", "worst"]
        yield table([*header, f"times sooner on {WORKERS} workers"], rows)


def _second(lines):
    budgets = {line["budget"] for line in lines if line["method"] in SECOND}
    return [
        line for line in lines if line["method"] in (REFERENCE, "auto", *SECOND) and line["budget"] in {0, *budgets}
    ]


def peer_tables(lines, title, others=()):
    for budget, gaps in sorted(gaps_of(lines, others).items()):
        if paired := _paired(gaps):
            yield f"### {title} {budget:,}"
            yield from budget_tables(paired, _version([line for line in lines if line["budget"] == budget]))


def budget_tables(paired, version):
    methods, rows = list(next(iter(paired.values()))), []
    for group, names in _groups(paired).items():
        means = _means(paired, names)
        best = min((means[method] for method in methods if method != "auto"), default=None)
        rows.append([f"{group} ({len(names)})", *map(_percent, means.values()), _ratio(means, best)])
    counts = sorted({len(found[methods[0]]) for found in paired.values()})
    repeats = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    yield f"Geometric mean of the mean gaps. Repeats for each problem: {repeats}. `auto` is {version}."
    yield table(["problems", *methods, "auto / best peer"], rows)
    yield table(
        ["problem", "repeats", *methods, "auto's worst", "clearly ahead of auto"],
        [
            [
                _title(name),
                len(found[methods[0]]),
                *(_percent(values.mean()) for values in found.values()),
                _percent(found["auto"].max()) if "auto" in found else "–",
                _ahead(found),
            ]
            for name, found in paired.items()
        ],
    )


def _paired(gaps):
    """Methods are compared on the same repeats only: for each problem, those that all methods have finished."""
    methods, paired = _methods(gaps), {}
    for name in PROBLEMS | SIMOPT:
        if repeats := sorted(set.intersection(*(set(gaps.get((name, method), ())) for method in methods))):
            paired[name] = {method: np.array([gaps[name, method][r] for r in repeats]) for method in methods}
    return paired


def _methods(keys):
    return sorted({method for _, method in keys}, key=lambda method: (method != "auto", method))


def _means(paired, names):
    methods = next(iter(paired.values()))
    return {method: stats.gmean([max(paired[name][method].mean(), FLOOR) for name in names]) for method in methods}


def _held_out(name):
    return (PROBLEMS | SIMOPT | CASES)[name].held_out


def _title(name):
    return name + " (held out)" * _held_out(name)


def _groups(names):
    tuning, held = [name for name in names if not _held_out(name)], list(filter(_held_out, names))
    return {"all": list(names)} | ({"tuning": tuning, "held out": held} if tuning and held else {})


def _version(lines):
    """A version with a digest after it is a later state of the source."""
    versions = sorted({line["version"] for line in lines if line["method"] == "auto"})
    return f"version {' and '.join(versions)}" if versions else "not measured"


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
    return f"{100 * share:.{3 if 0 < share < 0.001 else 2 if share < 0.1 else 1}f}%"


def _studies(lines):
    """For each problem, method and budget: the problem's reference line, and the lines of its studies."""
    references = {line["problem"]: line for line in lines if line["method"] == REFERENCE}
    groups = defaultdict(list)
    for line in lines:
        if line["method"] != REFERENCE and line["problem"] in references:
            groups[line["problem"], line["method"], line["budget"]].append(line)
    return [(key, references[key[0]], groups[key]) for key in sorted(groups)]


def assembly_table(lines):
    rows = []
    for key, reference, studies in _studies(lines):
        paper, rates = -reference["value"], np.array([-line["value"] for line in studies])
        within = f"{(rates >= paper - ASSEMBLY_TOLERANCE).sum()} of {len(rates)}"
        rows.append([*key, *(f"{rate:.5f}" for rate in (paper, rates.mean(), rates.min())), within])
    if rows:
        yield "### The three assembly cases"
        yield f"`auto` is {_version(lines)}."
        header = ["problem", "method", "budget", "paper's buffers", "ours, mean", "ours, worst"]
        yield table([*header, f"within {ASSEMBLY_TOLERANCE} or better"], rows)
