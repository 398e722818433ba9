"""What `python -m benchmarks compare` prints."""

from collections.abc import Iterable, Sequence

from benchmarks.pages import table
from benchmarks.problems.catalogue import FAMILIES
from benchmarks.quality.paired import Gaps, by_family, mean_gap, ratio
from benchmarks.quality.results import REFUSED, Key, Results

WORST_STUDIES = 8


def percent(share: float) -> str:
    return (
        f"{100 * share:.1f}%" if share >= 0.01 else f"{100 * share:.2g}%" if share >= 1e-5 or not share else "<0.001%"
    )


def gap_cell(gaps: Gaps, keys: Sequence[Key]) -> str:
    """The mean gap, with how many of the picks break a limit and how many studies were lost."""
    counts = {fault: sum(getattr(gaps[key], fault) for key in keys) for fault in ("infeasible", "lost")}
    faults = ", ".join(f"{count} {fault}" if len(keys) > 1 else fault for fault, count in counts.items() if count)
    return percent(mean_gap(gaps, keys)) + (f" ({faults})" if faults else "")


def describe(results: Results, contenders: Sequence[str], titles: Sequence[str], keys: Iterable[Key]) -> str:
    """The second contender against the first, on those of the studies that both have made."""
    keys, gaps = list(keys), results.gaps()
    first, second = (gaps.get(contender, {}) for contender in contenders)
    refusals = {
        f"{title} does not take {key.family}: {study.fault.removeprefix(f'{REFUSED}: ')}"
        for contender, title in zip(contenders, titles, strict=True)
        for key, study in results.studies(contender).items()
        if key in keys and study.fault.startswith(REFUSED)
    }
    if not (keys := [key for key in keys if key in first and key in second]):
        return "\n".join(["There is no study that both have made.", *sorted(refusals)])
    families = by_family(keys)
    rows = [
        [name, len(own), gap_cell(first, own), gap_cell(second, own), found := ratio(first, second, own), found.verdict]
        for name, own in [*families.items(), ("**all**", keys)]
    ]
    header = ["family", "studies", *titles, "ratio of the gaps (95% interval)", "clearly"]
    parts = [table(header, rows), _conclusion(first, second, keys, titles), *sorted(refusals)]
    # The single studies of a held-out family would show how to tune to it.
    if shown := [key for key in keys if not FAMILIES[key.family].held_out]:
        worst = sorted(shown, key=lambda key: first[key].size - second[key].size)[:WORST_STUDIES]
        rows = [[key.family, key.number, gap_cell(first, [key]), gap_cell(second, [key])] for key in worst]
        parts += [f"The studies in which {titles[1]} falls furthest behind:", table(["family", "study", *titles], rows)]
    return "\n\n".join(parts)


def _conclusion(first: Gaps, second: Gaps, keys: Sequence[Key], titles: Sequence[str]) -> str:
    overall = ratio(first, second, keys)
    relation = f"is clearly {overall.verdict} than" if overall.verdict else "cannot be told from"
    text = f"Overall, {titles[1]} {relation} {titles[0]}: the ratio of their gaps is {overall}."
    if worse := [name for name, own in by_family(keys).items() if ratio(first, second, own).verdict == "worse"]:
        text += f" It is clearly worse on {', '.join(worse)}; one family in forty would look so by chance."
    thinking = (
        1000 * sum(gaps[key].seconds for key in keys) / sum(key.budget for key in keys) for gaps in (first, second)
    )
    return text + " Processor time for each run: {:.0f} ms for {first}, {:.0f} ms for {second}.".format(
        *thinking, first=titles[0], second=titles[1]
    )
