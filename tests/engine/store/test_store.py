import multiprocessing
import random
import sys

import lmdb
import msgpack
import numpy as np
import pytest

from twinopt import StoreError
from twinopt.engine.records import Failure
from twinopt.engine.space.keys import suffix
from twinopt.engine.space.space import Space
from twinopt.engine.store import lmdb_file
from twinopt.engine.store.model_runs import ModelRuns, RetryPolicy
from twinopt.engine.store.store import Additions, Store

WIDE = Space.read({"x": {"low": 0, "high": 2**32 - 1, "count": 2}})


def keys_of(space, points):
    return [point + suffix(0) for point in space.layout.pack(np.asarray(points))]


def fill(folder, count, seed=0, space=WIDE):
    keys = keys_of(space, space.sample(count, np.random.default_rng(seed)))
    records = {key: {"throughput": number + 0.5} for number, key in enumerate(keys)}
    with Store(folder) as store:
        table = store.table("model", "label", space.layout)
        for begin in range(0, count, 5000):
            store.add([Additions(table, {key: records[key] for key in keys[begin : begin + 5000]})])
    return records


def everything(folder, space=WIDE):
    with Store(folder) as store:
        return ModelRuns(store, "model", space.layout).everything(RetryPolicy())


def test_the_map_grows_and_a_run_takes_at_most_64_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(lmdb_file, "FIRST_MAP_SIZE", 2**16)
    assert fill(tmp_path, 50_000) == everything(tmp_path)
    with Store(tmp_path) as store:
        pages = store.file.read(lambda transaction: transaction.stat(store.file.runs))
    assert (pages["leaf_pages"] + pages["branch_pages"]) * pages["psize"] <= 64 * 50_000


def test_keys_beyond_lmdbs_limit_are_stored_whole(tmp_path):
    space = Space.read({"x": {"low": 0.0, "high": 1.0, "count": 2000}})
    records = fill(tmp_path, 5, space=space)
    assert everything(tmp_path, space) == records
    with Store(tmp_path) as store:
        assert store.get(store.tables()[0], list(records)) == records


def test_outputs_are_kept_and_a_failure_gives_way(tmp_path):
    first, second = keys_of(WIDE, [[1, 1], [2, 2]])
    with Store(tmp_path) as store:
        table = store.table("model", "label", WIDE.layout)
        store.add([Additions(table, {first: {"a": 1.0}, second: Failure("broke")})])
        store.add([Additions(table, {first: {"a": 9.0}, second: {"b": 2.0, "a": 3.0}})])
        assert store.get(table, [first, second]) == {first: {"a": 1.0}, second: {"b": 2.0, "a": 3.0}}
        assert (store.tables()[0].runs, store.tables()[0].failed) == (2, 0)


@pytest.mark.parametrize(
    "changed",
    [
        {"b": ["x", "y", 1, True], "a": (0.5, 3.0, 0.5)},
        {"a": (-2.0, 9.0, 0.25), "b": ["z", True, "y"]},
        {"a": (1, 2), "b": [1, "x"]},
        {"a": (0.0, 50.0), "b": (0, 3)},
        {"a": [1.5, 7], "b": ["y"]},
    ],
)
def test_every_run_that_lies_on_a_changed_grid_is_found(tmp_path, changed):
    old, new = Space.read({"a": (0.5, 3.0, 0.5), "b": ["x", "y", 1, True]}), Space.read(changed)
    records = {key: {"n": float(n)} for n, key in enumerate(keys_of(old, old.listed))}
    expected = {}
    for values, record in zip(old.decode(old.listed), records.values(), strict=True):
        try:
            expected[keys_of(new, [new.encode(values)])[0]] = record
        except ValueError:
            continue
    with Store(tmp_path) as store:
        store.add([Additions(store.table("model", "label", old.layout), records)])
        model_runs = ModelRuns(store, "model", new.layout)
        asked = [*expected, *keys_of(new, new.sample(50, np.random.default_rng(0)))]
        assert model_runs.get(asked, RetryPolicy()) == model_runs.everything(RetryPolicy()) == expected != {}
        assert ModelRuns(store, "another model", new.layout).get(asked, RetryPolicy()) == {}


def test_a_failure_is_tried_again_by_a_more_patient_study():
    timed_out = Failure("timeout", attempts=2, timeout=10, time=100)
    assert RetryPolicy(2, 10).accepts(timed_out)
    assert not any(
        p.accepts(timed_out) for p in (RetryPolicy(3, 10), RetryPolicy(2, 11), RetryPolicy(2), RetryPolicy(2, 10, 101))
    )


def damage_cut(data):
    return data[: len(data) // 2]


def damage_middle(data):
    return data[:8192] + random.Random(0).randbytes(len(data) - 8192)


def damage_page(data):
    begin = len(data) // 8192 * 4096
    return data[:begin] + bytes(4096) + data[begin + 4096 :]


@pytest.mark.parametrize("damage", [damage_cut, damage_middle, damage_page, lambda data: b"not a lmdb_file" * 1000])
def test_a_damaged_store_is_named_and_left_untouched(tmp_path, damage):
    fill(tmp_path, 3000)
    file = tmp_path / "data.mdb"
    file.write_bytes(broken := damage(file.read_bytes()))
    with pytest.raises(StoreError, match="is damaged"):
        Store(tmp_path)
    assert file.read_bytes() == broken


def test_a_newer_store_is_named_and_left_untouched(tmp_path):
    fill(tmp_path, 10)
    with lmdb.open(str(tmp_path), max_dbs=8) as env, env.begin(db=env.open_db(b"meta"), write=True) as transaction:
        transaction.put(b"format", msgpack.packb(2))
    before = (tmp_path / "data.mdb").read_bytes()
    with pytest.raises(StoreError, match="format 2, which is newer"):
        Store(tmp_path)
    assert (tmp_path / "data.mdb").read_bytes() == before


def test_a_full_disk_is_named(tmp_path):
    def no_room(transaction):
        raise lmdb.DiskError("mdb_txn_commit: No space left on device")

    with Store(tmp_path) as store, pytest.raises(StoreError, match="the disk is full"):
        store.file.write(no_room)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_processes_that_write_at_once_lose_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(lmdb_file, "FIRST_MAP_SIZE", 2**16)
    context = multiprocessing.get_context("fork")
    writers = [context.Process(target=fill, args=(tmp_path / "one", 20_000, seed)) for seed in (1, 2)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert [writer.exitcode for writer in writers] == [0, 0]
    assert everything(tmp_path / "one") == fill(tmp_path / "other", 20_000, 1) | fill(tmp_path / "other", 20_000, 2)
