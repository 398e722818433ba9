"""A worker's number and its free port, which the hosting puts in the environment of the model."""

import os

SEAT = {"worker": "TWINOPT_WORKER", "port": "TWINOPT_PORT"}


def seat(name: str) -> int:
    """The value of `worker` or `port`. It is 0 where no model is hosted, as when a study is checked."""
    return int(os.environ.get(SEAT[name]) or 0)
