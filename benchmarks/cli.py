"""`python -m benchmarks`. Measuring stores results and prints them. Only `report --write` changes the manual."""

import importlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from benchmarks import UsageError, pages
from benchmarks.peers.catalogue import PEERS
from benchmarks.pool import Limits
from benchmarks.problems.catalogue import FAMILIES, GROUPS, select
from benchmarks.quality import comparison
from benchmarks.quality.contenders import Contender
from benchmarks.quality.measure import keys_of, measure
from benchmarks.quality.results import PUBLISHED, SCRATCH, Results
from benchmarks.quality.suites import STUDIES, SUITES

# The modules that have a `sections` function.
REPORTS = {
    "quality": "quality.report",
    "honesty": "honesty",
    "clock": "clock.report",
    "throughput": "throughput.report",
    "papers": "papers.report",
    "ranking": "ranking",
}
Processes = Annotated[int, typer.Option(min=0, help="Studies at once. With 0 they run in this process.")]
Minutes = Annotated[float | None, typer.Option(help="Begin no study after this long. The same command carries on.")]
Retry = Annotated[bool, typer.Option("--retry", help="Run the studies that were lost again.")]
Address = Annotated[str | None, typer.Option(help="A Ray cluster to use in place of an embedded one.")]

app = typer.Typer(help="twinopt's benchmarks. See benchmarks/README.md.", add_completion=False, no_args_is_help=True)


@app.command()
def compare(
    baseline: Annotated[str, typer.Argument(help='A release, a commit, "." for the working tree, or a peer.')],
    candidate: Annotated[str, typer.Argument(help='The same. Settings may follow either, as in ". in_flight=1".')],
    families: Annotated[str, typer.Option(help="Families or groups of them, separated by commas.")] = "wide",
    held_out: Annotated[bool, typer.Option("--held-out", help="Take a group's held-out families.")] = False,
    studies: Annotated[int, typer.Option(min=1, help="Of each family.")] = STUDIES,
    budget: Annotated[int | None, typer.Option(min=1, help="Runs in a study. By default, the family's own.")] = None,
    folder: Annotated[Path, typer.Option(help="Where new results are stored.")] = SCRATCH,
    processes: Processes = 2,
    minutes: Minutes = None,
    retry: Retry = False,
) -> None:
    """Compare two optimisers on the same instances and seeds."""
    names = select(families.split(","), held_out)
    if not held_out and (hidden := [name for name in names if FAMILIES[name].held_out]):
        raise UsageError(f"{hidden[0]} is held out; add --held-out, but only to accept or reject a finished change")
    contenders, keys = [Contender.read(baseline), Contender.read(candidate)], keys_of(names, studies, budget)
    results = Results([PUBLISHED, folder])
    measure(results, [(contender, key) for key in keys for contender in contenders], Limits(processes, minutes), retry)
    titles = ["working tree" + text[1:] if text.split()[0] == "." else text for text in (baseline, candidate)]
    print(comparison.describe(results, list(map(str, contenders)), titles, keys))


@app.command()
def quality(
    suites: Annotated[list[str] | None, typer.Argument(help=f"Any of {', '.join(SUITES)}. By default all.")] = None,
    processes: Processes = 2,
    minutes: Minutes = None,
    retry: Retry = False,
) -> None:
    """Run the studies that the published tables of quality lack."""
    _check(suites or [], SUITES, "suite")
    wanted = [pair for name in suites or SUITES for part in SUITES[name] for pair in part.wanted()]
    measure(Results([PUBLISHED]), wanted, Limits(processes, minutes), retry)
    report(["quality"])


@app.command()
def honesty(
    methods: Annotated[str, typer.Option(help="Separated by commas.")] = "random,auto",
    blocks: Annotated[int, typer.Option(min=1, help="Of 50 studies, for each row.")] = 8,
    processes: Processes = 2,
    minutes: Minutes = None,
) -> None:
    """Measure how often intervals and other statements are wrong."""
    from benchmarks.honesty import measure

    measure(methods.split(","), blocks, Limits(processes, minutes))
    report(["honesty"])


@app.command()
def clock(
    part: Annotated[str, typer.Argument(help="peers, auto, or sleeping, which needs the machine to itself.")],
    repeats: Annotated[int, typer.Option(min=1)] = 3,
    processes: Processes = 2,
    minutes: Minutes = None,
) -> None:
    """Measure the time to a good answer on 1 to 256 workers."""
    from benchmarks.clock.measure import measure

    measure(part, repeats, Limits(processes, minutes))
    report(["clock"])


