"""Running the studies that are not yet stored."""

import math
import sys
from collections.abc import Iterable, Sequence

from benchmarks.pool import Limits, finished
from benchmarks.problems.catalogue import FAMILIES
from benchmarks.problems.reference import find_reference, fingerprint
from benchmarks.quality.contenders import Contender, RefusedError
from benchmarks.quality.results import LOST, REFUSED, Key, Reference, Results, Study

# A contender and a study, or None and a study whose instance lacks its reference.
Job = tuple[Contender | None, Key]


def keys_of(families: Sequence[str], count: int, budget: int | None = None) -> list[Key]:
    """Study by study across the families, so that a command that is stopped early leaves them even."""
    return [Key(name, budget or FAMILIES[name].budget, number) for number in range(count) for name in families]


def measure(results: Results, wanted: Iterable[tuple[Contender, Key]], limits: Limits, retry: bool = False) -> None:
    """With `retry`, studies that were lost run again."""
    wanted = sorted(dict.fromkeys(wanted), key=lambda pair: pair[1].number)
    results.models |= {name: fingerprint(FAMILIES[name](0)) for name in {key.family for _, key in wanted}}
    stored = {contender: results.studies(str(contender)) for contender in {contender for contender, _ in wanted}}
    jobs: list[Job] = []
    referenced = set(results.references())
    for contender, key in wanted:
        if key.instance not in referenced:
            jobs.append((None, key))
            referenced.add(key.instance)
        if key not in stored[contender] or (retry and stored[contender][key].fault.startswith(LOST)):
            jobs.append((contender, key))
    for contender in {contender for contender, _ in jobs if contender}:
        contender.prepare()
    for (contender, key), found in finished(_work, jobs, limits):
        model = results.models[key.family]
        if contender is None:
            if isinstance(found, Exception):
                raise found
            results.add_reference(Reference(*key.instance, model, *found))
            continue
        if isinstance(found, Exception):
            found = {"fault": f"{LOST}: {' '.join(repr(found).split())[:150]}"}
        if found.get("fault", "").startswith(LOST):
            print(f"{contender}, {key.family} {key.number}: {found['fault']}", file=sys.stderr)
        results.add_study(str(contender), Study(*key, model, **found))


def _work(job: Job) -> tuple[float, float] | dict[str, float | str]:
    contender, key = job
    problem = FAMILIES[key.family](key.number)
    if contender is None:
        return find_reference(problem)
    try:
        picks, seconds = contender.search(problem, key.budget, key.number)
    except RefusedError as error:
        return {"fault": f"{REFUSED}: {' '.join(str(error).split())[:150]}"}
    value, excess = problem.judge(picks)
    if math.isnan(value + excess):
        return {"fault": f"{LOST}: the model fails at the pick"}
    return {"value": value, "excess": excess, "seconds": round(seconds, 2)}
