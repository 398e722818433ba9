"""The tables of quality, from the published results."""

import textwrap
from collections.abc import Sequence
from typing import Any

from benchmarks.pages import SUMMARY, TABLES, Sections, table
from benchmarks.peers.catalogue import PEERS
from benchmarks.problems.catalogue import FAMILIES, select
from benchmarks.quality.ablations import MECHANISMS, SHORT, TUNING
from benchmarks.quality.comparison import gap_cell, percent
from benchmarks.quality.paired import Gaps, by_family, mean_gap, ratio
from benchmarks.quality.results import PUBLISHED, Key, Results
from benchmarks.quality.suites import HELD_OUT, ONE_IN_FLIGHT, REAL_RUNS, RELEASE, SUITES, WIDE
from benchmarks.quality.versions import RELEASES

AllGaps = dict[str, Gaps]
PAGE = f"{TABLES}/quality.md"
# The suites of the other kinds of study, with their names in the manual.
KINDS = {
    "fronts": "Trade-offs",
    "risks": "Risks",
    "fits": "Calibration",
    "scenarios": "Robust designs",
    "structures": "Orders, picks and conditions",
    "uncertain": "Uncertain inputs",
    "fidelity": "Short runs first",
    "profiles": "Profiles",
}
# The rivals and the families that the manual's summary names.
SHOWN = 5
COMPARED = ("Studies", "Its gap", "Our gap", "Ratio (95% interval)")
# The columns of the table of families. The other contenders are only summed up.
BY_FAMILY = (RELEASE, ONE_IN_FLIGHT, "0.2.0", "0.1.0", "optuna-gp", "pysot", "pybads", "pybads-noisy")


def sections() -> Sections:
    gaps = Results([PUBLISHED]).gaps()
    rivals = [name for name in _contenders("wide", "gp") if name not in (RELEASE, ONE_IN_FLIGHT)]
    short = [name for name in _contenders("short") if name not in (RELEASE, ONE_IN_FLIGHT)]
    return {
        ("README.md", "quality"): headline(gaps),
        (SUMMARY, "held out"): closest(gaps, rivals),
        (SUMMARY, "kinds"): kinds(gaps),
        (SUMMARY, "weak"): weakest(gaps),
        (PAGE, "held out"): summary(gaps, rivals, HELD_OUT),
        (PAGE, "tuning"): summary(gaps, rivals, TUNING),
        (PAGE, "families"): by_families(gaps, BY_FAMILY, WIDE),
        (PAGE, "short"): summary(gaps, short, WIDE, budget=30),
        (PAGE, "fifty"): summary(gaps, _contenders("fifty")[1:], HELD_OUT, SHORT),
        (PAGE, "simopt"): summary(gaps, _contenders("simopt")[1:], select(["simopt"])),
        (PAGE, "ablations"): ablations(gaps),
        **{(PAGE, suite): suite_table(gaps, suite) for suite in (*KINDS, "long", "sampler", "coco")},
    }


def title(contender: str) -> str:
    if contender in PEERS:
        return PEERS[contender].title
    names = {RELEASE: "`auto`", ONE_IN_FLIGHT: "`auto`, one in flight", REAL_RUNS: "`auto`, real runs only"}
    names[f"{RELEASE} ignoring=profile"] = "`auto` without `profile`"
    method = contender.partition("method=")[2]
    return names.get(contender) or (f"`{method}`" if method else f"`auto` of {contender}")


def shared(gaps: AllGaps, contenders: Sequence[str], families: Sequence[str], budget: int | None = None) -> list[Key]:
    """The studies of these families that all the contenders have made."""
    keys = set.intersection(*(set(gaps.get(contender, ())) for contender in contenders))
    return sorted(
        key for key in keys if key.family in families and key.budget == (budget or FAMILIES[key.family].budget)
    )


def summary(gaps: AllGaps, rivals: Sequence[str], families: Sequence[str], budget: int | None = None) -> str:
    """A row for each rival, the closest first. Each row compares on the studies that its rival made."""
    rows = []
    for rival in rivals:
        if not (keys := shared(gaps, [rival, RELEASE], families, budget)):
            continue
        theirs, ours, own = gaps[rival], gaps[RELEASE], by_family(keys)
        narrow = ratio(theirs, gaps[ONE_IN_FLIGHT], keys) if set(keys) <= set(gaps.get(ONE_IN_FLIGHT, ())) else ""
        ahead = [name for name, part in own.items() if ratio(theirs, ours, part).verdict == "worse"]
        figures = [gap_cell(theirs, keys), gap_cell(ours, keys), ratio(theirs, ours, keys), narrow]
        rows.append([title(rival), len(own), len(keys), *figures, ", ".join(ahead)])
    header = ["rival", "families", "studies", "its gap", "`auto`'s gap", "ratio", "ratio with one run in flight"]
    return table([*header, "clearly ahead of `auto` on"], sorted(rows, key=lambda row: -row[5].value))


