"""Environment variables: which of them say nothing about a model, and which belong to one machine."""

import os
import re
from collections.abc import Mapping

from twinopt.models_adapters.identity.hashes import ABSENT, short_hash

# These differ between terminals, logins and batch jobs, or are set by a library that a search imports.
_INCIDENTAL = re.compile(
    r"_+|__.*|(OLD)?PWD|SHLVL|SHELL|PS\d|PROMPT.*|COLUMNS|LINES|STY|TTY|.*_TTY|WINDOW.*|.*DISPLAY|XAUTHORITY|MAIL|"
    r"(COLOR)?TERM|TERM(CAP|INFO|INAL|INATOR|_PROGRAM|_SESSION).*|.*_TERMINAL.*|.*COLORS?|COLORFGBG|LESS.*|PAGER|EDITOR|"
    r"VISUAL|HIST.*|.*SESSION(|NAME|_.*)|.*_(PID|SOCK|SOCKET|STARTUP_ID|WINDOW_ID)|INVOCATION_ID|JOURNAL_STREAM|"
    r"(SSH|TMUX|XDG|DBUS|GNOME|KONSOLE|KITTY|ITERM|ALACRITTY|WEZTERM|GHOSTTY|ZELLIJ|VTE|WT|WSL|XPC|VSCODE|PYCHARM|JPY|"
    r"SLURM|SLURMD|SRUN|PBS|LSB|SGE|KUBERNETES|GITHUB|RUNNER|SUDO|GIT|PYTEST|TWINOPT|RAY|CONDA)(_.*)?|"
    r"PATH|MANPATH|HOME|HOMEPATH|HOMEDRIVE|USER|USERNAME|USERPROFILE|LOGNAME|HOST|HOSTNAME|COMPUTERNAME|CLIENTNAME|"
    r"TMP|TEMP|TMPDIR|VIRTUAL_ENV.*|PYTHON(UNBUFFERED|DONTWRITEBYTECODE|WARNINGS)|"
    r"KMP_(DUPLICATE_LIB_OK|INIT_AT_FORK)|TORCHINDUCTOR_CACHE_DIR"
)
# These may bear on results, but each node of a cluster must keep its own.
_OF_THE_MACHINE = re.compile(r"(LD|DYLD|CUDA|HIP|ROCR|LC)_.*|PYTHON.*|.*PATH|.*_HOME|.*_THREADS|LANG|.*_PROXY")


def is_incidental(name: str) -> bool:
    return bool(_INCIDENTAL.fullmatch(name.upper()))


def portable_variables(environment: Mapping[str, str]) -> dict[str, str]:
    """The variables that a model gets on any node."""
    return {
        name: value
        for name, value in environment.items()
        if not is_incidental(name) and not _OF_THE_MACHINE.fullmatch(name.upper())
    }


def hash_of(name: str, environment: Mapping[str, str]) -> str:
    """A value may be a secret, so only this is ever stored."""
    return short_hash(os.fsencode(f"{name}={environment[name]}"))[:12] if name in environment else ABSENT
