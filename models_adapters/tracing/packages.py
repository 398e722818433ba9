"""Which installed packages may read files by native code, where Python's hooks see nothing."""

import sys
from collections.abc import Iterator
from typing import Any

from twinopt.models_adapters.identity.paths import is_package

# These open a model's data through Python, or read none. What they load while they are imported is theirs too.
TRANSPARENT_PACKAGES = frozenset(
    {
        *("twinopt", "numpy", "scipy", "pandas", "numba", "llvmlite", "sklearn", "statsmodels", "sympy", "networkx"),
        *("simpy", "salabim", "ciw", "mesa", "greenlet", "matplotlib", "contourpy", "kiwisolver", "PIL", "tqdm"),
        *("pydantic", "pydantic_core", "yaml", "openpyxl", "dateutil", "markupsafe", "charset_normalizer"),
    }
)


def is_opaque(module: str) -> bool:
    """Whether this module, which is loaded, belongs to an installed package that is not known to be transparent."""
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
    return isinstance(file, str) and is_package(file) and module.partition(".")[0] not in TRANSPARENT_PACKAGES


def is_part_of_transparent_import() -> bool:
    """Whether the code that runs now does so because a transparent package is being imported."""
    return any(code == "<module>" and module.partition(".")[0] in TRANSPARENT_PACKAGES for code, module in _callers())


def calling_package() -> str | None:
    """The installed package that has caused the present event, if no code of the user's lies in between."""
    for _, module in _callers():
        top = module.partition(".")[0]
        if top not in sys.stdlib_module_names and not module.startswith(__package__):
            file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__")
            return top if top == "twinopt" or is_package(file or "") else None
    return None


def _callers() -> Iterator[tuple[str, str]]:
    """The names of the code and the module of each frame, from the innermost."""
    frame: Any = sys._getframe()
    while frame:
        yield frame.f_code.co_name, str(frame.f_globals.get("__name__"))
        frame = frame.f_back
