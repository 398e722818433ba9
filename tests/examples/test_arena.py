import runpy
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "arena"
PARAMETERS = tomllib.loads((EXAMPLE / "study.toml").read_text())["model"]["parameters"]
(OUTPUT,) = PARAMETERS["outputs"]


class FakeArena:
    """The application, its model, the model's modules and its run data in one object.

    As in Arena 16.2, Go returns normally after an error, and a reserved name stops the run at time 0.
    """

    RunEndTime = 480.0

    def __init__(self):
        self.Models = self.Modules = self.SIMAN = self
        self.tags, self.data, self.opened, self.quit = ["nurses", "seed"], {}, [], False
        self.variables, self.stop, self.assigned, self.keeps = None, self.RunEndTime, {}, True

    def Open(self, path):
        self.opened.append(path)
        return self

    def Find(self, mode, tag):
        return self.tags.index(tag) + 1 if tag in self.tags else 0

    def Item(self, index):
        return SimpleNamespace(
            SetData=lambda _, value: self.data.update({index: value if self.keeps else "1"}),
            Data=lambda _: self.data[index],
            UpdateShapes=lambda: None,
        )

    def Go(self, mode):
        assert self.variables is None, "the last run was not ended"
        self.RunCurrentTime = 0.0 if OUTPUT == "wait" else self.stop
        self.variables = {"nurses": float(self.data[1]), **self.assigned}
        self.variables[OUTPUT] = float(self.data[2]) / self.variables["nurses"] * self.RunCurrentTime / self.RunEndTime

    def SymbolNumber(self, name):
        return list(self.variables).index(name) + 1 if name in self.variables else 0

    def VariableArrayValue(self, symbol):
        return list(self.variables.values())[symbol - 1]

    def End(self):
        self.variables = None

    def Quit(self):
        self.quit = True


@pytest.fixture
def arena(monkeypatch):
    arena = FakeArena()
    client = SimpleNamespace(
        DispatchEx={"Arena.Application": arena}.get,
        gencache=SimpleNamespace(EnsureDispatch=lambda application: application),
        constants=SimpleNamespace(smFindTag=1, smGoWait=2),
    )
    monkeypatch.setitem(sys.modules, "win32com", SimpleNamespace(client=client))
    monkeypatch.setitem(sys.modules, "win32com.client", client)
    return arena


def built(**changes):
    return runpy.run_path(str(EXAMPLE / "arena_model.py"))["ArenaModel"](**PARAMETERS | changes)


def test_the_class_loads_once_reads_before_the_end_and_quits(arena):
    model = built()
    assert [model({"nurses": 2}, 10), model({"nurses": 4}, 12)] == [{OUTPUT: 5}, {OUTPUT: 3}]
    with pytest.raises(LookupError, match="doctors"):
        model({"doctors": 1}, 1)
    model.close()
    assert (arena.opened, arena.quit) == ([str(EXAMPLE / "clinic.doe")], True)


@pytest.mark.parametrize(
    ("traits", "message"),
    [
        ({"stop": 0.0}, "stopped at time 0 of 480.*clinic.err"),
        ({"stop": 212.5}, "stopped at time 212.5 of 480"),
        ({"keeps": False}, "nurses was set to 2, and reads 1"),
        ({"assigned": {"nurses": 3.0}}, "nurses was set to 2, and is 3 after the run"),
    ],
)
def test_a_run_that_stopped_early_or_lost_an_input_gives_no_outputs(arena, traits, message):
    vars(arena).update(traits)
    with pytest.raises(RuntimeError, match=message):
        built()({"nurses": 2}, 10)
    assert arena.variables is None


def test_a_reserved_word_is_refused_before_arena_starts(arena):
    with pytest.raises(ValueError, match="Wait is a reserved word"):
        built(outputs=["Wait"])
    assert not arena.opened
