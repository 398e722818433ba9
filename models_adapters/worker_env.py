"""A worker's number and its free port, which the hosting puts in the environment of the model."""

import os

WORKER_VARIABLES = {"worker": "TWINOPT_WORKER", "port": "TWINOPT_PORT"}


def worker_value(name: str) -> int:
    """The value of `worker` or `port`. It is 0 where no model is hosted, as when a study is checked."""
    return int(os.environ.get(WORKER_VARIABLES[name]) or 0)
