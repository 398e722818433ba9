"""What a child program may use. It cannot be watched, so whatever it leads to joins the fingerprint."""

import os
import re
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress

from twinopt.models_adapters.identity import paths
from twinopt.models_adapters.identity.dependencies import PROGRAM, STAMP
from twinopt.models_adapters.tracing.context import TraceContext, TracedFile

MOST_ARGUMENTS, MOST_NEIGHBOURS, MOST_SCRIPTS, MOST_WORDS, LARGEST_SCRIPT = 40, 100, 50, 500, 64 << 10
_SHELLS = (".sh", ".bash", ".bat", ".cmd", ".ps1")
_SCRIPTS = (*_SHELLS, ".py", ".r", ".jl", ".js", ".m", ".pl", ".rb")
_WORD = re.compile(r"[\w./\\:+-]+")


class ChildTracer:
    def __init__(self, context: TraceContext) -> None:
        self._context = context
        self._followed: set[str] = set()
        self._scripts = 0

    def start(self, words: list[str], folder: str, shell: bool) -> None:
        """A program is started in `folder`. With `shell`, its last word is a line of commands."""
        if words and not os.path.dirname(words[0]):
            self._program(words[0], folder)
        for word in dict.fromkeys(words[:MOST_ARGUMENTS]):
            self._file(os.path.join(folder, word), folder)
        if shell:
            self._words(_WORD.findall(words[-1])[:MOST_ARGUMENTS], folder, folder, commands=True)

    def _program(self, name: str, folder: str) -> None:
        if name not in self._followed and len(self._followed) < 20 * MOST_WORDS:
            self._followed.add(name)
            if found := shutil.which(name):
                self._context.trace(PROGRAM, name)
                self._script(found, folder)

    def _file(self, path: str, folder: str) -> None:
        file = self._context.locate(path) if os.path.isfile(path) else None
        if file is None or file.name in self._context.written or file.name in self._followed:
            return
        self._followed.add(file.name)
        if _is_uncovered(file):
            self._context.trace(STAMP, file.name)
        if self._script(file.path, folder) or os.access(file.path, os.X_OK):
            self._neighbours(os.path.dirname(file.path))

    def _neighbours(self, place: str) -> None:
        """A program's libraries and settings most often lie beside it."""
        names = [] if _is_installed(os.path.join(place, "")) else os.listdir(place)
        for path in (os.path.join(place, name) for name in names) if len(names) <= MOST_NEIGHBOURS else ():
            if os.path.isfile(path) and (file := self._context.locate(path)) and _is_uncovered(file):
                self._context.trace(STAMP, file.name)

    def _script(self, path: str, folder: str) -> bool:
        """Follow the names in a file, if it is a script."""
        text = ""
        with suppress(OSError), open(path, "rb") as file:
            text = "" if _is_installed(path) else file.read(LARGEST_SCRIPT).decode(errors="replace")
        if not text or not (text.startswith("#!") or path.lower().endswith(_SCRIPTS)):
            return False
        if (count := self._scripts) < MOST_SCRIPTS:
            self._scripts = count + 1
            commands = path.lower().endswith(_SHELLS) or bool(re.match(r"#!.*sh\b", text))
            words = list(dict.fromkeys(_WORD.findall(text)))[:MOST_WORDS]
            self._words(words, os.path.dirname(path), folder, commands)
        return True

    def _words(self, words: Iterable[str], home: str, folder: str, commands: bool) -> None:
        for word in words:
            if commands and not os.path.dirname(word):
                self._program(word, folder)
            # In "$HERE/../solver", the name that is left begins at the script's own folder, or is an absolute one.
            relative = word.partition("/")[2] if not word.startswith(".") else ""
            for path in {os.path.join(folder, word), os.path.join(home, word), os.path.join(home, relative)}:
                self._file(path, folder)
                if "../" in word and word.strip("./") and os.path.isdir(path):
                    self._neighbours(path)


def _is_installed(path: str) -> bool:
    return paths.is_system(path) or path.startswith((sys.prefix, sys.base_prefix))


def _is_uncovered(file: TracedFile) -> bool:
    """The fingerprint has the files of the study's folder anyway, but for those in hidden folders."""
    return os.path.isabs(file.name) or any(part.startswith(".") for part in file.name.split("/")[:-1])
