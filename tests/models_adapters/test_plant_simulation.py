import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from twinopt import InputError
from twinopt.models_adapters.plant_simulation import PlantSimulation, PlantSimulationSettings
from twinopt.models_adapters.protocol import RunError, WorkerError

SETTINGS = {
    "file": "line.spp",
    "inputs": {"buffer": ["B1.Capacity", ".Other.B2.Capacity"]},
    "outputs": {"made": "Drain.StatNumOut"},
}
X = {"speed": 2, "buffer": [3, 4]}
FRAME = ".Models.Model."
CONTROLLER = FRAME + "EventController"
SEED, INCREMENT = f"{CONTROLLER}.RandomNumbersVariant", f"{CONTROLLER}.IncrementRandomNumbersVariantOnReset"
SPEED, MADE, DONE = FRAME + "speed", FRAME + "Drain.StatNumOut", FRAME + "done"
PATHS = [SPEED, FRAME + "B1.Capacity", ".Other.B2.Capacity", SEED]
DAY = 86_400.0


def com_error(text):
    return Exception(-2147352567, "Exception occurred.", (0, None, text, None, 0, 0), None)


class FakeRemoteControl:
    """Plant Simulation as it is documented, on a clock that moves only when the adapter sleeps.

    A start takes effect after `delay`, and a reset after 15 ms. A reset restores the Variable `speed` to its initial
    value and increments the seed. The model was saved in real-time mode. It stops at `stop`, a share of its end time.
    """

    def __init__(self):
        self.now, self.delay, self.duration, self.stop, self.error = 0.0, 0.04, 0.3, 1.0, None
        self.calls, self.started, self.resetting, self.console = [], None, None, None
        self.initial, self.on_init, self.simtalk = {SPEED: 1}, {}, True
        self.values = dict.fromkeys(PATHS, 1) | {INCREMENT: True, f"{CONTROLLER}.Realtime": True}
        self.values |= {f"{CONTROLLER}.EndTime": DAY, f"{CONTROLLER}.SimTime": 0.0, MADE: 0, DONE: False}

    def sleep(self, seconds):
        self.now += seconds
        assert self.now < 1000, "it waits for ever"
        if self.resetting is not None and self.now >= self.resetting + 0.015:
            self.values |= self.initial | {f"{CONTROLLER}.SimTime": 0.0, MADE: 0, DONE: False}
            self.values[SEED] += self.values[INCREMENT]
            self.started = self.resetting = None
        if self.started is not None and self.progress() > 0:
            self.values |= self.on_init
            self.values[f"{CONTROLLER}.SimTime"] = min(self.progress(), self.stop) * DAY
            if self.progress() >= self.stop:
                self.values |= {MADE: int("".join(str(self.values[path]) for path in PATHS)), DONE: not self.error}
                self.console.write_text(self.error or "")

    def progress(self):
        duration = DAY if self.values[f"{CONTROLLER}.Realtime"] else self.duration
        return (self.now - self.started - self.delay) / duration

    def __getattr__(self, name):
        if name not in ("SetVisible", "SetTrustModels", "SetLicenseType", "SetNoMessageBox", "CloseModel", "Quit"):
            raise AttributeError(name)
        return lambda *arguments: self.calls.append((name, *arguments))

    def LoadModel(self, path):
        assert self.calls[0] == ("SetNoMessageBox", True), "a hidden dialogue waits for a click"
        self.calls.append(("LoadModel", path))

    def OpenConsoleLogFile(self, path):
        self.console = Path(path) if path else self.console

    def GetCurrentProcessId(self):
        return 4242

    def ExecuteSimTalk(self, code):
        if not self.simtalk or code != f"{FRAME}&speed.HasInitValue := false":
            raise com_error("Syntax error")
        self.initial.pop(SPEED, None)

    def SetValue(self, path, value):
        if path not in self.values or self.values[MADE]:
            raise com_error("Cannot set it")
        self.values[path] = int(value) if path in PATHS else value

    def GetValue(self, path):
        if path not in self.values:
            raise com_error("Unknown identifier")
        return self.values[path]

    def ResetSimulation(self, controller):
        self.resetting = self.now
        # With nothing to clear away, it is done at once.
        self.sleep(0.015 if self.started is None else 0)

    def StartSimulation(self, controller, without_animation=False):
        assert (controller, without_animation, self.resetting) == (CONTROLLER, True, None)
        self.started = self.now

    def IsSimulationRunning(self):
        return self.started is not None and 0 < self.progress() < self.stop


@pytest.fixture
def remote(monkeypatch, tmp_path):
    fake = FakeRemoteControl()

    def dispatch(prog_id):
        if not prog_id.startswith("Tecnomatix.PlantSimulation.RemoteControl"):
            raise Exception(-2147221005, "Invalid class string", None, None)
        fake.prog_id = prog_id
        return fake

    monkeypatch.setitem(sys.modules, "win32com.client", SimpleNamespace(DispatchEx=dispatch))
    monkeypatch.setitem(sys.modules, "pythoncom", SimpleNamespace(CoInitialize=lambda: None))
    monkeypatch.setattr("time.sleep", fake.sleep)
    monkeypatch.setattr("time.monotonic", lambda: fake.now)
    (tmp_path / "line.spp").write_bytes(b"model")
    return fake


