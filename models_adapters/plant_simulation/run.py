"""One run, which counts only if its inputs read back as they were set and its clock reached the end."""

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.models_adapters.plant_simulation.remote import RemoteControl
from twinopt.models_adapters.plant_simulation.settings import PlantSimulationSettings

# The pause between two questions grows from the first of these to the second, in seconds.
SHORTEST_PAUSE, LONGEST_PAUSE = 0.01, 0.25
# A start or a reset takes effect some time after its call returns. It is waited for this long.
PATIENCE = 30.0
# A run has stopped short once its clock has stood for this long while it says that it is not running.
STANDSTILL = 0.5


@dataclass(frozen=True)
class Assignment:
    path: str
    value: Any
    checked: bool = True


class RunController:
    def __init__(self, remote: RemoteControl, settings: PlantSimulationSettings) -> None:
        self._remote, self._settings = remote, settings
        self._saved: dict[str, Any] = {}
        self._controller = settings.path(settings.event_controller)
        # A model may be saved so that it changes the seed at a reset, keeps to real time, or opens a report.
        for option in ("IncrementRandomNumbersVariantOnReset", "Realtime", "SummaryReport"):
            remote.offer("SetValue", f"{self._controller}.{option}", False)
        # The name changed in version 25.4.
        new = remote.offer("GetValue", f"{self._controller}.EndTime") is not None
        self._end_path = f"{self._controller}.{'EndTime' if new else 'End'}"
        # A model may also be saved in the middle of a run.
        self._reset()

    def make(self, inputs: Sequence[Assignment], seed: int) -> Mapping[str, object]:
        remote, settings = self._remote, self._settings
        seed_path = settings.path(settings.seed) if settings.seed else f"{self._controller}.RandomNumbersVariant"
        inputs = [*inputs, Assignment(seed_path, seed, "seed" not in settings.unchecked)]
        self._prepare([*inputs, *self._left_out(inputs)])
        self._start()
        self._wait()
        self._verify(inputs, "after the run")
        outputs = {name: remote.get(settings.path(path)) for name, path in settings.outputs.items()}
        remote.pass_on_console()
        # Parts left in the model could make it refuse the next run's values, such as a smaller capacity.
        self._reset()
        return outputs

    def _left_out(self, inputs: Sequence[Assignment]) -> list[Assignment]:
        """A variable that a condition leaves out gets the value that the model was saved with, not the last run's."""
        paths = {given.path for given in inputs}
        self._saved |= {path: self._remote.offer("GetValue", path) for path in sorted(paths - self._saved.keys())}
        left = {path: value for path, value in self._saved.items() if path not in paths and value is not None}
        return [Assignment(path, value, checked=False) for path, value in left.items()]

    def _prepare(self, inputs: Sequence[Assignment]) -> None:
        """Set before the reset, since a model's reset methods may read the values, and again if that undid them."""
        self._assign(inputs)
        self._reset()
        if lost := self._lost(inputs):
            # A reset gives a Variable its initial value, if it has one.
            for frame, _, name in (given.path.rpartition(".") for given in lost):
                self._remote.offer("ExecuteSimTalk", f"{frame}.&{name}.HasInitValue := false")
            self._assign(lost)
            self._reset()
            self._assign(self._lost(inputs))
            self._verify(inputs, "before the run")

    def _assign(self, inputs: Sequence[Assignment]) -> None:
        for given in inputs:
            self._remote.set(given.path, given.value)

    def _lost(self, inputs: Sequence[Assignment]) -> list[Assignment]:
        return [given for given in inputs if not _same(given.value, self._remote.offer("GetValue", given.path))]

    def _verify(self, inputs: Sequence[Assignment], when: str) -> None:
        for given in inputs:
            if given.checked and not _same(given.value, found := self._remote.get(given.path)):
                cause = f"{given.path} was set to {shorten(repr(given.value))}, and is {shorten(repr(found))} {when}"
                cure = "check its type and what assigns it, or list its name in unchecked if that is meant"
                raise self._remote.fault(cause, cure)

    def _reset(self) -> None:
        self._remote.call(f"resetting {self._controller}", "ResetSimulation", self._controller)
        # Until then, the last run's clock would pass for the next one's.
        for waited in _pauses():
            if not self._clock():
                return
            if waited > PATIENCE:
                raise self._remote.fault(f"{self._controller} did not go back to time 0 at a reset")

    def _start(self) -> None:
        try:
            self._remote.com.StartSimulation(self._controller, True)
        except Exception:
            # Older versions have no argument for running without animation.
            self._remote.call(f"starting {self._controller}", "StartSimulation", self._controller)

    def _wait(self) -> None:
        remote, flag = self._remote, self._settings.finished
        clock, moved = 0.0, 0.0
        for waited in _pauses():
            running = remote.call(f"running {self._controller}", "IsSimulationRunning")
            if remote.offer("HasSimulationError"):
                raise remote.fault("Plant Simulation stopped on an error in the model")
            # Read each time, since an init method may set it.
            earlier, clock, end = clock, self._clock(), self._time(self._end_path)
            if clock and not end and not flag:
                raise remote.fault(f"{self._controller} has no end time", "give it one, or set finished")
            if running or clock != earlier:
                moved = waited
            # If the clock moved since the last look, the run may have begun just after it said that it was not running.
            elif (end and clock >= end * (1 - 1e-12)) or (flag and clock and remote.get(self._settings.path(flag))):
                return
            elif waited - moved > (STANDSTILL if clock else PATIENCE):
                break
        if not clock:
            raise remote.fault(f"the run did not start: {self._controller} is still at time 0")
        cause = f"the run stopped at {clock:g} s" + (f" of {end:g} s" if end else "")
        if flag:
            raise remote.fault(f"{cause}, and {flag} is not true")
        raise remote.fault(cause, "if the model ends its runs itself, set finished")

    def _clock(self) -> float:
        return self._time(f"{self._controller}.SimTime")

    def _time(self, path: str) -> float:
        if (seconds := _amount(value := self._remote.get(path))) is None:
            raise self._remote.fault(f"{path} is {shorten(repr(value))}, which is no time")
        return seconds


def _pauses() -> Iterator[float]:
    """The seconds waited so far, at once and then after ever longer pauses."""
    began, pause = time.monotonic(), SHORTEST_PAUSE
    while True:
        yield time.monotonic() - began
        time.sleep(pause)
        pause = min(1.2 * pause, LONGEST_PAUSE)


def _amount(value: object) -> float | None:
    """A number, or the seconds in a time written as days:hours:minutes:seconds with any leading parts left out."""
    if isinstance(value, int | float):
        return value
    try:
        parts = [float(part) for part in reversed(str(value).replace(",", ".").split(":"))]
        return sum(part * size for part, size in zip(parts, (1, 60, 3600, 86_400)[: len(parts)], strict=True))
    except ValueError:
        return None


def _same(given: object, found: object) -> bool:
    first, second = _amount(given), _amount(found)
    if first is not None and second is not None:
        # A time is shown to a ten-thousandth of a second. Whole numbers, such as seeds, must be equal.
        close = 1e-4 if isinstance(found, str) else 0
        return first == second or (first % 1 != 0 and math.isclose(first, second, rel_tol=1e-6, abs_tol=close))
    # SimTalk ignores case, and marks a reference to an object with a star.
    return str(given).lstrip("*").casefold() == str(found).lstrip("*").casefold()