@app.command()
def throughput(
    only: Annotated[list[str] | None, typer.Argument(help="Cases to measure again. By default all.")] = None,
    address: Address = None,
    scale: Annotated[float, typer.Option(min=0, max=1, help="Shrink the cases for a trial that stores nothing.")] = 1,
) -> None:
    """Measure the engine's own overhead, and how it scales. It needs the machine to itself."""
    from benchmarks.throughput.measure import measure

    measure(only or [], address, scale)


@app.command()
def scaling(
    out: Annotated[Path, typer.Option(help="The folder for the table and the plot.")],
    workers: Annotated[str, typer.Option(help="The counts of workers, separated by commas.")] = "4,16",
    address: Address = None,
    study: Annotated[Path | None, typer.Option(help="A study of your own, in place of one that sleeps.")] = None,
    fast: Annotated[bool, typer.Option(help="Run it with fast = true.")] = True,
    goal: Annotated[str, typer.Option(help="Of the study that sleeps: objective, limit, front or fit.")] = "objective",
    budget: Annotated[int, typer.Option(min=1, help="Of the study that sleeps.")] = 600,
    seconds: Annotated[float, typer.Option(min=0, help="For each run of the study that sleeps.")] = 1,
) -> None:
    """Measure the speed-up of one study on several numbers of workers. It needs them to itself."""
    import twinopt
    from benchmarks.scaling import GOALS, measure, sleeping_study

    _check([goal], GOALS, "goal")
    if not all(count.strip().isdecimal() and int(count) for count in workers.split(",")):
        raise UsageError(f"--workers: {workers!r} is no list of counts; write it like 4,16,64")
    try:
        out.mkdir(parents=True, exist_ok=True)
        loaded = twinopt.load(study) if study else sleeping_study(goal, budget, seconds, out)
        print(measure(loaded.replace(fast=fast), list(map(int, workers.split(","))), address, out))
    except twinopt.TwinoptError as error:
        raise UsageError(str(error)) from None


@app.command()
def papers(
    quick: Annotated[bool, typer.Option("--quick", help="A small trial that stores nothing.")] = False,
    processes: Processes = 2,
) -> None:
    """Measure the network filter and the metamodel beside the figures of their papers."""
    from benchmarks.papers.measure import measure

    print(measure(quick, processes))


@app.command()
def ranking(sample: int = 5, repeats: int = 2, budget: int = 600, address: Address = None) -> None:
    """Rank twelve methods over a sample of their settings, as the adaptive-network paper does."""
    from benchmarks.ranking import measure

    measure(sample, repeats, budget, address)
    report(["ranking"])


@app.command()
def report(
    names: Annotated[list[str] | None, typer.Argument(help=f"Any of {', '.join(REPORTS)}. By default all.")] = None,
    write: Annotated[bool, typer.Option("--write", help="Put them into tables/, the manual and the README.")] = False,
) -> None:
    """Print the tables of the stored results."""
    _check(names or [], REPORTS, "report")
    for name in names or REPORTS:
        module = importlib.import_module(f"benchmarks.{REPORTS[name]}")
        sections = module.sections()
        for (page, marker), text in sections.items():
            print(f"Wrote {marker} in {page}." if write else f"## {page}: {marker}\n\n{text}\n")
        if write:
            pages.publish(sections)
            if hasattr(module, "draw"):
                module.draw()


@app.command("list")
def list_all() -> None:
    """List the families of problems, and the peers."""
    for group, about in GROUPS.items():
        rows = [
            [name, "held out" * FAMILIES[name].held_out, FAMILIES[name].budget, FAMILIES[name].__doc__.splitlines()[0]]
            for name in select([group])
        ]
        print(f"## {group}: {about}\n\n{pages.table(['family', '', 'runs', 'what'], rows)}\n")
    rows = [[name, peer.title, "yes" * peer.in_parallel] for name, peer in PEERS.items()]
    print(f"## Peers\n\n{pages.table(['peer', 'what', 'takes in_flight'], rows)}")


def _check(names: list[str], known: dict[str, object], kind: str) -> None:
    if unknown := [name for name in names if name not in known]:
        raise UsageError(f"no {kind} is named {unknown[0]!r}; choose from {', '.join(known)}")


def main() -> None:
    try:
        app(prog_name="python -m benchmarks")
    except UsageError as error:
        sys.exit(str(error))