def closest(gaps: AllGaps, rivals: Sequence[str]) -> str:
    """The manual's short form of the table of the held-out families."""
    rows = [_against(gaps, rival, HELD_OUT) for rival in rivals if rival in PEERS or rival in RELEASES]
    rows = sorted(filter(None, rows), key=lambda row: -row[-1].value)
    return table(["Rival", *COMPARED], rows[: SHOWN + len(RELEASES)])


def kinds(gaps: AllGaps) -> str:
    """For each kind of study, the closest of the rivals that took on most of its families."""
    rows = []
    for suite, name in KINDS.items():
        part = SUITES[suite][-1 if suite == "profiles" else 0]
        rivals = [own for own in part.contenders if own not in (RELEASE, *RELEASES)]
        if found := [row for rival in rivals if (row := _against(gaps, rival, part.families))]:
            rows.append([name, *max(found, key=lambda row: row[-1].value)])
    return table(["Kind of study", "Closest rival", *COMPARED], rows)


def _against(gaps: AllGaps, rival: str, families: Sequence[str]) -> list[Any] | None:
    if not (keys := shared(gaps, [rival, RELEASE], families)):
        return None
    theirs, ours = gaps[rival], gaps[RELEASE]
    return [title(rival), len(keys), gap_cell(theirs, keys), gap_cell(ours, keys), ratio(theirs, ours, keys)]


def weakest(gaps: AllGaps) -> str:
    parts = by_family(shared(gaps, [RELEASE], WIDE))
    means = sorted(((mean_gap(gaps[RELEASE], keys), name) for name, keys in parts.items()), reverse=True)
    listed = ", ".join(f"{name} ({percent(gap)})" for gap, name in means[:SHOWN])
    return textwrap.fill(f"The families with the largest gaps after 200 runs are {listed}.", 120)


def by_families(gaps: AllGaps, contenders: Sequence[str], families: Sequence[str], budget: int | None = None) -> str:
    """A row for each family, on the studies that all who take it on have made."""
    rows = []
    for name in families:
        present = [contender for contender in contenders if shared(gaps, [contender], [name], budget)]
        if present and (keys := shared(gaps, present, [name], budget)):
            cells = [gap_cell(gaps[contender], keys) if contender in present else "" for contender in contenders]
            rows.append([name + " (held out)" * FAMILIES[name].held_out, keys[0].budget, len(keys), *cells])
    return table(["family", "runs", "studies", *map(title, contenders)], rows)


def suite_table(gaps: AllGaps, suite: str) -> str:
    return "\n\n".join(by_families(gaps, part.contenders, part.families, part.budget) for part in SUITES[suite])


def ablations(gaps: AllGaps) -> str:
    rows = []
    for (name, mechanism), part in zip(MECHANISMS.items(), SUITES["ablations"], strict=True):
        if keys := shared(gaps, part.contenders, part.families, part.budget):
            kept, removed = (gaps[contender] for contender in part.contenders)
            found, count = ratio(kept, removed, keys), len(part.families)
            where = ", ".join(part.families) if count < len(TUNING) / 2 else f"{count} of those for tuning"
            verdict = {"worse": "helps", "better": "harms"}.get(found.verdict, "no gain shown")
            figures = [keys[0].budget, len(keys), gap_cell(kept, keys), gap_cell(removed, keys), found, verdict]
            rows.append([f"`{name}`: {mechanism.what}", where, *figures])
    return table(["mechanism", "families", "runs", "studies", "with it", "without it", "ratio", "verdict"], rows)


def headline(gaps: AllGaps) -> str:
    """The README's claim: on the held-out families, against the closest rival and the release before."""
    peers = [name for name in _contenders("wide", "gp") if name in PEERS and shared(gaps, [name, RELEASE], HELD_OUT)]
    if not peers:
        return "- **Runs needed.** Not yet measured."

    def against(rival: str, families: Sequence[str] = HELD_OUT, budget: int | None = None) -> tuple[float, str]:
        keys = shared(gaps, [rival, RELEASE], families, budget)
        found = ratio(gaps[rival], gaps[RELEASE], keys)
        return found.value, f"{found.value:.2f} times (95% interval {found.low:.2f} to {found.high:.2f})"

    nearest, keys = max(peers, key=against), shared(gaps, [RELEASE], HELD_OUT)
    text = (
        f"- **Runs needed.** On {len(by_family(keys))} families of models that it was never tuned on, the default"
        f" method ends {percent(mean_gap(gaps[RELEASE], keys))} from the best known value after 200 runs, where a"
        f" random design is at 100%. That gap is {against(nearest)[1]} that of {title(nearest)}, the closest of"
        f" {len(peers)} other optimisers."
    )
    if shared(gaps, ["optuna-gp", RELEASE], WIDE, 30):
        short = against("optuna-gp", WIDE, 30)[1]
        text += f" With only 30 runs, on all families, its gap is {short} that of {title('optuna-gp')}."
    return textwrap.fill(text, 120, subsequent_indent="  ", break_on_hyphens=False)


def _contenders(*suites: str) -> list[str]:
    return list(dict.fromkeys(name for suite in suites for part in SUITES[suite] for name in part.contenders))
