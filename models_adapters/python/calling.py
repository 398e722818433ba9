"""Calling a Python function or class as a model."""

import copy
import inspect
import random
import sys
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError
from twinopt.engine.problem.uncertain import UncertainInputs
from twinopt.models_adapters.generators import seed_globals
from twinopt.models_adapters.identity.paths import is_package
from twinopt.models_adapters.protocol import Model
from twinopt.models_adapters.python.batches import rows_of, stacked
from twinopt.models_adapters.python.binding import (
    InputSpec,
    KeywordCall,
    PointCall,
    bindings,
    takes_any,
    warn_of_worker_defaults,
    worker_arguments,
)
from twinopt.models_adapters.python.copies import Copier
from twinopt.models_adapters.worker_env import worker_value

# What Python raises when a variable's value is taken for the whole point.
_WRONG_CALL_ERRORS = (TypeError, AttributeError, ValueError, LookupError)


@contextmanager
def opened(
    target: Callable[..., object], parameters: Mapping[str, Any], inputs: InputSpec, uncertain: UncertainInputs
) -> Iterator[Model]:
    """A function, or a class built once and closed at the end, as a Model.

    A class whose constructor takes an uncertain parameter is built for each run.
    """
    if inspect.isclass(target) and (drawn := _taken_by(target, uncertain.medians)):
        if inputs.batch:
            cause = f"{target.__name__} is built once for many runs, and each has its own {next(iter(drawn))}"
            raise InputError(f"{cause}; take that as an argument of the method that makes the runs")

        def build_and_run(x: dict[str, Any], seed: int) -> object:
            with opened(
                target, {**parameters, **uncertain.values_for_seed(seed)}, inputs, UncertainInputs({})
            ) as model:
                return model(x, seed)

        yield build_and_run
        return
    name = getattr(target, "__name__", type(target).__name__)
    with ExitStack() as stack:
        # An instance may keep connections, which belong to one event loop. A function starts afresh each time.
        loop = stack.enter_context(closing(EventLoop(lasting=not inspect.isfunction(target))))
        if inspect.isclass(target):
            instance, given = _build(target, parameters)
            if callable(close := getattr(instance, "close", None)):
                stack.callback(lambda: loop.finish(close()))
            call = instance if callable(instance) else getattr(instance, "simulate", None)
            if call is None:
                raise InputError(f"the class {name} cannot be called; give it a __call__(self, x, seed) method")
            target, also = call, inspect.signature(call).parameters
            parameters = {key: value for key, value in parameters.items() if key not in given or key in also}
        ways = bindings(name, inspect.signature(target), parameters, inputs)
        if _spells_out(target, inputs):
            ways.sort(key=lambda way: isinstance(way, KeywordCall))
        copier = stack.enter_context(closing(Copier(parameters)))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())

        def run(way: PointCall | KeywordCall, x: dict[str, Any], seed: int) -> object:
            named = copier() | uncertain.values_for_seed(seed) if uncertain else copier()
            seed_globals(seed)
            return loop.finish(way(target, x, seed, named))

        def run_many(points: Any, seeds: Any) -> object:
            draws = [uncertain.values_for_seed(seed) for seed in seeds] if uncertain else []
            named = copier() | stacked(draws, list(uncertain.distributions))
            seed_globals(seeds[0])
            columns = {name: points[name] for name in inputs.variables} if isinstance(points, dict) else None
            columns = columns or stacked(points, inputs.variables)
            return rows_of(loop.finish(ways[0](target, columns, np.array(seeds), named)), len(seeds))  # type: ignore[arg-type]

        if inputs.batch:
            yield run_many
            return
        yield lambda x, seed: run(ways[0], x, seed) if len(ways) == 1 else _detect_convention(ways, run, x, seed)


def binds_parameters(target: Callable[..., object]) -> bool:
    """Whether it is a class, which may start a simulator with its parameters, or lies in an installed package."""
    module = sys.modules.get(getattr(target, "__module__", ""))
    return inspect.isclass(target) or is_package(getattr(module, "__file__", None) or "")


