"""Where a change cannot be watched, repeating a few stored runs finds it."""

import os
import sys

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
posix = pytest.mark.skipif(sys.platform == "win32", reason="it needs a shell")


def outcome(result):
    return result.best["a"], result.simulated


@posix
class TestSpotChecks:
    @pytest.fixture
    def wrapped(self, bench, study):
        bench.write("outer.sh", '#!/bin/sh\necho >>"$(dirname "$0")/calls"\n. "$(dirname "$0")/inner.sh"').chmod(0o755)

        def run(target=None, **keys):
            if target:
                bench.write("inner.sh", f"t={target}\necho $(( ($1 - t) * ($1 - t) ))")
            return study({"command": ["./outer.sh", "{a}"]}, **keys)

        return run

    def test_a_change_behind_a_program_sets_the_runs_aside_and_its_undoing_brings_them_back(self, bench, wrapped):
        first, same = wrapped(2), wrapped()
        assert (outcome(first), outcome(same), same.checked, same.notes) == ((2, 10), (2, 0), 1, [])
        assert len((bench.folder / "calls").read_text()) == first.simulated + first.checked + same.checked
        changed = wrapped(7)
        assert (outcome(changed), changed.runs, changed.checked > 0) == ((7, 10), 10, True)
        assert "inner.sh changed" in changed.notes[0]
        assert "set aside" in changed.notes[0]
        assert outcome(wrapped(2)) == (2, 0)

    @pytest.mark.parametrize(
        ("call", "file"),
        [("$(solver)", "../bin/solver"), ('$(cat "$(dirname "$0")/../far/t")', "../far/t")],
    )
    def test_so_does_a_change_far_from_the_study(self, bench, wrapped, monkeypatch, tmp_path, call, file):
        monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
        for value in (2, 7):
            bench.write(file, f"#!/bin/sh\necho {value}" if "solver" in call else str(value)).chmod(0o755)
            assert outcome(wrapped(call)) == (value, 10)

    def test_a_log_that_the_program_keeps_elsewhere_is_no_change(self, wrapped, tmp_path):
        wrapped(f"2; echo >>{tmp_path}/log")
        (tmp_path / "log").write_text("cleared")
        assert wrapped().notes == []

    def test_a_change_that_passes_the_checks_is_named_until_the_model_is_simulated_anew(self, wrapped):
        wrapped(2)
        harmless, again = wrapped("2 # as measured"), wrapped()
        assert (harmless.simulated, harmless.checked, again.checked) == (0, 4, 1)
        assert all(
            "inner.sh changed" in result.notes[0] and "--resimulate" in result.notes[0] for result in (harmless, again)
        )

    def test_where_runs_are_too_slow_to_repeat_it_says_what_it_could_not_see(self, wrapped, monkeypatch):
        wrapped(2)
        monkeypatch.setattr("twinopt.cache.choose.SLOW_RUN_SECONDS", 0)
        again = wrapped()
        assert (again.checked, "reads through the programs that it starts" in again.notes[0]) == (0, True)

    def test_a_programs_environment_is_checked_but_not_that_of_its_terminal(self, wrapped, monkeypatch):
        wrapped("${DEMAND:-2}")
        for name in ("OLDPWD", "SSH_TTY", "WINDOWID", "SLURM_JOB_ID", "ITERM_SESSION_ID"):
            monkeypatch.setenv(name, "71")
        assert wrapped().notes == []
        monkeypatch.setenv("DEMAND", "7")
        assert outcome(wrapped()) == (7, 10)

    def test_they_can_be_turned_off(self, wrapped):
        assert wrapped(2, spot_checks=False).checked == 0
        unchecked = wrapped(7, spot_checks=False)
        assert (unchecked.checked, unchecked.simulated, "used unchecked" in unchecked.notes[0]) == (0, 0, True)

    def test_a_failure_is_tried_again_once_its_cause_has_gone(self, wrapped):
        assert wrapped('2; [ "$1" != 2 ] || exit 1', retries=0).failed == 1
        assert outcome(wrapped(2, retries=0)) == (2, 1)


def test_a_change_to_an_installed_package_is_checked(bench, study, model, monkeypatch, tmp_path):
    model("solver.T", "import solver")
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    for value in (2, 7):
        os.utime(bench.write("../site-packages/solver.py", f"T = {value}"), (value, value))
        assert outcome(study()) == (value, 10)


def test_an_output_that_never_repeats_does_not_cost_the_runs(bench, study):
    bench.write("model.py", "import time\ndef simulate(x): return {'cost': x['a'], 'took': time.perf_counter()}")
    bench.write("notes.txt", "1")
    assert study(minimise="cost").repeatable
    bench.write("notes.txt", "2")
    again = study(minimise="cost")
    assert (again.simulated, again.checked > 0, "notes.txt changed" in again.notes[0]) == (0, True, True)
