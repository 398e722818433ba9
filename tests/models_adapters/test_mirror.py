import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from twinopt.models_adapters.hosting.mirror import Mirror


@pytest.mark.parametrize(("owner", "step"), [(shutil, "copy2"), (Path, "replace")])
def test_both_versions_are_kept_when_one_worker_brings_a_file_back_in_the_midst_of_another(
    tmp_path, monkeypatch, owner, step
):
    study = tmp_path / "above" / "study"
    study.mkdir(parents=True)
    lore = SimpleNamespace(locks=None, written={}, inventory=SimpleNamespace(folders=[], unopened=[], files=[]))
    mirrors = {name: Mirror(study, tmp_path / name, lore, []) for name in ("first", "second")}
    for name, mirror in mirrors.items():
        (mirror.folder / "last.txt").write_text(name)
    usual = getattr(owner, step)

    def overtaken(*arguments):
        monkeypatch.setattr(owner, step, usual)
        done = usual(*arguments)
        mirrors["second"].publish([])
        return done

    monkeypatch.setattr(owner, step, overtaken)
    mirrors["first"].publish([])
    for name, mirror in mirrors.items():
        mirror.keep_displaced(study / "workers" / name, [])
    assert sorted(file.read_text() for file in study.rglob("*.txt*")) == ["first", "second"]