def check_call(target: Callable[..., object], parameters: Mapping[str, Any], inputs: InputSpec) -> None:
    """Fail unless a function can be called as a model with these parameters."""
    if not inspect.isclass(target):
        check_signature(getattr(target, "__name__", "the model"), inspect.signature(target), parameters, inputs)


def check_signature(name: str, signature: inspect.Signature, parameters: Mapping[str, Any], inputs: InputSpec) -> None:
    bindings(name, signature, parameters, inputs)
    warn_of_worker_defaults(name, signature, parameters, inputs)


def _build(kind: type, parameters: Mapping[str, Any]) -> tuple[object, set[str]]:
    """An instance, and the parameters that its constructor took."""
    signature, given = inspect.signature(kind), _taken_by(kind, parameters)
    with closing(Copier(given)) as copier:
        return kind(**{key: worker_value(key) for key in worker_arguments(signature, given)} | copier()), set(given)


def _taken_by(kind: type, parameters: Mapping[str, Any]) -> dict[str, Any]:
    signature = inspect.signature(kind)
    return {key: value for key, value in parameters.items() if takes_any(signature) or key in signature.parameters}


def _spells_out(target: Callable[..., object], inputs: InputSpec) -> bool:
    """Whether the code holds each variable's name as text, as it does if it looks them up in a dict."""
    function = inspect.unwrap(target)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return code is not None and all(name in code.co_consts for name in inputs.variables)


def _detect_convention(
    ways: list[PointCall | KeywordCall], run: Callable[..., object], x: dict[str, Any], seed: int
) -> object:
    """Make a run of a function that may take the point or its variables, and keep only the way that fits."""
    errors: list[Exception] = []
    unread = []
    for way in ways:
        point = _TrackedPoint({key: copy.copy(value) for key, value in x.items()})
        try:
            returned = run(way, point, seed)
        except Exception as error:
            if point.read if isinstance(way, PointCall) else not isinstance(error, _WRONG_CALL_ERRORS):
                raise
            errors.append(error)
            continue
        # `rule == "fifo"` raises nothing when rule is the whole point, so that way fits only if it was looked into.
        if isinstance(way, KeywordCall) or point.read:
            ways[:] = [way]
            return returned
        unread.append(returned)
    if unread and isinstance(ways[0], PointCall):
        return unread[0]
    raise errors[[type(way) for way in ways].index(KeywordCall) if len(errors) > 1 else 0]


class _TrackedPoint(dict[str, Any]):
    """A point that notices when a value is taken from it."""

    read = False

    def __getitem__(self, key: str) -> Any:
        self.read |= isinstance(key, str)
        return super().__getitem__(key)

    def __getattribute__(self, name: str) -> Any:
        if name in ("get", "items", "values", "pop", "copy"):
            self.read = True
        return super().__getattribute__(name)

    def __iter__(self) -> Iterator[str]:
        # With this overridden, `**x` and `dict(x)` go through __getitem__.
        return super().__iter__()


class EventLoop:
    """Awaits what an `async def` returns. Unless `lasting`, no task outlives the run that started it."""

    def __init__(self, lasting: bool) -> None:
        self._lasting = lasting
        self._runner: Any = None

    def finish(self, returned: object) -> object:
        if type(returned) in (dict, float) or not inspect.isawaitable(returned):
            return returned
        try:
            return self._beside_any_loop(lambda: self._run(returned))
        finally:
            if not self._lasting:
                self.close()

    def close(self) -> None:
        runner, self._runner = self._runner, None
        if runner:
            self._beside_any_loop(runner.close)

    def _run(self, awaitable: Awaitable[object]) -> object:
        import asyncio

        async def wait() -> object:
            return await awaitable

        self._runner = self._runner or asyncio.Runner(loop_factory=asyncio.new_event_loop)
        return self._runner.run(wait())

    @staticmethod
    def _beside_any_loop(work: Callable[[], object]) -> object:
        """A notebook's thread already runs a loop, and cannot run a second."""
        import asyncio
        from concurrent.futures import ThreadPoolExecutor

        running = None
        with suppress(RuntimeError):
            running = asyncio.get_running_loop()
        if running is None:
            return work()
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(work).result()
