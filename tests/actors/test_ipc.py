import asyncio
import os
import socket
import stat
import tempfile
import threading
from pathlib import Path

import pytest

from twinopt import StoreError
from twinopt.actors.ipc import AsyncChannel, DisconnectedError, Listener

pytestmark = pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="lines are Unix sockets")


def echo(*arguments):
    if arguments == ("fail",):
        raise StoreError("the disk is full")
    return arguments


def test_the_cache_gets_results_and_errors_of_any_size_and_its_hanging_up_ends_the_service():
    listener, large = Listener(), os.urandom(5_000_000)
    server = threading.Thread(target=lambda: listener.accept().serve(echo), daemon=True)
    server.start()

    async def cache():
        channel = await AsyncChannel.connect(listener.path)
        with pytest.raises(StoreError, match="the disk is full"):
            await channel.call("fail")
        assert await channel.call(1, large) == (1, large)
        channel.close()

    asyncio.run(cache())
    server.join(30)
    assert not server.is_alive()


def test_an_optimiser_gets_results_and_errors_and_learns_that_the_cache_has_gone():
    listener, large = Listener(), os.urandom(5_000_000)

    async def cache():
        async def answer(*arguments):
            if arguments == ("die",):
                channel.close()
            return echo(*arguments)

        channel = await AsyncChannel.connect(listener.path)
        await channel.serve(answer)

    threading.Thread(target=asyncio.run, args=(cache(),), daemon=True).start()
    channel = listener.accept()
    with pytest.raises(StoreError, match="the disk is full"):
        channel.call("fail")
    assert channel.call(1, large) == (1, large)
    with pytest.raises(DisconnectedError):
        channel.call("die")


def test_a_listener_is_private_and_is_gone_after_its_one_caller():
    listener = Listener()
    folder = Path(listener.path).parent
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    with socket.socket(socket.AF_UNIX) as caller:
        caller.connect(listener.path)
        listener.accept()
    assert not folder.exists()
    assert asyncio.run(AsyncChannel.connect(listener.path)) is None


def test_there_is_no_listener_without_unix_sockets_or_with_too_long_a_path(tmp_path, monkeypatch):
    (deep := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    listener = Listener()
    listener.close()
    assert (listener.path, list(deep.iterdir())) == (None, [])
    monkeypatch.undo()
    monkeypatch.delattr(socket, "AF_UNIX")
    assert Listener().path is None
