"""What Windows, macOS, containers and a second user do to the store, imposed on this system."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import lmdb
import pytest

from twinopt.engine.store import lmdb_file, lock_choice, locks
from twinopt.engine.store.lmdb_file import LmdbFile
from twinopt.engine.store.locks import Locks, WindowsLocks


class Kernel:
    """LockFileEx as documented. Locks belong to a handle, and an exclusive one can overlap no other, even its own."""

    def __init__(self):
        self.held = []

    def LockFileEx(self, handle, flags, reserved, low, high, place):
        assert flags & 1, "it would block the handle's other users"
        exclusive, offset = bool(flags & 2), place.contents.offset
        if any(at == offset and (exclusive or (sole and by != handle.value)) for by, at, sole in self.held):
            return 0
        self.held.append((handle.value, offset, exclusive))
        return 1

    def UnlockFileEx(self, handle, reserved, low, high, place):
        self.held.remove(next(lock for lock in self.held if lock[:2] == (handle.value, place.contents.offset)))
        return 1


@pytest.fixture
def windows(monkeypatch):
    kernel = Kernel()
    monkeypatch.setattr(locks, "byte_locks", lambda file: WindowsLocks(kernel, file))


def test_on_windows_locks_tell_who_is_alone_and_who_has_a_key(windows, tmp_path):
    first, second = Locks(tmp_path / "lock"), Locks(tmp_path / "lock")
    for one in (first, second, first):
        with one.alone() as alone:
            assert not alone
    assert [first.claim(b"run"), first.claim(b"run"), second.claim(b"run")] == [True, True, False]
    first.drop(b"run")
    assert second.claim(b"run")

    def write():
        with second.holding(b"file"):
            order.append("writer")

    order, writer = [], threading.Thread(target=write)
    with first.holding(b"file", shared=True):
        with second.holding(b"file", shared=True):
            order.append("readers")
        writer.start()
        writer.join(0.05)
        order.append("reader")
    writer.join()
    assert order == ["readers", "reader", "writer"]
    second.close()
    with first.alone() as alone:
        assert alone
    first.close()


def test_on_windows_only_the_first_to_open_a_store_reads_it_through(windows, tmp_path, monkeypatch):
    scans = []
    monkeypatch.setattr(lmdb_file, "damage_in", lambda *_: scans.append(1))
    LmdbFile.acquire(tmp_path).release()
    (tmp_path / lmdb_file.CLEAN_CLOSE_MARK).unlink()
    driver = Locks(tmp_path / "claims.lock")
    LmdbFile.acquire(tmp_path).release()
    assert not scans
    driver.close()
    LmdbFile.acquire(tmp_path).release()
    assert len(scans) == 1


def test_a_compaction_whose_replace_is_refused_says_so_and_leaves_the_store_open(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "The file is being used by another process")

    file = LmdbFile.acquire(tmp_path)
    file.write(lambda transaction: transaction.put(b"key", b"\x01", db=file.notes))
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse)
        assert not file.compact()
    assert file.compact()
    assert file.read(lambda transaction: transaction.get(b"key", db=file.notes)) == b"\x01"
    file.release()


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_on_macos_writers_take_turns_and_a_killed_one_blocks_nobody(tmp_path, monkeypatch):
    context, real_open = multiprocessing.get_context("fork"), lmdb.open
    semaphore, locking = context.Semaphore(), []

    class WithSemaphore:
        """LMDB's own lock there, which its holder's death does not free."""

        def __init__(self, *arguments, lock=True, **options):
            self.env, self.lock = real_open(*arguments, lock=lock, **options), lock
            locking.append(lock)

        def __getattr__(self, name):
            return getattr(self.env, name)

        def begin(self, write):
            assert not (write and self.lock) or semaphore.acquire(timeout=2), "it would wait for ever"
            return self.env.begin(write=write)

    def count(times, then=lambda transaction: None):
        file = LmdbFile.acquire(tmp_path)

        def add_one(transaction):
            number = int(transaction.get(b"count", b"0", db=file.notes)) + 1
            transaction.put(b"count", b"%d" % number, db=file.notes)
            then(transaction)
            return number

        for _ in range(times):
            number = file.write(add_one)
            if locking[-1]:
                semaphore.release()
        file.release()
        return number

    monkeypatch.setattr(lmdb, "open", WithSemaphore)
    monkeypatch.setattr(lock_choice, "PREFERS_FILE_LOCKS", True)
    monkeypatch.setattr(lmdb_file, "damage_in", lambda *_: None)
    orders = [(50,), (1, lambda _: os.kill(os.getpid(), signal.SIGKILL)), (50,)]
    writers = [context.Process(target=count, args=order) for order in orders]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert [writer.exitcode for writer in writers] == [0, -9, 0]
    assert count(1) == 101


COUNTING = """
import pathlib, sys
from twinopt.engine.store.lmdb_file import LmdbFile
file = LmdbFile.acquire(pathlib.Path(sys.argv[1]))
count = lambda transaction: int(transaction.get(b"count", b"0", db=file.notes))
print(file.read(count), flush=True)
sys.stdin.read()
for _ in range(50):
    file.write(lambda transaction: transaction.put(b"count", b"%d" % (count(transaction) + 1), db=file.notes))
file.release()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it needs namespaces")
@pytest.mark.parametrize("in_container", [(True, True, False), (False, True)], ids=["containers first", "host first"])
def test_containers_with_the_same_process_ids_share_a_store(tmp_path, in_container):
    container = ["unshare", "--user", "--map-root-user", "--pid", "--fork"]
    if subprocess.run(" ".join([*container, "true"]), shell=True, capture_output=True).returncode:
        pytest.skip("this system gives no namespaces")
    writers = []
    for inside in in_container:
        command = [*container * inside, sys.executable, "-P", "-c", COUNTING, tmp_path]
        writers.append(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert writers[-1].stdout.readline() == b"0\n"
    for writer in writers:
        writer.stdin.close()
    assert not any(writer.wait() for writer in writers)
    file = LmdbFile.acquire(tmp_path)
    assert int(file.read(lambda transaction: transaction.get(b"count", db=file.notes))) == 50 * len(writers)
    file.release()


@pytest.mark.skipif(sys.platform == "win32", reason="LMDB always locks there")
def test_file_locks_keep_out_a_program_that_would_rely_on_lmdbs_until_the_store_is_closed(tmp_path, monkeypatch):
    def opens():
        command = [sys.executable, "-c", "import lmdb, sys; lmdb.open(sys.argv[1], lib_version=0)", tmp_path]
        return not subprocess.run(command, capture_output=True).returncode

    monkeypatch.setattr(lock_choice, "PREFERS_FILE_LOCKS", True)
    file = LmdbFile.acquire(tmp_path)
    assert not opens()
    file.release()
    assert opens()


@pytest.mark.skipif(sys.platform == "win32", reason="it has no umask")
def test_the_files_of_a_store_are_as_open_to_the_group_as_the_umask_says(tmp_path):
    usual = os.umask(0o002)
    try:
        file = LmdbFile.acquire(tmp_path)
        assert file.compact()
        file.release()
    finally:
        os.umask(usual)
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o664}
