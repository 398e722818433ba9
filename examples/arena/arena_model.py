"""A starting point for driving Rockwell Arena through COM. It needs Windows and pywin32.

It has been tested only against a fake COM object, never against Arena itself: check the operand and property
names below against your version. In the model:

- give each variable a Variable module, and set the module's tag to the variable's name;
- add a Seeds element with the tag `seed`, and draw random numbers from its stream;
- keep each output in a variable of that name, which must not be one of SIMAN's reserved words;
- give it a replication length. A run counts only if its clock gets there.
"""

import math
from pathlib import Path

INITIAL_VALUE = "Initial Value(1)"
SEED_VALUE = "Seed(1)"
# Such a name stops a run at time 0. These are the likely ones; Blocks.txt and Elements.txt in Arena's folder have all.
RESERVED = {"assign", "count", "delay", "group", "queue", "route", "search", "seize", "signal", "split", "station"}
RESERVED |= {"attributes", "queues", "resources", "tally", "variables", "wait"}


class ArenaModel:
    """Built once for each worker, called for each run, and closed at the end."""

    def __init__(self, file, outputs):
        import win32com.client

        refuse_reserved(outputs)
        self.file, self.outputs = Path(__file__).resolve().parent / file, outputs
        self.constants = win32com.client.constants
        # The generated wrappers supply Arena's constants, and SetData for a property that takes an argument.
        self.arena = win32com.client.gencache.EnsureDispatch(win32com.client.DispatchEx("Arena.Application"))
        try:
            self.model = self.arena.Models.Open(str(self.file))
            self.model.BatchMode = True
            self.model.QuietMode = True
            self.model.NumberOfReplications = "1"
        except Exception:
            self.arena.Quit()
            raise

    def __call__(self, x, seed):
        refuse_reserved(x)
        for name, value in x.items():
            self._set(name, INITIAL_VALUE, value)
        self._set("seed", SEED_VALUE, seed)
        try:
            self.model.Go(self.constants.smGoWait)
            # The run's data is there only until End.
            self._check(x)
            return {name: self._read(name) for name in self.outputs}
        finally:
            self.model.End()

    def close(self):
        try:
            # Otherwise Arena asks whether to save the values of the last run.
            self.model.Saved = True
        finally:
            self.arena.Quit()

    def _set(self, tag, operand, value):
        index = self.model.Modules.Find(self.constants.smFindTag, tag)
        if not index:
            raise LookupError(f"no module has the tag {tag!r}")
        module = self.model.Modules.Item(index)
        module.SetData(operand, str(value))
        module.UpdateShapes()
        if (found := module.Data(operand)) != str(value) and not is_close(found, value):
            raise RuntimeError(f"{tag} was set to {value}, and reads {found}; check the operand {operand!r}")

    def _check(self, x):
        """Go returns normally after a compile or run-time error, so only the clock tells."""
        clock, end = self.model.SIMAN.RunCurrentTime, self.model.SIMAN.RunEndTime
        if not (clock > 0 and clock >= end * (1 - 1e-9)):
            errors = self.file.with_suffix(".err").name
            raise RuntimeError(f"the run stopped at time {clock:g} of {end:g}; {errors} may say why")
        for name, value in x.items():
            if not isinstance(value, str) and not is_close(found := self._read(name), value):
                raise RuntimeError(f"{name} was set to {value}, and is {found:g} after the run; do not assign to it")

    def _read(self, name):
        symbol = self.model.SIMAN.SymbolNumber(name)
        if not symbol:
            raise LookupError(f"the model has no variable {name!r}")
        return self.model.SIMAN.VariableArrayValue(symbol)


def refuse_reserved(names):
    for name in names:
        if name.lower() in RESERVED:
            raise ValueError(f"{name} is a reserved word in SIMAN; rename it in the model and in the study")


def is_close(found, value):
    try:
        return math.isclose(float(found), float(value), rel_tol=1e-12)
    except ValueError:
        return False
