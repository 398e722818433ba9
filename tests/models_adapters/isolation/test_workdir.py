import itertools
import shutil
from pathlib import Path

import pytest

from twinopt.models_adapters.isolation.workdir import Workdir
from twinopt.models_adapters.simulation import ModelTraits


@pytest.fixture
def workers(tmp_path):
    """Makes working folders, in each of which a model has written its worker's number to last.txt."""
    (tmp_path / "above/study").mkdir(parents=True)
    (tmp_path / "above/cache").mkdir()

    def make(count):
        traits = ModelTraits(locks=tmp_path / "above/cache")
        workdirs = [Workdir(tmp_path / "above/study", tmp_path / str(n), traits, [], n) for n in range(count)]
        for number, workdir in enumerate(workdirs):
            (workdir.folder / "last.txt").write_text(str(number))
        return workdirs

    return make


def versions(tmp_path):
    return {file.parent.name: file.read_text() for file in (tmp_path / "above").rglob("*last.txt*")}


@pytest.mark.parametrize(("owner", "step"), [(shutil, "copy2"), (Path, "replace")])
def test_both_versions_are_kept_when_one_worker_brings_a_file_back_in_the_midst_of_another(
    tmp_path, workers, monkeypatch, owner, step
):
    first, second = workers(2)
    usual = getattr(owner, step)

    def overtaken(*arguments):
        monkeypatch.setattr(owner, step, usual)
        done = usual(*arguments)
        second.publish([])
        return done

    monkeypatch.setattr(owner, step, overtaken)
    first.publish([])
    first.close([])
    second.close([])
    assert sorted(versions(tmp_path).values()) == ["0", "1"]


@pytest.mark.parametrize("order", sorted(set(itertools.permutations([0, 1, 1, 2]))), ids=str)
def test_every_version_is_kept_in_whichever_order_workers_bring_a_file_back_and_close(tmp_path, workers, order):
    workdirs = workers(3)
    for place, number in enumerate(order):
        (workdirs[number].publish if number in order[place + 1 :] else workdirs[number].close)([])
    last = str(max(order, key=order.index))
    assert versions(tmp_path) == {"study": last} | {number: number for number in "012" if number != last}


def test_what_an_earlier_study_left_is_simply_replaced(tmp_path, workers):
    workers(2)[1].close([])
    for number in "01":
        shutil.rmtree(tmp_path / number)
    workers(1)[0].close([])
    assert versions(tmp_path) == {"study": "0"}