def adapter(**changes):
    return PlantSimulation(PlantSimulationSettings.read(SETTINGS | changes, "model.plant_simulation"), {})


def two_runs(folder, **changes):
    with adapter(**changes).open(folder, folder) as model:
        return [model(X, 9)["made"], model({"speed": 5, "buffer": [5, 6]}, 8)["made"]]


def test_a_variable_that_is_left_out_has_its_saved_value_and_not_the_last_runs(remote, tmp_path):
    with adapter().open(tmp_path, tmp_path) as model:
        assert [model(X, 9)["made"], model({"speed": 5}, 8)["made"]] == [2349, 5118]


def test_the_model_is_loaded_once_and_each_run_has_its_own_values_and_seed(remote, tmp_path):
    assert two_runs(tmp_path, prog_id="Tecnomatix.PlantSimulation.RemoteControl.24.4") == [2349, 5568]
    assert (tmp_path / "pids").read_text() == "4242\n"
    assert remote.prog_id.endswith(".24.4")
    assert remote.calls[-3:] == [("LoadModel", str(tmp_path / "line.spp")), ("CloseModel",), ("Quit",)]


@pytest.mark.parametrize(
    "traits", [{"delay": 5}, {"duration": 1e-6}, {"duration": 200}, {"simtalk": False}], ids=lambda traits: str(traits)
)
def test_a_late_start_a_quick_or_long_run_and_a_stubborn_variable_change_nothing(remote, tmp_path, traits):
    vars(remote).update(traits)
    assert two_runs(tmp_path) == [2349, 5568]


def test_before_version_25_4_the_end_time_has_another_name(remote, tmp_path):
    del remote.values[f"{CONTROLLER}.EndTime"]
    remote.values[f"{CONTROLLER}.End"] = "1:00:00:00.0000"
    assert two_runs(tmp_path) == [2349, 5568]


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"stop": 0.25, "error": "Division by zero in .Models.Model.Exit"}, "at 21600 s of 86400 s.*Division by zero"),
        ({"stop": 0.999}, "stopped at 86313.6 s of 86400 s"),
        ({"delay": 900}, "did not start"),
        ({"HasSimulationError": lambda: True}, "error in the model"),
        ({"on_init": {SPEED: 7}}, r"speed was set to 2, and is 7 after the run.*unchecked"),
        ({"on_init": {f"{CONTROLLER}.EndTime": 0.0}, "stop": 1e9}, "has no end time"),
    ],
)
def test_a_run_that_did_not_end_as_it_was_asked_gives_no_outputs(remote, tmp_path, traits, message):
    vars(remote).update(traits)
    with pytest.raises(WorkerError, match=message):
        two_runs(tmp_path)
    assert remote.calls[-1] == ("Quit",)


def test_a_model_may_say_that_it_ends_early_or_changes_an_input(remote, tmp_path):
    remote.stop, remote.on_init = 0.5, {SPEED: 7}
    assert two_runs(tmp_path, finished="done", unchecked=["speed"]) == [7349, 7568]
    remote.error = "Out of range"
    with pytest.raises(WorkerError, match=r"done is not true.*Out of range"):
        two_runs(tmp_path, finished="done", unchecked=["speed"])


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({"pace": 1}, r"setting \.Models\.Model\.pace to 1: Cannot set it"),
        ({"speed": 2.5}, r"speed was set to 2\.5, and is 2 before the run"),
    ],
)
def test_a_value_that_is_refused_or_rounded_names_its_path(remote, tmp_path, x, message):
    with pytest.raises(WorkerError, match=message), adapter().open(tmp_path, tmp_path) as model:
        model(x, 1)
    assert remote.calls[-1] == ("Quit",)


def test_a_missing_program_and_a_missing_pywin32_are_told_apart(remote, tmp_path, monkeypatch):
    with pytest.raises(RunError, match=r"Invalid class string.*Interface Package"):
        two_runs(tmp_path, prog_id="Other")
    monkeypatch.setitem(sys.modules, "win32com.client", None)
    with pytest.raises(InputError, match="pip install pywin32"):
        two_runs(tmp_path)


def test_the_identity_covers_the_file_and_the_paths_but_not_the_window(remote, tmp_path):
    sources = adapter().sources(tmp_path)
    assert list(sources.files) == [tmp_path / "line.spp"]
    assert adapter(visible=True).sources(tmp_path) == sources != adapter(outputs=["made"]).sources(tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": {"bufer": "B"}}, "did you mean 'buffer'"),
        ({"unchecked": ["sped"]}, "did you mean 'speed'"),
        ({"inputs": {}}, "2 values and 1 paths"),
        ({"outputs": ["Drain.StatNumOut"]}, "expressions cannot use"),
        ({"outputs": {}}, "outputs"),
    ],
)
def test_wrong_settings_are_refused_before_the_program_starts(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        adapter(**changes).check(tmp_path, X, X)
