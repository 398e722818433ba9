"""The end of what a model has printed."""

import threading

LOG_BYTES = 32_768


class Log:
    def __init__(self) -> None:
        self._data = b""
        self._lock = threading.Lock()

    def add(self, data: bytes) -> None:
        with self._lock:
            self._data = (self._data + data[-LOG_BYTES:])[-LOG_BYTES:]

    def take(self) -> str:
        """What has come since it was last taken."""
        with self._lock:
            data, self._data = self._data, b""
        return data.decode(errors="replace")

    @property
    def last_line(self) -> str:
        return next(reversed(self._data.decode(errors="replace").strip().splitlines()), "")
