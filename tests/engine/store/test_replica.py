import shutil
from pathlib import PurePosixPath, PureWindowsPath
from types import SimpleNamespace

import lmdb
import pytest

import twinopt
from twinopt.engine.space.keys import suffix
from twinopt.engine.space.space import Space
from twinopt.engine.store import lmdb_file, replica
from twinopt.engine.store.store import Additions, Store

pytestmark = pytest.mark.filterwarnings("ignore:.*copies it back")
LAYOUT = Space.read({"x": (0, 255)}).layout
MOUNTS = [("/", "ext4", "rw"), ("/home", "nfs4", "rw"), ("/home/fast", "xfs", "rw"), ("Z:\\", "NTFS", "rw,remote")]


@pytest.mark.parametrize(
    ("folder", "hazard"),
    [
        (PurePosixPath("/home/ann/.twinopt"), "nfs4"),
        (PurePosixPath("/home/fast/.twinopt"), None),
        (PurePosixPath("/homework/dropbox-study/.twinopt"), None),
        (PurePosixPath("/Users/ann/Library/CloudStorage/Box-Box/.twinopt"), "synced"),
        (PurePosixPath("/data/Dropbox (Plant)/line/.twinopt"), "synced"),
        (PureWindowsPath(r"\\server\projects\line\.twinopt"), "share"),
        (PureWindowsPath(r"Z:\line\.twinopt"), "network"),
        (PureWindowsPath(r"C:\Users\ann\OneDrive - Works\line\.twinopt"), "synced"),
        (PureWindowsPath(r"D:\Cloud\line\.twinopt"), "synced"),
        (PureWindowsPath(r"\\?\C:\line\.twinopt"), None),
    ],
    ids=str,
)
def test_a_network_or_synced_folder_is_noticed(folder, hazard, monkeypatch):
    mounts = [SimpleNamespace(mountpoint=point, fstype=kind, opts=options) for point, kind, options in MOUNTS]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: mounts)
    monkeypatch.setenv("OneDriveCommercial", r"D:\Cloud")
    found = replica.unsafe_location.__wrapped__(folder)
    assert hazard in found if hazard else found is None


@pytest.fixture
def on(tmp_path, monkeypatch):
    """Move to the machine of this name. All of them see the folder Dropbox, in which LMDB must open nothing."""
    real_open = lmdb.open

    def open_locally(path, *arguments, **options):
        assert "Dropbox" not in path
        return real_open(path, *arguments, **options)

    def move(machine):
        monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / machine)
        return tmp_path / "Dropbox" / "cache"

    (tmp_path / "Dropbox").mkdir()
    monkeypatch.setattr(lmdb, "open", open_locally)
    monkeypatch.setattr(lmdb_file, "damage_in", lambda *_: None)
    monkeypatch.setattr(replica, "QUIET_SECONDS", 0)
    monkeypatch.setattr("atexit.register", lambda *_: None)
    return move


def add(store, *points):
    table = store.table("model", "label", LAYOUT)
    if points:
        store.add([Additions(table, {bytes([point]) + suffix(0): {"cost": 1.0} for point in points})])
    return {key[0] for chunk in store.scan(table) for key in chunk}


def visit(folder, *points):
    with Store(folder) as store:
        return add(store, *points)


def test_machines_that_take_turns_share_their_runs_until_the_cache_is_deleted(on):
    assert [visit(on("a"), 1), visit(on("b"), 2), visit(on("a"), 3), visit(on("b"))][-2:] == [{1, 2, 3}] * 2
    shutil.rmtree(on("a"))
    assert visit(on("a")) == set()


def test_of_two_machines_at_once_neither_loses_a_run(on):
    visit(on("a"), 1)
    with pytest.warns(UserWarning, match="changed from elsewhere"), Store(on("a")) as store:  # noqa: PT031
        add(store, 2)
        visit(on("b"), 3)
    with pytest.warns(UserWarning, match="changed from elsewhere"):
        assert visit(on("a")) == {1, 2}
    assert visit(on("c")) == {1, 3}


def test_a_file_that_a_slow_sync_puts_back_or_cuts_short_costs_no_run(on):
    data = on("a") / "data.mdb"
    visit(on("a"), 1)
    earlier = data.read_bytes()
    visit(on("a"), 2)
    for content in (earlier, earlier[:9000]):
        data.write_bytes(content)
        assert visit(on("a")) == {1, 2}
    with pytest.raises(twinopt.StoreError, match=r"Dropbox.cache: the cache is damaged"):
        visit(on("b"))
    assert data.read_bytes() == earlier[:9000]


def test_runs_that_were_stored_there_before_are_found_and_the_user_is_told(on, bench, tmp_path):
    twinopt.run(bench.study(), workers=0, cache=tmp_path / "cache")
    shutil.move(tmp_path / "cache", on("a"))
    with pytest.warns(UserWarning, match=r"is in a synced folder \(Dropbox\), so twinopt works in"):
        assert twinopt.run(bench.study(), workers=0, cache=on("a")).simulated == 0


def test_a_killed_job_has_sent_back_its_runs_at_the_cost_of_only_what_was_new(on, tmp_path):
    folder = on("first")
    visit(folder, *range(200))
    killed, before = Store(folder), (folder / "data.mdb").read_bytes()
    for point in (200, 201):
        add(killed, point)
        killed.add(notes={b"journal": [point]})
        killed.copy_back()
    add(killed, 202)
    killed.file.release()
    assert (folder / "data.mdb").read_bytes() == before
    assert [file.stat().st_size < 500 for file in folder.glob("changes-*")] == [True, True]

    shutil.copytree(folder, tmp_path / "copied home")
    assert visit(tmp_path / "copied home") == set(range(202))
    with Store(on("second")) as store:
        assert (add(store, 203), store.notes(b"journal")) == ({*range(202), 203}, {b"journal": [201]})
        assert store.tables()[0].runs == 203
    assert not list(folder.glob("changes-*"))
    assert visit(on("third")) == {*range(202), 203}
