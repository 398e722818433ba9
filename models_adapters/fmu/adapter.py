"""An FMU as a model: parameters and signals in, and final values and series out."""

import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from twinopt.engine.errors import InputError, at, shorten, warn
from twinopt.engine.files.text import identifier
from twinopt.engine.files.workbooks import file_and_sheet
from twinopt.engine.series import DATE, LONGEST_SERIES, Series, Times
from twinopt.models_adapters.fmu.names import FmuVariables, limits_of
from twinopt.models_adapters.fmu.settings import FmuSettings
from twinopt.models_adapters.fmu.signals import Signals, read_signals
from twinopt.models_adapters.fmu.trajectory import (
    CO_SIMULATION,
    MODEL_EXCHANGE,
    FmuSetup,
    check_stability,
    fmpy_module,
    simulate,
)
from twinopt.models_adapters.outputs import ParsedOutputs, numbers_in
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, RunError, Sources

# An FMU that states no step is advanced in about this many.
STEPS = 500
# With fewer seeds than this, two of a study's replications may well get the same one.
FEW_SEEDS = 10_000
# The parameter by which an experiment or a scenario names other signals than the study's.
SIGNALS = "signals"


class Fmu(Adapter):
    mirrored = True

    def __init__(self, settings: FmuSettings, parameters: Mapping[str, Any], variables: Sequence[str] = ()) -> None:
        if settings.signals and SIGNALS in parameters:
            settings = FmuSettings.read(settings.model_dump() | {SIGNALS: parameters[SIGNALS]}, "parameters")
            parameters = {name: value for name, value in parameters.items() if name != SIGNALS}
        super().__init__(parameters)
        self.settings, self.variables = settings, list(variables)

    def sources(self, folder: Path) -> Sources:
        # A workbook's name may end in that of a sheet.
        named = {"fmu": self.settings.fmu} | (
            {SIGNALS: file_and_sheet(self.settings.signals)[0]} if self.settings.signals else {}
        )
        for key, name in named.items():
            if not (folder / name).is_file():
                raise InputError(f"model.{key}: there is no {folder / name}; check the path")
        facts = ["fmu", self.settings.model_dump(exclude={"fmu"}, exclude_defaults=True)]
        return Sources(facts, [folder / name for name in named.values()])

    def defaults(self, folder: Path) -> Defaults:
        setup = self._setup(folder)
        outputs = [identifier(name) for name in dict.fromkeys([*setup.outputs, *setup.series])]
        for name in map(identifier, setup.series):
            outputs += [f"{name}_{part}" for part in ("min", "max", "mean", *range(self.settings.samples))]
        arrays = any(setup.names.find(name).shape for name in [*setup.outputs, *setup.series])
        return Defaults(outputs=outputs, deterministic=setup.seed is None, nested=arrays)

    def offers(self, folder: Path) -> dict[str, Any]:
        if not (setup := self._setup(folder)).signals:
            return dict.fromkeys(setup.names.settable)
        driven = {spelt for name in setup.signals.inputs for spelt in (name, identifier(name))}
        return {name: None for name in setup.names.settable if name not in driven} | {SIGNALS: self.settings.signals}

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        setup = self._setup(folder)
        with at("model.fmu"):
            for name in lowest.keys() & self.parameters.keys():
                raise InputError(f"{name} is both a variable and a parameter; remove one of the two")
            for name in setup.names.sizes.intersection(setup.names.started(lowest)):
                raise InputError(f"{name} is the size of an array, and cannot be a variable; make it a parameter")
            values = self._start_values(setup, lowest, 1) | self._start_values(setup, highest, 1)
        if setup.signals:
            with at("model.signals"):
                _check_signals(setup, setup.signals, values)
        if setup.seed and (count := len(_seeds(setup))) < FEW_SEEDS:
            warn(f"{setup.seed} takes only {count} values, so some replications will get the same seed.")

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        fmpy, setup, file = fmpy_module(), self._setup(folder), str(folder / self.settings.fmu)
        if fmpy.platform not in (platforms := fmpy.supported_platforms(file)):
            cause = (
                f"{self.settings.fmu} is built for {', '.join(platforms) or 'no system'}, and this is {fmpy.platform}"
            )
            cure = "run `fmpy compile` on it" if "c-code" in platforms else "export it for this system"
            raise InputError(f"{cause}; {cure}")
        unpacked = fmpy.extract(file, unzipdir=str(scratch.absolute() / "fmu"))
        yield lambda x, seed: self._outputs(setup, self._simulate(setup, unpacked, x, seed))

    def _start_values(self, setup: FmuSetup, x: Mapping[str, Any], seed: int) -> dict[str, Any]:
        values = setup.names.start_values({**self.parameters_for(seed), **x})
        if setup.seed:
            seeds = _seeds(setup)
            values[setup.seed] = seed if seed in seeds else seeds[seed % len(seeds)]
        return values

    def _simulate(self, setup: FmuSetup, unpacked: str, x: Mapping[str, Any], seed: int) -> Any:
        try:
            values = self._start_values(setup, x, seed)
        except InputError as error:
            raise RunError(f"the FMU failed: {error}") from None
        exchanging = self.settings.interface == "model_exchange" or setup.description.coSimulation is None
        trajectory = simulate(setup, unpacked, values, MODEL_EXCHANGE if exchanging else CO_SIMULATION)
        if not (exchanging or self.settings.interface or setup.description.modelExchange is None):
            check_stability(setup, unpacked, values, trajectory)
        if (end := trajectory["time"][-1]) < setup.stop - 1e-6 * setup.step and not self.settings.ends_itself:
            cure = "if that is meant, set model.ends_itself = true"
            raise RunError(f"the FMU stopped at time {end:g} of {setup.stop:g}; {cure}")
        return trajectory

    def _outputs(self, setup: FmuSetup, trajectory: Any) -> ParsedOutputs:
        outputs = {identifier(name): trajectory[name][-1] for name in [*setup.outputs, *setup.series]}
        times, samples = np.array(trajectory["time"]), np.linspace(setup.start, setup.stop, self.settings.samples)
        for name in setup.series:
            values, own = trajectory[name].astype(float), identifier(name)
            if setup.names.find(name).variability == "continuous":
                sampled, area = np.interp(samples, times, values), np.trapezoid(values, times)
            else:
                sampled = values[np.searchsorted(times, samples + 1e-6 * setup.step, "right") - 1]
                area = values[:-1] @ np.diff(times)
            parts = {"min": values.min(), "max": values.max(), "mean": area / (times[-1] - times[0])}
            outputs |= {f"{own}_{part}": value for part, value in [*parts.items(), *enumerate(sampled)]}
        found = numbers_in(outputs)
        found.series = _series(setup, trajectory) or None
        return found

    def _setup(self, folder: Path) -> FmuSetup:
        settings, description = self.settings, _description(folder / self.settings.fmu)
        names, own = FmuVariables(description), description.defaultExperiment
        offered = {"co_simulation": description.coSimulation, "model_exchange": description.modelExchange}
        if settings.interface and offered[settings.interface] is None:
            raise InputError(f"model.interface: {settings.fmu} is not for {settings.interface}; remove the key")
        with at("model.fmu"):
            names.resize(self.parameters)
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
        with at("model.signals"):
            signals = read_signals(folder / settings.signals, names, float(start or 0)) if settings.signals else None
        if signals and settings.stop_time is None:
            stop = signals.seconds[-1]
        if stop is None or float(stop) <= float(start or 0):
            raise InputError("model.stop_time: the run has no end after its start; give one, in the FMU's seconds")
        start, stop = float(start or 0), float(stop)
        step = settings.step_size or self._step(description, stop - start, signals)
        seed = self._seed(names)
        return FmuSetup(description, names, outputs, series, seed, start, stop, step, settings.tolerance, signals)

    def _step(self, description: Any, length: float, signals: Signals | None) -> float:
        if fixed := getattr(description.coSimulation, "fixedInternalStepSize", None):
            return float(getattr(description.defaultExperiment, "stepSize", None) or fixed)
        intervals = self.settings.samples - 1
        usual = length / (intervals * math.ceil(STEPS / intervals))
        step = float(getattr(description.defaultExperiment, "stepSize", None) or usual)
        # A co-simulation sees its inputs only between two steps, so it must stop at each row.
        return signals.step / math.ceil(signals.step / step - 1e-9) if signals else step

    def _seed(self, names: FmuVariables) -> str | None:
        with at("model.seed_parameter"):
            if (given := self.settings.seed_parameter) is not None:
                return str(names.find(given, settable=True).name) if given else None
            taken = {*names.start_values(self.parameters), *self.variables} if names.seeds else set()
            free = [name for name in names.seeds if not {name, identifier(name)} & taken]
            if len(free) > 1:
                raise InputError(f"the seed may go to {shorten(' or '.join(free))}; name one, or give false for none")
            return free[0] if free else None


