"""Parsing Python's syntax, safely in any thread."""

import ast
import threading
import warnings
from typing import Any

# In some releases of Python 3.11, two threads that build a tree at once can get a SystemError.
_ONE_AT_A_TIME = threading.Lock()


def parse(source: str | bytes, mode: str = "exec") -> Any:
    """The tree, without the warnings that are for whoever runs the code."""
    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        return ast.parse(source, mode=mode)
