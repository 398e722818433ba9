"""One simulation of an FMU through FMPy."""

import importlib
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten
from twinopt.models_adapters.fmu.names import FmuVariables
from twinopt.models_adapters.fmu.signals import Signals
from twinopt.models_adapters.protocol import RunError

CO_SIMULATION, MODEL_EXCHANGE = "CoSimulation", "ModelExchange"
# An output may be running away if each of its last so many steps is longer than the one before, by this factor.
RUNAWAY_STEPS, RUNAWAY_GROWTH = 5, 1.02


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
    tolerance: float | None
    signals: Signals | None


def fmpy_module() -> Any:
    try:
        return importlib.import_module("fmpy")
    except ImportError as error:
        raise InputError(f'model.fmu: FMPy cannot be imported ({error}); run pip install "twinopt[fmu]"') from None


def simulate(setup: FmuSetup, unpacked: str, values: Mapping[str, Any], interface: str) -> Any:
    """A structured array with the time and the recorded variables at each step."""
    fmpy, reached, stuck = fmpy_module(), -math.inf, False

    def advances(time: float, _: object) -> bool:
        # FMPy would repeat for ever a step that a co-simulation discards.
        nonlocal reached, stuck
        stuck, reached = time <= reached and interface == CO_SIMULATION, time
        return not stuck

    instance, recorded = None, [*setup.outputs, *setup.series]
    try:
        # A new instance for each run: few FMUs can be trusted to reset themselves.
        instance = fmpy.instantiate_fmu(unpacked, setup.description, interface)
        last = _record_at_end(instance, setup, recorded) if interface == MODEL_EXCHANGE else None
        with _solver_following(setup.signals) if setup.signals and interface == MODEL_EXCHANGE else nullcontext():
            trajectory = fmpy.simulate_fmu(
                unpacked,
                model_description=setup.description,
                fmu_instance=instance,
                start_time=setup.start,
                stop_time=setup.stop,
                output_interval=setup.step,
                relative_tolerance=setup.tolerance,
                start_values=_configure(instance, setup, values),
                input=setup.signals and setup.signals.table,
                output=recorded,
                step_finished=advances,
            )
        if last and last.rows and last.result()[-1] != trajectory[-1]:
            trajectory = np.concatenate([trajectory, last.result()])
    except Exception as error:  # FMPy raises plain Exceptions.
        raise RunError(f"the FMU failed: {shorten(error, 250)}") from None
    finally:
        if instance is not None:
            with suppress(Exception):
                instance.freeInstance()
    if stuck or trajectory["time"][-1] <= setup.start:
        raise RunError(f"the FMU stopped at time {trajectory['time'][-1]:g} of {setup.stop:g}; see its log")
    return trajectory


def check_stability(setup: FmuSetup, unpacked: str, values: Mapping[str, Any], trajectory: Any) -> None:
    """Fail if a co-simulation runs away, and the same FMU's equations under a solver with error control do not."""
    if not (suspects := [name for name in trajectory.dtype.names[1:] if _runs_away(trajectory[name])]):
        return
    try:
        careful = simulate(setup, unpacked, values, MODEL_EXCHANGE)
    except RunError:
        return
    for name in suspects:
        own, better = trajectory[name][-1], careful[name][-1]
        if np.isfinite(better) and not abs(own - better) <= np.abs(careful[name]).max():
            cause = f"the FMU's own solver is unstable: {name} ends at {own:.3g}, and at {better:.3g} by model exchange"
            raise RunError(f'{cause}; set model.interface = "model_exchange"')


def _runs_away(values: Any) -> bool:
    if values.ndim != 1 or values.dtype.kind != "f" or len(values) <= RUNAWAY_STEPS:
        return False
    if not np.isfinite(values[-RUNAWAY_STEPS - 1 :]).all():
        return True
    steps = np.abs(np.diff(values[-RUNAWAY_STEPS - 1 :]))
    return bool((steps[1:] > RUNAWAY_GROWTH * steps[:-1]).all())


def _configure(instance: Any, setup: FmuSetup, values: Mapping[str, Any]) -> dict[str, Any]:
    """Set FMI 3's structural parameters, which need a mode that FMPy never enters. Returns the other values."""
    structural = {name: value for name, value in values.items() if name in setup.names.structural}
    if structural:
        instance.enterConfigurationMode()
        fmpy_module().simulation.apply_start_values(instance, setup.description, structural)
        instance.exitConfigurationMode()
    return {name: value for name, value in values.items() if name not in structural}


@contextmanager
def _solver_following(signals: Signals) -> Iterator[None]:
    """FMPy's solver runs ahead with the inputs of an earlier time, in steps that may pass over whole rows of them."""
    sundials: Any = importlib.import_module("fmpy.sundials")
    usual = sundials.CVodeSolver

    class Following(usual):  # type: ignore[misc, valid-type]
        def __init__(self, **keys: Any) -> None:
            super().__init__(**keys | {"maxStep": min(keys["maxStep"], signals.step)})

        def f(self, time: float, *others: Any) -> Any:
            self.input.apply(time, discrete=False)
            return super().f(time, *others)

    sundials.CVodeSolver = Following
    try:
        yield
    finally:
        sundials.CVodeSolver = usual


def _record_at_end(instance: Any, setup: FmuSetup, names: list[str]) -> Any:
    """A recorder that takes one sample as the run ends. FMPy takes none after an event that ends a model exchange."""
    recorder = fmpy_module().simulation.Recorder(instance, setup.description, names)
    set_time, terminate, now = instance.setTime, instance.terminate, setup.start

    def note_time(time: float) -> None:
        nonlocal now
        now = time
        set_time(time)

    def sample_and_terminate() -> None:
        recorder.sample(now)
        terminate()

    instance.setTime, instance.terminate = note_time, sample_and_terminate
    return recorder
