"""What a running model has been seen to use, and how each such thing stands now."""

import os
import shutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from twinopt.models_adapters.identity.environment import hash_of
from twinopt.models_adapters.identity.hashes import ABSENT, content_hash, listing_hash, quick_hash, tree_hash
from twinopt.models_adapters.identity.paths import path_of

# The kinds of thing that a model uses. Each is known as "kind:name". Only in release 0.2.0 was a LISTING an input.
FILE, EXISTS, LISTING, VARIABLE, MODULE = "file", "exists", "listing", "variable", "module"
STAMP, PROGRAM, TREE, INSTALLED = "stamp", "program", "tree", "installed"
# The state of an input that was seen in two states.
UNSTEADY = "unsteady"
# Habits: it starts programs or hands on its whole environment; it lists the whole of the study's folder; its runs
# depend on what earlier ones left in its modules; it has written to a place that its workers shared.
OPAQUE, LISTS, LEAKS, SHARES = "opaque", "lists", "leaks", "shares"
CHILDREN = "the programs that it starts"


@dataclass
class Dependencies:
    """Each field maps a name to a value, so that one observation is one `add`.

    inputs: the state of each thing that the results rest on. A change to one means fresh runs.
    traces: the state of each thing that they may rest on. A change to one means spot checks.
    listed: what each `Listing` first gave.
    written: the files that the model wrote, and whether it also looked at each.
    rewritten: those of them that a run read as it found them, each with its state, or UNSTEADY if runs change it.
    unseen: the parts of the model that cannot be watched, as a message names them.
    file_kinds: "code" for a file that is read once, "database" for one that may be written unseen, "log" for one that
        is appended to.
    state_leaks: places in its code that a run has changed.
    notes: for the user.
    kept: the files that `model.keep` names, as in `Keeper`.
    checked: the number of runs that were made only to be sure of another.
    """

    inputs: dict[str, str] = field(default_factory=dict)
    traces: dict[str, str] = field(default_factory=dict)
    listed: dict[str, str] = field(default_factory=dict)
    written: dict[str, bool] = field(default_factory=dict)
    rewritten: dict[str, str] = field(default_factory=dict)
    unseen: dict[str, None] = field(default_factory=dict)
    file_kinds: dict[str, str] = field(default_factory=dict)
    habits: dict[str, bool] = field(default_factory=dict)
    state_leaks: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)
    kept: dict[str, bytes | None] = field(default_factory=dict)
    checked: int = 0

    def __bool__(self) -> bool:
        return any(vars(self).values())

    def add(self, part: str, name: str, value: Any) -> None:
        if part == "checked":
            self.checked += value
            return
        entries = getattr(self, part)
        if part in ("inputs", "rewritten") and entries.get(name, value) != value:
            value = UNSTEADY
        elif part == "listed":
            value = entries.get(name, value)
        entries[name] = (value or entries.get(name, value)) if part in ("written", "habits") else value

    def include(self, other: "Dependencies") -> None:
        self.checked += other.checked
        for part, entries in vars(other).items():
            for name, value in entries.items() if part != "checked" else ():
                self.add(part, name, value)


def state_of(key: str, folder: Path, environment: Mapping[str, str]) -> str | None:
    """How an input or a trace stands on this machine, or None if only loading the model could tell."""
    kind, _, name = key.partition(":")
    if kind == VARIABLE:
        return hash_of(name, environment)
    if kind == PROGRAM:
        found = shutil.which(name, path=environment.get("PATH"))
        return quick_hash(Path(found), hashed=False) if found else ABSENT
    if kind == STAMP:
        return quick_hash(path_of(name, folder), hashed=False)
    path = path_of(name, folder)
    if kind == EXISTS:
        return "present" if os.path.exists(path) else ABSENT
    hasher = {FILE: content_hash, LISTING: listing_hash, TREE: tree_hash}.get(kind)
    return hasher(path) if hasher else None


def describe_key(key: str) -> str:
    """An input or a trace, as a message names it."""
    kind, _, name = key.partition(":")
    forms = {VARIABLE: "the environment variable {}", MODULE: "the module {}", LISTING: "the folder {}"}
    forms |= {TREE: "a file in the folder {}", INSTALLED: "the installed module {}"}
    return forms.get(kind, "{}").format(name)
