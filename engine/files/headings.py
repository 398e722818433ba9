"""Which of the expected names a column's heading means."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from twinopt.engine.files.text import fold

UNIT = re.compile(r"[(\[](?:1/)?[^\d()\[\]]{1,20}\d?[)\]]$")
_LABELLED = re.compile(r"(.+?)\[(?!\d+\])(.+)\]")


def respell(header: Sequence[str], expected: Collection[str]) -> list[str]:
    """The header in the caller's spelling, wherever just one expected name can be meant."""
    exact = set(expected)
    meant: dict[str, list[str]] = {}
    for name in exact:
        meant.setdefault(fold(name), []).append(name)
    present = set(header)
    names = []
    for cell in header:
        options = meant.get(fold(cell), [])
        names.append(options[0] if cell not in exact and len(options) == 1 and options[0] not in present else cell)
    # "speed (m/s)" is speed, unless another column may be too.
    bare = [meant.get(fold(UNIT.sub("", name)), []) if UNIT.search(name) else [] for name in names]
    claims = Counter([*names, *(option for options in bare for option in options)])
    names = [
        options[0] if name not in exact and len(options) == 1 and claims[options[0]] == 1 else name
        for name, options in zip(names, bare, strict=True)
    ]
    return _by_label(names, exact)


def _by_label(header: list[str], expected: Collection[str]) -> list[str]:
    """A column "weld" is machines[weld], if no heading names that list and no other has such an element."""
    named = {name.partition("[")[0] for name in header}
    elements: dict[str, list[str]] = {}
    for match in filter(None, map(_LABELLED.fullmatch, expected)):
        if match[1] not in named:
            elements.setdefault(fold(match[2]), []).append(match[0])
    options = [[] if name in expected else elements.get(fold(name), []) for name in header]
    return [own[0] if len(own) == 1 else name for name, own in zip(header, options, strict=True)]
