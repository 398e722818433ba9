"""The adapter for `builtin = "name"`."""

import inspect
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, RunError, Sources
from twinopt.models_adapters.testbed import BUILTINS
from twinopt.models_adapters.testbed.revisions import revision_of


class Builtin(Adapter):
    in_process = "always"
    tidy = True

    def __init__(self, name: str, parameters: Mapping[str, Any] | None = None) -> None:
        super().__init__(parameters or {})
        if name not in BUILTINS:
            raise InputError(f"model.builtin: unknown model {shorten(name)!r}; {suggest(name, BUILTINS)}")
        self.name = name
        self.simulation = BUILTINS[name].read(self.parameters, "model.parameters")
        self.description = self.simulation.description
        self._inputs = self.simulation.inputs()

    def defaults(self, folder: Path) -> Defaults:
        return Defaults(
            variables={name: dict(known.table) for name, known in self._inputs.items() if not known.optional},
            objective=dict(self.simulation.objective),
            outputs=self.simulation.outputs,
            deterministic=self.simulation.deterministic(),
            optimum=self.simulation.optimum(),
        )

    def offers(self, folder: Path) -> dict[str, Any]:
        return self.simulation.model_dump()

    def sources(self, folder: Path) -> Sources:
        # A digest and not files, which would be shipped to a cluster whenever twinopt lies in the study's folder.
        return Sources({"builtin": self.name, "source": revision_of(Path(inspect.getfile(type(self.simulation))))})

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        if fault := self._fault(lowest) or self._fault(highest):
            raise InputError(fault)

    def open(self, folder: Path, scratch: Path) -> AbstractContextManager[Model]:
        return nullcontext(self.run)

    def run(self, x: dict[str, Any], seed: int) -> dict[str, float]:
        # `check` sees only the first and the last of a list of choices.
        if fault := self._fault(x):
            raise RunError(fault)
        if self.uncertain:
            return type(self.simulation).read(self.parameters_for(seed), "uncertain")(x, seed)
        return self.simulation(x, seed)

    def _fault(self, x: Mapping[str, Any]) -> str | None:
        for name in x:
            if name not in self._inputs:
                return f"variables.{shorten(name)}: {self.name} has no such variable; {suggest(name, self._inputs)}"
        for name, known in self._inputs.items():
            if name in x:
                if fault := known.fault(x[name]):
                    return f"variables.{name}: {fault}"
            elif not known.optional:
                table = ", ".join(f"{key} = {value!r}" for key, value in known.table.items())
                return f"variables: {self.name} needs {name}; add {name} = {{ {table} }}"
        return None
