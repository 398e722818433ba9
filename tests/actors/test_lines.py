import asyncio
import os
import socket
import stat
import tempfile
import threading
from pathlib import Path

import pytest

from twinopt import StoreError
from twinopt.actors.lines import AsyncChannel, DisconnectedError, Listener

pytestmark = pytest.mark.skipif(not hasattr(socket, "AF_UNIX"), reason="lines are Unix sockets")


def echo(*arguments):
    if arguments == ("fail",):
        raise StoreError("the disk is full")
    return arguments


def test_the_cache_gets_results_and_errors_of_any_size_and_its_hanging_up_ends_the_service():
    outlet, large = Listener(), os.urandom(5_000_000)
    server = threading.Thread(target=lambda: outlet.accept().serve(echo), daemon=True)
    server.start()

    async def cache():
        line = await AsyncChannel.connect(outlet.path)
        with pytest.raises(StoreError, match="the disk is full"):
            await line.call("fail")
        assert await line.call(1, large) == (1, large)
        line.close()

    asyncio.run(cache())
    server.join(30)
    assert not server.is_alive()


def test_an_optimiser_gets_results_and_errors_and_learns_that_the_cache_has_gone():
    outlet, large = Listener(), os.urandom(5_000_000)

    async def cache():
        async def answer(*arguments):
            if arguments == ("die",):
                line.close()
            return echo(*arguments)

        line = await AsyncChannel.connect(outlet.path)
        await line.serve(answer)

    threading.Thread(target=asyncio.run, args=(cache(),), daemon=True).start()
    line = outlet.accept()
    with pytest.raises(StoreError, match="the disk is full"):
        line.call("fail")
    assert line.call(1, large) == (1, large)
    with pytest.raises(DisconnectedError):
        line.call("die")


def test_an_outlet_is_private_and_is_gone_after_its_one_caller():
    outlet = Listener()
    folder = Path(outlet.path).parent
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    with socket.socket(socket.AF_UNIX) as caller:
        caller.connect(outlet.path)
        outlet.accept()
    assert not folder.exists()
    assert asyncio.run(AsyncChannel.connect(outlet.path)) is None


def test_there_is_no_outlet_without_unix_sockets_or_with_too_long_a_path(tmp_path, monkeypatch):
    (deep := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(deep))
    outlet = Listener()
    outlet.close()
    assert (outlet.path, list(deep.iterdir())) == (None, [])
    monkeypatch.undo()
    monkeypatch.delattr(socket, "AF_UNIX")
    assert Listener().path is None
