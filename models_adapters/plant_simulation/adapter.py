"""A Plant Simulation model as an adapter: its identity, its checks, and loading it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.models_adapters.plant_simulation.remote import started
from twinopt.models_adapters.plant_simulation.run import Assignment, RunController
from twinopt.models_adapters.plant_simulation.settings import PlantSimulationSettings
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, Sources

# Part of the identity. Release 0.1.0 may have stored runs that never finished, so none of its runs is reused.
REVISION = "checked runs"


class PlantSimulation(Adapter):
    def __init__(self, settings: PlantSimulationSettings, parameters: Mapping[str, Any]) -> None:
        super().__init__(parameters)
        self.settings = settings

    def sources(self, folder: Path) -> Sources:
        file = folder / self.settings.file
        if not file.is_file():
            raise InputError(f"model.plant_simulation.file: there is no {file}; check the path")
        facts = self.settings.model_dump(exclude={"file", "visible", "licence_type"})
        return Sources(["plant_simulation", REVISION, file.name, facts], [file])

    def defaults(self, folder: Path) -> Defaults:
        return Defaults(outputs=list(self.settings.outputs))

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        values = {**self.parameters, **lowest}
        for name in sorted(self.settings.inputs.keys() - values.keys()):
            cause = f"{shorten(name)!r} is no variable or parameter"
            raise InputError(f"model.plant_simulation.inputs: {cause}; {suggest(name, values)}")
        for name in sorted(set(self.settings.unchecked) - {*values, "seed"}):
            cause = f"{shorten(name)!r} is no variable or parameter"
            raise InputError(f"model.plant_simulation.unchecked: {cause}; {suggest(name, values)}")
        self._assignments(values)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        settings = self.settings
        with started(settings.prog_id, scratch) as remote:
            if settings.licence_type:
                remote.call("starting", "SetLicenseType", settings.licence_type)
            remote.call("starting", "SetVisible", settings.visible)
            remote.call("starting", "SetTrustModels", settings.trust_models)
            remote.offer("SetStopSimulationOnError", True)
            remote.call(f"loading {settings.file}", "LoadModel", os.path.abspath(folder / settings.file))
            runs = RunController(remote, settings)
            yield lambda x, seed: runs.make(self._assignments({**self.parameters_for(seed), **x}), seed)

    def _assignments(self, values: Mapping[str, Any]) -> list[Assignment]:
        assignments: list[Assignment] = []
        for name, value in values.items():
            target = self.settings.inputs.get(name, name)
            paths = target if isinstance(target, list) else [target]
            elements = value if isinstance(value, list | tuple) else [value]
            if len(paths) != len(elements):
                cause = f"{name} has {len(elements)} values and {len(paths)} paths"
                raise InputError(f"model.plant_simulation.inputs: {cause}; list one path for each value")
            checked = name not in self.settings.unchecked
            assignments += (Assignment(self.settings.path(p), v, checked) for p, v in zip(paths, elements, strict=True))
        return assignments
