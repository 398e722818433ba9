"""What has changed around a model since its runs were last found to hold, short of a change to a known input."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from twinopt.models_adapters.identity.dependencies import (
    FILE,
    LISTS,
    MODULE,
    OPAQUE,
    STAMP,
    VARIABLE,
    describe_key,
    state_of,
)
from twinopt.models_adapters.identity.environment import is_incidental
from twinopt.models_adapters.identity.fingerprint import OWN, PACKAGES, PLACE, Fingerprint
from twinopt.models_adapters.identity.hashes import ABSENT
from twinopt.models_adapters.identity.listings import STRAY_FILES
from twinopt.models_adapters.identity.paths import is_package, path_of
from twinopt.models_adapters.identity.versions import ModelVersion

# What people write and draw beside a model. These are seldom its data.
_DOCUMENTS = re.compile(r".*\.(md|rst|pdf|html?|docx?|pptx?|png|jpe?g|svg|ipynb)", re.IGNORECASE)


@dataclass
class Changes:
    """Each is named as in a message.

    data: files, programs and environment variables that may reach the model unseen.
    software: Python, its packages, and the place of the study's folder.
    unread: files that the model is not thought to read. One run is repeated for them.
    variables: other environment variables. They are named only if a run turns out to differ.
    """

    data: list[str] = field(default_factory=list)
    software: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)

    @property
    def noticed(self) -> list[str]:
        """Those that call for all the spot checks."""
        return list(dict.fromkeys([*self.data, *self.software]))

    @property
    def suspects(self) -> list[str]:
        """The likely causes, if a stored run now comes out differently."""
        return list(dict.fromkeys([*self.data, *self.unread, *self.software, *self.variables]))

    @property
    def moved(self) -> bool:
        return PLACE in self.software


def changes_around(version: ModelVersion, now: Fingerprint, folder: Path, environment: Mapping[str, str]) -> Changes:
    if version.fingerprint is None:
        return Changes(software=["twinopt's version"])
    then, opaque = Fingerprint(**version.fingerprint), version.habits.get(OPAQUE)
    found = Changes(software=[name for name, state in now.system.items() if then.system.get(name) != state])
    if then.roots != now.roots and _holding(version, then.roots, folder) != _holding(version, now.roots, folder):
        found.software.append("the import path")
    # Release 0.2.0 did not record whether all that a model reads can be seen.
    files = found.unread if version.unseen == [] else found.data
    for name in _changed_files(version, then.files, now.files):
        listed = version.habits.get(LISTS) and (name in then.files) != (name in now.files)
        if not _DOCUMENTS.fullmatch(name):
            (found.data if listed else files).append(name)
        elif listed or version.unseen != []:
            found.unread.append(name)
    found.data += version.changed_rewritten(folder)
    found.data += (name for name, _ in version.changed_names(folder) if not STRAY_FILES.fullmatch(name))
    found.unread += (name for key, name in version.newest_now(folder).items() if version.newest.get(key, name) != name)
    for key, state in version.left.items():
        # Outputs may be cleared away. One that was replaced may also be an input of a child program or native code.
        if key.startswith(STAMP) and state_of(key, folder, environment) not in (state, ABSENT):
            (found.unread if version.running else files).append(describe_key(key))
    for key, state in version.traces.items():
        name = key.partition(":")[2]
        known = name in version.written or f"{FILE}:{name}" in version.inputs
        if not known and state_of(key, folder, environment) != state:
            if not is_package(name):
                found.data.append(describe_key(key))
            elif PACKAGES not in found.software:
                found.software.append(name)
    for name in sorted(then.variables.keys() | now.variables.keys()):
        if then.variables.get(name) != now.variables.get(name) and not is_incidental(name):
            counts = opaque or name.startswith(("LD_", "DYLD_"))
            (found.data if counts else found.variables).append(describe_key(f"{VARIABLE}:{name}"))
    return found


def _changed_files(version: ModelVersion, then: Mapping[str, str], now: Mapping[str, str]) -> Iterator[str]:
    """In the study's folder, less those that are followed in another way."""
    for name in sorted(then.keys() | now.keys()):
        if then.get(name) == now.get(name) or OWN in (then.get(name), now.get(name)) or STRAY_FILES.fullmatch(name):
            continue
        followed = version.reads(name) or f"{STAMP}:{name}" in version.left
        # Python's imports are seen, but not those of a child.
        imported = name.endswith(".py") and not version.habits.get(OPAQUE)
        if not (followed or imported or version.written.get(name) is False):
            yield name


def _holding(version: ModelVersion, roots: list[str], folder: Path) -> list[str]:
    """Those of the folders in which one of the model's modules could be found."""
    modules = [key.partition(":")[2] for key in version.inputs if key.startswith(f"{MODULE}:")]
    names = [module + suffix for module in modules for suffix in ("", ".py")]
    return [root for root in roots if any((path_of(root, folder) / name).exists() for name in names)]
