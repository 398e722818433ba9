"""Repeats of several methods on several problems, added to a file as they end, so that a second command goes on."""

import argparse
import json
import multiprocessing
import sys
import time
from contextlib import suppress
from pathlib import Path

KEY = ("problem", "method", "repeat")


def read_options(about, suites):
    parser = parser_of(about)
    parser.add_argument("suite", choices=suites)
    return parser.parse_args()


def parser_of(about, repeats=10):
    parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=repeats)
    parser.add_argument("--minutes", type=float, default=24 * 60, help="stop after this long")
    parser.add_argument("--processes", type=int, default=2, help="0 works in this process")
    parser.add_argument("--results", type=Path, help="another file for the results; the docs are then left alone")
    return parser


def read_lines(file):
    """The stored results, less a line cut short by a kill."""
    text = file.read_text(encoding="utf-8") if file.exists() else ""
    return [json.loads(line) for line in text.splitlines() if line.endswith("}")]


def measure(file, options, problems, methods, run, is_current):
    """The file's current lines, with the missing ones measured as far as the time allows."""
    lines = list(filter(is_current, read_lines(file)))
    done = {tuple(line[name] for name in KEY) for line in lines}
    jobs = [(p, m, r) for r in range(options.repeats) for p in problems for m in methods if (p, m, r) not in done]
    return carry_out(file, options, lines, jobs, run)


def carry_out(file, options, lines, jobs, run):
    """Write `lines` to the file, and add the line of each job. One with an `error` is reported and left out."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text("".join(json.dumps(line) + "\n" for line in lines), encoding="utf-8")
    lines, count = list(lines), 0
    with file.open("a", encoding="utf-8") as stream:
        for count, line in enumerate(_finished(run, jobs, options), start=1):
            print(f"{count}/{len(jobs)}", *(line[name] for name in KEY), line.get("error", ""), file=sys.stderr)
            if "error" not in line:
                lines.append(line)
                print(json.dumps(line, default=lambda number: number.item()), file=stream, flush=True)
    if count < len(jobs):
        print(f"Out of time with {len(jobs) - count} to go.", file=sys.stderr)
    return lines


def _finished(run, jobs, options):
    deadline = time.monotonic() + 60 * options.minutes
    if not options.processes or not jobs:
        yield from (run(job) for job in jobs if time.monotonic() < deadline)
        return
    with multiprocessing.get_context("spawn").Pool(options.processes) as pool, suppress(multiprocessing.TimeoutError):
        results = pool.imap_unordered(run, jobs)
        for _ in jobs:
            yield results.next(max(0, deadline - time.monotonic()))


def whole_repeats(lines, name, methods):
    """For each repeat that all the methods have finished, their lines."""
    repeats = {}
    for line in (line for line in lines if line["problem"] == name and line["method"] in methods):
        repeats.setdefault(line["repeat"], {})[line["method"]] = line
    return [found for _, found in sorted(repeats.items()) if len(found) == len(methods)]
