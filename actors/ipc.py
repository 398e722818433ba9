"""Direct sockets between the cache and the actors on its node. A call through Ray takes milliseconds.

A channel is a Unix socket in a private folder, which is removed once the one caller is through. Where there can be
none, on another node or on Windows, the actors call each other through Ray.
"""

import asyncio
import pickle
import socket
import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

HEADER_BYTES = 8
ACCEPT_SECONDS = 60

# What a call returned, or else what it raised.
Reply: TypeAlias = tuple[Any, Exception | None]


class DisconnectedError(Exception):
    """The actor at the other end has gone."""


class Listener:
    """Where one caller can connect. `path` is None if this system cannot offer that."""

    def __init__(self) -> None:
        self.path: str | None = None
        self._stack = ExitStack()
        self._socket: socket.socket
        if sys.platform == "win32":
            return
        # A socket's path may be only about 100 characters long.
        with suppress(AttributeError, OSError):
            self._socket = self._stack.enter_context(socket.socket(socket.AF_UNIX))
            path = str(Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="twinopt-")), "line"))
            self._socket.bind(path)
            self._socket.listen()
            self._socket.settimeout(ACCEPT_SECONDS)
            self.path = path

    def accept(self) -> "Channel":
        with self._stack, _on_disconnect():
            return Channel(self._socket.accept()[0])

    def close(self) -> None:
        self._stack.close()


class Channel:
    """The end that an optimiser or a simulator holds."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(None)
        self._connection, self._reader = connection, connection.makefile("rb")

    def call(self, *arguments: object) -> Any:
        self._send(arguments)
        return _result(self._receive())

    def serve(self, action: Callable[..., object]) -> None:
        """Answer each call with `action`, until the caller hangs up."""
        with self._connection, self._reader, suppress(DisconnectedError):
            while True:
                arguments = self._receive()
                try:
                    reply: Reply = action(*arguments), None
                except Exception as error:
                    reply = None, error
                self._send(reply)

    def _send(self, message: object) -> None:
        with _on_disconnect():
            self._connection.sendall(_framed(message))

    def _receive(self) -> Any:
        return pickle.loads(self._read(int.from_bytes(self._read(HEADER_BYTES))))

    def _read(self, size: int) -> bytes:
        with _on_disconnect():
            if len(data := self._reader.read(size)) < size:
                raise EOFError
        return data


class AsyncChannel:
    """The end that the cache holds."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    @classmethod
    async def connect(cls, path: str | None) -> "AsyncChannel | None":
        """The channel to a listener, if that can be reached from here."""
        if sys.platform != "win32" and path:
            with suppress(OSError):
                return cls(*await asyncio.open_unix_connection(path))
        return None

    async def call(self, *arguments: object) -> Any:
        self._writer.write(_framed(arguments))
        return _result(await self._receive())

    async def serve(self, action: Callable[..., Awaitable[object]]) -> None:
        """Answer each call with `action`, until the caller hangs up."""
        with suppress(DisconnectedError):
            while True:
                arguments = await self._receive()
                try:
                    reply: Reply = await action(*arguments), None
                except Exception as error:
                    reply = None, error
                self._writer.write(_framed(reply))
        self.close()

    def close(self) -> None:
        self._writer.close()

    async def _receive(self) -> Any:
        with _on_disconnect():
            size = int.from_bytes(await self._reader.readexactly(HEADER_BYTES))
            data = await self._reader.readexactly(size)
        return pickle.loads(data)


def _framed(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(HEADER_BYTES) + data


def _result(reply: Reply) -> Any:
    value, error = reply
    if error:
        raise error
    return value


@contextmanager
def _on_disconnect() -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError) as error:
        raise DisconnectedError from error
