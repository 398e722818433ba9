"""The tables and the plot of the time to a good answer."""

import math
from dataclasses import dataclass
from statistics import median

from benchmarks.clock.race import GOOD, OURS, RIVALS
from benchmarks.clock.sleeping import BUDGET, SETTLED, WORKERS
from benchmarks.pages import RESULTS, ROOT, TABLES, Sections, table
from benchmarks.repeats import read_lines

FILE, PICTURE = RESULTS / "clock.jsonl", ROOT / TABLES / "clock.png"
WIDTHS = (1, 4, 16, 64, 256)
METHODS = (*OURS, *RIVALS)
COLOURS = ("#08306b", "#6baed6", "#d95f02", "#1b9e77", "#7f7f7f")


@dataclass(frozen=True)
class Time:
    """The median seconds of some studies. If one that was given up could still move it, it is only a lower `bound`."""

    seconds: float
    bound: bool
    good: int
    studies: int

    def __str__(self):
        reached = f" ({self.good} of {self.studies})" * (self.good < self.studies)
        return f"{'> ' * self.bound}{self.seconds:.{int(self.seconds < 10)}f}{reached}"


def sections() -> Sections:
    lines = read_lines(FILE)
    picture = f"![The seconds to a good answer against the number of workers]({PICTURE.name})"
    hardware = f"Measured on {' and '.join(sorted({line['hardware'] for line in lines if 'hardware' in line}))}."
    return {(f"{TABLES}/performance.md", "clock"): "\n\n".join([picture, times(lines), checks(lines), hardware])}


def draw() -> None:
    plot(read_lines(FILE), PICTURE)


def cell_name(problem, workers):
    return f"{problem} on {workers}"


def time_of(lines, problem, workers, method):
    own = [line for line in lines if (line["problem"], line["method"]) == (cell_name(problem, workers), method)]
    if not own:
        return None
    least = median(line["seconds"] for line in own)
    most = median(line["seconds"] if line["good"] else math.inf for line in own)
    return Time(least, most > least, sum(line["good"] for line in own), len(own))


def lead(ours, peers):
    """How many times sooner our quickest setting is than the quickest peer."""
    known = [time.seconds for time in ours if time and not time.bound]
    if not known or not all(peers):
        return "not known"
    best = min(peers, key=lambda time: time.seconds)
    ratio = best.seconds / min(known)
    at_most = min((time.seconds for time in peers if not time.bound), default=math.inf)
    at_most /= min(time.seconds for time in ours if time)
    return f"{'> ' * (at_most > ratio)}{ratio:.1f} ×"


def times(lines):
    rows = []
    for problem in GOOD:
        for workers in WIDTHS:
            if any(found := [time_of(lines, problem, workers, method) for method in METHODS]):
                cells = [time or "" for time in found]
                rows.append([problem, workers, *cells, lead(found[: len(OURS)], found[len(OURS) :])])
    return table(["problem", "workers", *METHODS, "lead over the best peer"], rows)


def checks(lines):
    rows = [
        [line["method"], *(f"{a:.0f} s, {b:.0f} s" for a, b in zip(line["simulated"], line["real"], strict=True))]
        for line in lines
        if "real" in line
    ]
    header = [f"simulated and real time on {WORKERS} workers", f"{BUDGET} runs", f"the last {BUDGET - SETTLED} of them"]
    return table(header, rows) if rows else ""


def plot(lines, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    for axes, problem in zip(figure.subplots(1, len(GOOD), sharey=True), GOOD, strict=True):
        for method, colour in zip(METHODS, COLOURS, strict=True):
            found = {width: time for width in WIDTHS if (time := time_of(lines, problem, width, method))}
            style = {"linestyle": "-" if method in OURS else "--", "color": colour, "label": method}
            axes.plot(list(found), [math.nan if time.bound else time.seconds for time in found.values()], **style)
            for width, time in found.items():
                axes.plot(
                    width, time.seconds, "^" if time.bound else "o", color=colour, mfc="w" if time.bound else None
                )
        axes.set(xscale="log", yscale="log", xlabel="workers", title=f"{problem}, to a gap of {GOOD[problem]:.1%}")
        axes.set_xticks(WIDTHS, map(str, WIDTHS))
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds to a good answer (median)")
    axes.plot([], [], "k^", mfc="w", label="given up: later than this")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(file, dpi=100)
