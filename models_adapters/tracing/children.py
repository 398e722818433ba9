"""A child program cannot be watched. The program and the files in its arguments join the fingerprint."""

import os
import re
import shutil

from twinopt.models_adapters.identity.dependencies import PROGRAM, STAMP
from twinopt.models_adapters.tracing.context import TraceContext

MOST_ARGUMENTS = 40
_WORD = re.compile(r"[\w./\\:+-]+")


def trace_command(context: TraceContext, words: list[str], folder: str, shell: bool) -> None:
    """A program is started in `folder`. With `shell`, its last word is a line of commands."""
    line = _WORD.findall(words[-1])[:MOST_ARGUMENTS] if shell and words else []
    for name in {*words[:1], *line[:1]}:
        if not os.path.dirname(name) and shutil.which(name):
            context.trace(PROGRAM, name)
    for path in (os.path.join(folder, word) for word in {*words[:MOST_ARGUMENTS], *line}):
        file = context.locate(path) if os.path.isfile(path) else None
        # The fingerprint has the files of the study's folder anyway, but for those in hidden folders.
        if file and file.name not in context.written and re.search(r"(^|/)\.[^/]*/|^(\w:)?/", file.name):
            context.trace(STAMP, file.name)
