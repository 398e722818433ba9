"""A Python model handed over as an object: a function, a lambda, a class or a callable instance."""

import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import cloudpickle

from twinopt.engine.errors import InputError, shorten
from twinopt.models_adapters.generators import dumps
from twinopt.models_adapters.identity.imports import is_local
from twinopt.models_adapters.identity.reach import Reach
from twinopt.models_adapters.protocol import Adapter, Model, Sources
from twinopt.models_adapters.python.binding import Inputs
from twinopt.models_adapters.python.calling import check_call, opened


class PythonObject(Adapter):
    """It travels as a pickle that only the model's own process unpacks."""

    in_process: ClassVar[bool] = True

    def __init__(self, target: Callable[..., object], parameters: Mapping[str, Any], inputs: Inputs) -> None:
        super().__init__(parameters)
        self.inputs = inputs
        self.name: str = getattr(target, "__qualname__", type(target).__name__)
        self._target: Callable[..., object] | None = target
        self._packed = b""

    def __getstate__(self) -> dict[str, Any]:
        packed = self._packed or pack((self._target, self.parameters), self._target, "the model")
        return {"name": self.name, "inputs": self.inputs, "parameters": {}, "_target": None, "_packed": packed}

    def sources(self, folder: Path) -> Sources:
        reach = Reach(self._target, *self.parameters.values())
        facts = ["python object", self.name, reach.facts, *self.inputs.facts]
        return Sources(facts, sorted(reach.files), reach.doubt)

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        assert self._target
        check_call(self._target, self.parameters, self.inputs)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        target, parameters = (self._target, self.parameters) if self._target else pickle.loads(self._packed)
        with opened(target, parameters, self.inputs) as model:
            yield model


def pack(value: object, code: object, what: str) -> bytes:
    """Pickle `value`, with the user's module that defines `code` as it is in memory: workers may not have it."""
    module = sys.modules.get(getattr(getattr(code, "func", code), "__module__", ""))
    file = getattr(module, "__file__", None)
    if module and file and is_local(Path(file)) and not module.__name__.startswith("twinopt."):
        cloudpickle.register_pickle_by_value(module)
        try:
            return dumps(value)
        except (TypeError, pickle.PicklingError):
            pass  # A global such as a lock cannot travel, but a worker can make its own by importing the module.
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return dumps(value)
    except (TypeError, pickle.PicklingError) as error:
        cure = "create such things inside a model class, or use workers=0"
        raise InputError(f"{what} cannot be sent to a worker ({shorten(error)}); {cure}") from None
