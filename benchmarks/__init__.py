"""twinopt's benchmarks: `python -m benchmarks --help`."""


class UsageError(Exception):
    """The command cannot be carried out as given. Its message says why, and what to do."""
