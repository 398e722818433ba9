"""A Python model handed over as an object: a function, a lambda, a class or a callable instance."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from twinopt.models_adapters.identity.object_hash import ObjectGraph, names_in
from twinopt.models_adapters.protocol import Adapter, Model, Sources
from twinopt.models_adapters.python.binding import CALLED, InputSpec, optional
from twinopt.models_adapters.python.calling import binds_parameters, check_call, opened
from twinopt.models_adapters.python.packing import pack_model, unpack_model
from twinopt.models_adapters.python.state import state_in, state_of_function


class PythonObject(Adapter):
    """It travels as a pickle that only the model's own process unpacks."""

    in_process = "always"
    mirrored = True

    def __init__(self, target: Callable[..., object], parameters: Mapping[str, Any], inputs: InputSpec) -> None:
        super().__init__(parameters)
        self.inputs = inputs
        self.name: str = getattr(target, "__qualname__", type(target).__name__)
        self._target: Callable[..., object] | None = target
        self._packed = b""

    @property
    def orders_sets(self) -> bool:
        """Whether it may loop over a set, whose order for text differs from one Python process to the next."""
        return ObjectGraph(self._target, *self.parameters.values()).sets

    def __copy__(self) -> "PythonObject":
        """A copy in this process keeps the function itself, which a pickle does not."""
        twin = object.__new__(PythonObject)
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        packed = self._packed or pack_model(self._target, self.parameters)
        kept = {"name": self.name, "inputs": self.inputs, "uncertain": self.uncertain, "keeper": self.keeper}
        return kept | {"parameters": {}, "_target": None, "_packed": packed}

    @property
    def batched(self) -> bool:
        return self.inputs.batch

    def sources(self, folder: Path) -> Sources:
        reachable = ObjectGraph(self._target, *self.parameters.values())
        facts, more = reachable.facts[: reachable.legacy_facts], reachable.facts[reachable.legacy_facts :]
        legacy = Sources(["python object", self.name, facts, *self.inputs.facts], sorted(reachable.legacy_files))
        return Sources(legacy.facts, doubt=reachable.doubt, code=sorted(reachable.files), more=more, released=legacy)

    def offers(self, folder: Path) -> dict[str, Any]:
        target = self._target
        functions = [getattr(target, name, None) for name in CALLED] if inspect.isclass(target) else []
        offered = optional(map(inspect.signature, filter(callable, [target, *filter(inspect.isfunction, functions)])))
        # A decorator or a class may put another value in the place of a default.
        return offered if inspect.isfunction(target) and not hasattr(target, "__wrapped__") else dict.fromkeys(offered)

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        assert self._target
        check_call(self._target, self.parameters, self.inputs)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        target, parameters = (self._target, self.parameters) if self._target else unpack_model(self._packed)
        self._reachable = ObjectGraph(target, *parameters.values())
        # What an earlier call has read and kept would otherwise be used unseen, however stale.
        for clear in self._reachable.caches:
            clear()
        self.binds_parameters = binds_parameters(target)
        with opened(target, parameters, self.inputs, self.uncertain) as model:
            yield model

    def modules_in_use(self) -> set[str]:
        return self._reachable.foreign

    def memory(self) -> Iterator[tuple[str, object]]:
        for function in self._reachable.functions:
            yield from state_of_function(function)
            yield from state_in(function.__globals__, names_in(function.__code__))
        for kind in self._reachable.classes:
            yield from state_in({"__name__": kind.__module__, kind.__name__: kind}, [kind.__name__])
        for module in self._reachable.modules:
            yield from state_in(vars(module), list(vars(module)))
