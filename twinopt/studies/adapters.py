"""From the [model] table to an adapter."""

from collections.abc import Sequence
from typing import Any

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.engine.problem.uncertain import UncertainInputs
from twinopt.models_adapters.command.settings import CommandSettings
from twinopt.models_adapters.fmu.settings import FmuSettings
from twinopt.models_adapters.protocol import Adapter
from twinopt.models_adapters.python.binding import InputSpec
from twinopt.studies.fidelity import read_fidelity
from twinopt.studies.schema import KINDS, ModelTable


def read_model(
    table: dict[str, Any], variables: Sequence[str] = (), uncertain: UncertainInputs | None = None
) -> tuple[ModelTable, Adapter, str]:
    """The table's common keys, the adapter, and a name for people.

    Its parameters include the real level of fidelity, and the medians of the uncertain ones.
    """
    given, fidelity = table.get("parameters", {}), read_fidelity(table)
    if isinstance(given, dict):
        level = {fidelity.parameter: fidelity.values[0]} if fidelity else {}
        table = table | {"parameters": given | level | (uncertain.medians if uncertain else {})}
    model, adapter, name = _read(table, variables)
    if uncertain:
        adapter.uncertain = uncertain
    return model, adapter, name


def _read(table: dict[str, Any], variables: Sequence[str]) -> tuple[ModelTable, Adapter, str]:
    """Only the adapter that is needed is imported."""
    known = [*ModelTable.model_fields, *CommandSettings.model_fields, *FmuSettings.model_fields]
    for key in (key for key in table if key not in known):
        raise InputError(f"model: unknown key {shorten(key)!r}; {suggest(key, known)}")
    kinds = [kind for kind in KINDS if table.get(kind) is not None]
    if not kinds:
        raise InputError(f'model: there is none; add python = "file.py:function", or one of {", ".join(KINDS[1:])}')
    if len(kinds) > 1:
        raise InputError(f"model: it has both {kinds[0]} and {kinds[1]}; keep one")
    model = ModelTable.read({key: value for key, value in table.items() if key in ModelTable.model_fields}, "model")
    if model.array and kinds != ["python"]:
        raise InputError("model.array: it applies only to a Python model; remove it, and name the variables")
    if model.batch and kinds != ["python"]:
        raise InputError("model.batch: it applies only to a Python model; remove it")
    own = {key: value for key, value in table.items() if key not in ModelTable.model_fields}
    for key in own:
        kind, name = ("command", "a command") if key in CommandSettings.model_fields else ("fmu", "an FMU")
        if kinds != [kind]:
            raise InputError(f"model.{key}: it applies only to {name}; remove it")
    if kinds == ["command"]:
        from twinopt.models_adapters.command.adapter import command_adapter

        settings = CommandSettings.read(own, "model")
        return model, command_adapter(settings, model.parameters, model.files), shorten(" ".join(settings.command))
    if kinds == ["fmu"]:
        from twinopt.models_adapters.fmu.adapter import Fmu

        unit = FmuSettings.read(own, "model")
        return model, Fmu(unit, model.parameters, variables), unit.fmu
    if model.builtin is not None:
        from twinopt.models_adapters.testbed.adapter import Builtin

        return model, Builtin(model.builtin, model.parameters), model.builtin
    if model.simopt is not None:
        from twinopt.models_adapters.simopt import SimOpt

        return model, SimOpt(model.simopt, model.parameters), model.simopt
    if model.plant_simulation is not None:
        from twinopt.models_adapters.plant_simulation import PlantSimulation, PlantSimulationSettings

        plant = PlantSimulationSettings.read(model.plant_simulation, "model.plant_simulation")
        return model, PlantSimulation(plant, model.parameters), plant.file
    return model, *_python(model, InputSpec(tuple(variables), model.array, model.batch))


def _python(model: ModelTable, inputs: InputSpec) -> tuple[Adapter, str]:
    with at("model.python"):
        if isinstance(model.python, str):
            from twinopt.models_adapters.python.in_file import PythonFile

            return PythonFile(model.python, model.parameters, inputs), model.python
        if not callable(model.python):
            raise InputError(f'{shorten(repr(model.python))} is no model; name one, as in "line.py:simulate"')
        from twinopt.models_adapters.python.as_object import PythonObject

        adapter = PythonObject(model.python, model.parameters, inputs)
        return adapter, adapter.name
