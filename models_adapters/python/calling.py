"""Calling a Python function or class as a model."""

import inspect
import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, suggest
from twinopt.models_adapters.generators import seed_globals
from twinopt.models_adapters.protocol import Model


@contextmanager
def opened(target: Callable[..., object], parameters: Mapping[str, Any]) -> Iterator[Model]:
    """A function, or a class built once and closed at the end, as a Model."""
    name = getattr(target, "__name__", type(target).__name__)
    instance = None
    if inspect.isclass(target):
        wanted = inspect.signature(target).parameters
        takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in wanted.values())
        given = {key: value for key, value in parameters.items() if takes_any or key in wanted}
        instance = target(**given)
        call = instance if callable(instance) else getattr(instance, "simulate", None)
        if call is None:
            raise InputError(f"the class {name} cannot be called; give it a __call__(self, x, seed) method")
        target, also = call, inspect.signature(call).parameters
        parameters = {key: value for key, value in parameters.items() if key not in given or key in also}
    seed_by = binding(name, inspect.signature(target), parameters)

    def model(x: dict[str, Any], seed: int) -> object:
        seed_globals(seed)
        if seed_by == "position":
            return target(x, seed, **parameters)
        return target(x, seed=seed, **parameters) if seed_by else target(x, **parameters)

    states = random.getstate(), np.random.get_state()
    try:
        yield model
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        if callable(close := getattr(instance, "close", None)):
            close()


def check_call(target: Callable[..., object], parameters: Mapping[str, Any]) -> None:
    """Fail unless a function can be called as a model with these parameters."""
    if not inspect.isclass(target):
        binding(getattr(target, "__name__", "the model"), inspect.signature(target), parameters)


def binding(name: str, signature: inspect.Signature, parameters: Mapping[str, Any]) -> str | None:
    """How a function takes its seed: by "name", by "position" or not at all."""
    every = signature.parameters
    placed = [p for p in every.values() if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in every.values())
    for key in parameters:
        if key == "seed":
            raise InputError("no parameter may be called seed, as each run is given its own; set simulation.seed")
        if key not in every and not takes_any:
            others = [other for other in list(every)[1:] if other != "seed"]
            raise InputError(f"{name} takes no parameter {key!r}; {suggest(key, others)}")
    way: str | None
    second = placed[1] if len(placed) > 1 and placed[1].name not in parameters else None
    if second and (second.name == "seed" or ("seed" not in every and second.default is second.empty)):
        way = "position"
    else:
        way = "name" if "seed" in every or takes_any else None
    try:
        signature.bind(
            *[None] * (2 if way == "position" else 1), **({"seed": 1} if way == "name" else {}), **parameters
        )
    except TypeError as error:
        cure = f"define it as {name}(x, seed), where x is a dict, and give any other argument under parameters"
        raise InputError(f"{name} cannot be called ({error}); {cure}") from None
    return way
