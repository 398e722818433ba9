import os
import subprocess
import sys
import venv

import pytest

from twinopt.models_adapters.command.files import locate
from twinopt.models_adapters.command.placeholders import fill_argument

pytestmark = pytest.mark.skipif(os.name == "nt" or sys.prefix == sys.base_prefix, reason="needs a POSIX environment")


def chosen(folder, script, *command):
    (folder / "sim.py").write_text(script)
    return locate(command or ["python", "sim.py"], folder).start[0]


def test_a_bare_python_is_twinopts_own_unless_another_was_activated(tmp_path, monkeypatch):
    (system := tmp_path / "system").mkdir()
    (system / "python").symlink_to(os.path.realpath(sys.executable))
    monkeypatch.setenv("PATH", str(system))
    assert chosen(tmp_path, "import json") == sys.executable

    venv.create(tmp_path / "other", symlinks=True)
    other = str(tmp_path / "other" / "bin" / "python")
    packages = subprocess.check_output([other, "-c", "import site; print(site.getsitepackages()[0])"], text=True)
    with open(os.path.join(packages.strip(), "inhouse.py"), "w"):
        monkeypatch.setenv("PATH", os.path.dirname(other))
    assert chosen(tmp_path, "import json") == other
    assert chosen(tmp_path, "import inhouse\ntry:\n    import lmdb\nexcept ImportError:\n    pass") == other
    assert chosen(tmp_path, "from lmdb import open") == chosen(tmp_path, "", "python", "-m", "lmdb") == sys.executable


def test_a_python_that_does_not_run_is_passed_over(tmp_path, monkeypatch):
    (stub := tmp_path / "python").write_text("#!/bin/sh\necho Install it from the Store\nexit 49\n")
    stub.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert chosen(tmp_path, "") == sys.executable


def test_the_worker_and_port_are_placeholders_unless_the_study_has_the_name(monkeypatch):
    monkeypatch.setenv("TWINOPT_WORKER", "4")
    monkeypatch.setenv("TWINOPT_PORT", "40123")
    assert fill_argument("{worker:02d}:{port} ${port}", {}) == ["04:40123 ${port}"]
    assert fill_argument("{port}", {"port": "Kiel"}) == ["Kiel"]