def _seeds(setup: FmuSetup) -> range:
    """Those that the FMU's parameter for the seed can take."""
    assert setup.seed
    least, most = limits_of(setup.names.find(setup.seed, settable=True))
    return range(math.ceil(max(least, -(2**31))), math.floor(min(most, 2**31)) + 1)


def _check_signals(setup: FmuSetup, signals: Signals, values: Mapping[str, Any]) -> None:
    for name in (name for name in signals.inputs if name in values):
        raise InputError(f"{name} is driven by a signal, and is a variable or a parameter too; remove one of the two")
    undriven = [name for name in setup.names.true_inputs if name not in (*signals.inputs, *values)]
    if signals.unused and undriven:
        cause = f"the column {shorten(signals.unused[0])} is no variable of the FMU, and nothing drives {undriven[0]}"
        raise InputError(f"{cause}; rename the column, or give {undriven[0]} a value under model.parameters")
    first, last = signals.seconds[[0, -1]]
    if first > setup.start + 1.5 * signals.step or last < setup.stop - 1.5 * signals.step:
        spans = f"The signals run from {first:g} to {last:g} s, and the FMU from {setup.start:g} to {setup.stop:g} s"
        warn(f"{spans}. Beyond their ends, they keep their first or last values.")
    for note in signals.notes:
        warn(note)


