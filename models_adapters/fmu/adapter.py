"""An FMU as a model: parameters in, and final values and series out."""

import importlib
import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.files.text import identifier
from twinopt.models_adapters.fmu.names import FmuVariables
from twinopt.models_adapters.fmu.settings import FmuSettings
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, RunError, Sources

# An FMU that states no step is advanced in about this many.
STEPS = 500


@dataclass(frozen=True)
class FmuSetup:
    """The settings, completed from the FMU's own description and spelt as it spells them."""

    description: Any
    names: FmuVariables
    outputs: list[str]
    series: list[str]
    seed: str | None
    start: float
    stop: float
    step: float


class Fmu(Adapter):
    mirrored = True

    def __init__(self, settings: FmuSettings, parameters: Mapping[str, Any], variables: Sequence[str] = ()) -> None:
        super().__init__(parameters)
        self.settings, self.variables = settings, list(variables)

    def sources(self, folder: Path) -> Sources:
        file = folder / self.settings.fmu
        if not file.is_file():
            raise InputError(f"model.fmu: there is no {file}; check the path")
        return Sources(["fmu", self.settings.model_dump(exclude={"fmu"}, exclude_defaults=True)], [file])

    def defaults(self, folder: Path) -> Defaults:
        setup = self._setup(folder)
        outputs = [identifier(name) for name in dict.fromkeys([*setup.outputs, *setup.series])]
        for name in map(identifier, setup.series):
            outputs += [f"{name}_{part}" for part in ("min", "max", "mean", *range(self.settings.samples))]
        arrays = any(setup.names.find(name).shape for name in [*setup.outputs, *setup.series])
        return Defaults(outputs=outputs, deterministic=setup.seed is None, nested=arrays)

    def offers(self, folder: Path) -> dict[str, Any]:
        return dict.fromkeys(self._setup(folder).names.settable)

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        setup = self._setup(folder)
        with at("model.fmu"):
            for name in lowest.keys() & self.parameters.keys():
                raise InputError(f"{name} is both a variable and a parameter; remove one of the two")
            for x in (lowest, highest):
                self._start_values(setup, x, 1)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        fmpy, setup, file = _fmpy(), self._setup(folder), str(folder / self.settings.fmu)
        if fmpy.platform not in (platforms := fmpy.supported_platforms(file)):
            cause = (
                f"{self.settings.fmu} is built for {', '.join(platforms) or 'no system'}, and this is {fmpy.platform}"
            )
            cure = "run `fmpy compile` on it" if "c-code" in platforms else "export it for this system"
            raise InputError(f"{cause}; {cure}")
        unpacked = fmpy.extract(file, unzipdir=str(scratch.absolute() / "fmu"))
        yield lambda x, seed: self._outputs(setup, self._simulate(setup, unpacked, x, seed))

    def _start_values(self, setup: FmuSetup, x: Mapping[str, Any], seed: int) -> dict[str, Any]:
        return setup.names.start_values({**self.parameters, **x}) | ({setup.seed: seed} if setup.seed else {})

    def _simulate(self, setup: FmuSetup, unpacked: str, x: Mapping[str, Any], seed: int) -> Any:
        fmpy, reached, stuck = _fmpy(), -math.inf, False

        def advances(time: float, _: object) -> bool:
            # FMPy would repeat for ever a step that a co-simulation discards.
            nonlocal reached, stuck
            stuck, reached = time <= reached and setup.description.coSimulation is not None, time
            return not stuck

        instance = None
        try:
            values = self._start_values(setup, x, seed)
            # A new instance for each run: few FMUs can be trusted to reset themselves.
            instance = fmpy.instantiate_fmu(unpacked, setup.description)
            trajectory = fmpy.simulate_fmu(
                unpacked,
                model_description=setup.description,
                fmu_instance=instance,
                start_time=setup.start,
                stop_time=setup.stop,
                output_interval=setup.step,
                relative_tolerance=self.settings.tolerance,
                start_values=values,
                output=[*setup.outputs, *setup.series],
                step_finished=advances,
            )
        except Exception as error:  # FMPy raises plain Exceptions.
            raise RunError(f"the FMU failed: {shorten(error, 250)}") from None
        finally:
            if instance is not None:
                with suppress(Exception):
                    instance.freeInstance()
        times = trajectory["time"]
        stuck = stuck or times[-1] <= setup.start
        if stuck or (times[-1] < setup.stop - 1e-6 * setup.step and not self.settings.ends_itself):
            cure = "see its log" if stuck else "if that is meant, set model.ends_itself = true"
            raise RunError(f"the FMU stopped at time {times[-1]:g} of {setup.stop:g}; {cure}")
        return trajectory

    def _outputs(self, setup: FmuSetup, trajectory: Any) -> dict[str, Any]:
        outputs = {identifier(name): trajectory[name][-1] for name in [*setup.outputs, *setup.series]}
        times, samples = trajectory["time"], np.linspace(setup.start, setup.stop, self.settings.samples)
        for name in setup.series:
            values, own = trajectory[name].astype(float), identifier(name)
            if setup.names.find(name).variability == "continuous":
                sampled, area = np.interp(samples, times, values), np.trapezoid(values, times)
            else:
                sampled = values[np.searchsorted(times, samples + 1e-6 * setup.step, "right") - 1]
                area = values[:-1] @ np.diff(times)
            parts = {"min": values.min(), "max": values.max(), "mean": area / (times[-1] - times[0])}
            outputs |= {f"{own}_{part}": value for part, value in [*parts.items(), *enumerate(sampled)]}
        return outputs

    def _setup(self, folder: Path) -> FmuSetup:
        settings, description = self.settings, _description(folder / self.settings.fmu)
        names, own = FmuVariables(description), description.defaultExperiment
        with at("model.series"):
            series = [names.find(name).name for name in settings.series]
            for name in (name for name in series if names.find(name).shape):
                raise InputError(f"{name} is an array; a series needs a single number")
        with at("model.outputs"):
            outputs = names.outputs if settings.outputs is None else [names.find(n).name for n in settings.outputs]
            if not outputs and not series:
                raise InputError("the FMU declares no output; list the variables that you want")
        start, stop = (
            given if given is not None else getattr(own, key, None)
            for given, key in ((settings.start_time, "startTime"), (settings.stop_time, "stopTime"))
        )
        if stop is None or float(stop) <= float(start or 0):
            raise InputError("model.stop_time: the run has no end after its start; give one, in the FMU's seconds")
        start, stop = float(start or 0), float(stop)
        intervals = settings.samples - 1
        step = settings.step_size or getattr(own, "stepSize", None)
        step = step or getattr(description.coSimulation, "fixedInternalStepSize", None)
        step = float(step or (stop - start) / (intervals * math.ceil(STEPS / intervals)))
        return FmuSetup(description, names, outputs, series, self._seed(names), start, stop, step)

    def _seed(self, names: FmuVariables) -> str | None:
        with at("model.seed_parameter"):
            if (given := self.settings.seed_parameter) is not None:
                return str(names.find(given, settable=True).name) if given else None
            taken = {*names.start_values(self.parameters), *self.variables} if names.seeds else set()
            free = [name for name in names.seeds if not {name, identifier(name)} & taken]
            if len(free) > 1:
                raise InputError(f"the seed may go to {shorten(' or '.join(free))}; name one, or give false for none")
            return free[0] if free else None


def _fmpy() -> Any:
    try:
        return importlib.import_module("fmpy")
    except ImportError as error:
        raise InputError(f'model.fmu: FMPy cannot be imported ({error}); run pip install "twinopt[fmu]"') from None


def _description(file: Path) -> Any:
    fmpy = _fmpy()
    if not zipfile.is_zipfile(file):
        raise InputError(f"model.fmu: {file.name} is no FMU, which is a zip archive; export it again")
    try:
        # Many tools' descriptions break the schema in ways that do not matter here.
        description = fmpy.read_model_description(str(file), validate=False)
    except Exception as error:
        raise InputError(f"model.fmu: {file.name} cannot be read ({shorten(error, 150)}); export it again") from None
    if description.coSimulation is None and description.modelExchange is None:
        raise InputError(f"model.fmu: {file.name} is for neither co-simulation nor model exchange; export it as one")
    return description