def _series(setup: FmuSetup, trajectory: Any) -> dict[str, Series]:
    """The series at every step, or at as many as are kept. A run that has ended itself keeps its last values."""
    count, seconds = len(trajectory), np.array(trajectory["time"])
    rows = np.unique(np.linspace(0, count - 1, min(count, LONGEST_SERIES - 1)).round().astype(int))
    seconds = seconds[rows]
    if seconds[-1] < setup.stop - 1e-6 * setup.step:
        rows, seconds = np.append(rows, count - 1), np.append(seconds, setup.stop)
    times = Times("time", seconds, "s")
    if dates := setup.signals and setup.signals.dates:
        times = Times("time", dates.values[0] + seconds - setup.start, DATE, dates.zone, dates.doubt)
    return {
        identifier(name): Series(
            np.array(trajectory[name], float)[rows], times, held=setup.names.find(name).variability != "continuous"
        )
        for name in setup.series
    }


def _description(file: Path) -> Any:
    fmpy = fmpy_module()
    if not zipfile.is_zipfile(file):
        raise InputError(f"model.fmu: {file.name} is no FMU, which is a zip archive; export it again")
    try:
        # Many tools' descriptions break the schema in ways that do not matter here.
        description = fmpy.read_model_description(str(file), validate=False)
        _add_unsigned_limits(description, file)
    except Exception as error:
        raise InputError(f"model.fmu: {file.name} cannot be read ({shorten(error, 150)}); export it again") from None
    if description.coSimulation is None and description.modelExchange is None:
        raise InputError(f"model.fmu: {file.name} is for neither co-simulation nor model exchange; export it as one")
    return description


def _add_unsigned_limits(description: Any, file: Path) -> None:
    """FMPy does not read them."""
    if unsigned := {each.name: each for each in description.modelVariables if each.type.startswith("UInt")}:
        with zipfile.ZipFile(file) as archive:
            root = ElementTree.fromstring(archive.read("modelDescription.xml"))
        for element in root.iterfind("ModelVariables/*"):
            if variable := unsigned.get(element.get("name")):
                variable.min, variable.max = element.get("min"), element.get("max")
