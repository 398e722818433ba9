"""Which argument of a function gets what: the point or its variables, the seed, the parameters, `worker` and `port`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, suggest, warn
from twinopt.engine.space.values import flattened
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.worker_env import WORKER_VARIABLES, worker_value

# The methods of a class that are given parameters.
CALLED = ("__init__", "__call__", "simulate")
_SEEDS = ("seed", "random_seed", "rng_seed")
_PLACED = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class InputSpec:
    """The names of a study's variables, in order, and whether the model takes their values as one array.

    batch: whether it takes many runs at once, with a row for each in every array.
    """

    variables: Sequence[str] = ()
    array: bool = False
    batch: bool = False

    @property
    def facts(self) -> list[object]:
        """What this adds to a model's identity: in an array, the order of the variables matters."""
        return [["array", *self.variables]] if self.array else []


@dataclass(frozen=True)
class PointCall:
    """`f(x, seed, ...)`: the point is one argument. `seed_by` is "name", "position" or None."""

    seed_by: str | None
    worker_names: Sequence[str]
    array: bool
    batch: bool

    def __call__(self, target: Callable[..., object], x: dict[str, Any], seed: int, named: Mapping[str, Any]) -> object:
        if self.worker_names:
            named = {**named, **{name: x[name] if name in x else worker_value(name) for name in self.worker_names}}
        point = (np.column_stack(list(x.values())) if self.batch else _as_array(x)) if self.array else x
        if self.seed_by == "position":
            return target(point, seed, **named)
        return target(point, seed=seed, **named) if self.seed_by else target(point, **named)


@dataclass(frozen=True)
class KeywordCall:
    """`f(servers, speed, seed)`: each variable is an argument.

    unset: what a variable's argument gets while the variable is left out of the point.
    placed: the arguments that can be given only by position, with their defaults.
    """

    seeds: Sequence[str]
    worker_names: Sequence[str]
    unset: Mapping[str, None]
    placed: Mapping[str, object]

    def __call__(self, target: Callable[..., object], x: dict[str, Any], seed: int, named: Mapping[str, Any]) -> object:
        worker_values = {name: worker_value(name) for name in self.worker_names}
        given = {**self.unset, **worker_values, **dict.fromkeys(self.seeds, seed), **named, **x}
        return target(*[given.pop(name, default) for name, default in self.placed.items()], **given)


def bindings(
    name: str, signature: Signature, parameters: Mapping[str, Any], inputs: InputSpec
) -> list[PointCall | KeywordCall]:
    """The ways in which the function can be called, the likelier first.

    There are two if its first argument has the name of a variable, as in f(x, seed) with a variable x.
    """
    every, variables = signature.parameters, inputs.variables
    for key in parameters:
        if key == "seed":
            raise InputError("no parameter may be called seed, as each run is given its own; set simulation.seed")
        if key not in every and not takes_any(signature):
            others = [other for other in list(every)[1:] if other != "seed"]
            raise InputError(f"{name} takes no parameter {key!r}; {suggest(key, others)}")
    first, named = next(iter(every), None), [key for key in variables if key in every]
    ways: list[PointCall | KeywordCall] = []
    errors = []
    for bind in (_point_call, _keyword_call):
        try:
            ways.append(bind(name, signature, parameters, inputs))
        except InputError as error:
            errors.append(error)
        if inputs.array or (ways and first not in variables):
            break
    if not ways:
        raise errors[-1 if first in variables or len(named) > 1 or (named and first != "x") else 0]
    return ways[::-1] if first != "x" or len(named) > 1 else ways


def optional(signatures: Iterable[Signature]) -> dict[str, Any]:
    """The arguments that may be given as parameters, with those defaults that are plain. The first is the point."""
    every = [
        each
        for signature in signatures
        for place, each in enumerate(p for p in signature.parameters.values() if p.name != "self")
        if each.default is not each.empty or (place and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    ]
    plain = {p.name: p.default if isinstance(p.default, int | float | str) else None for p in every}
    return {name: value for name, value in plain.items() if name not in (*_SEEDS, *WORKER_VARIABLES)}


def warn_of_worker_defaults(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: InputSpec) -> None:
    """An argument `port=8813` keeps its default, which its writer may not expect."""
    for key in (key for key in WORKER_VARIABLES if key not in (*parameters, *inputs.variables)):
        if key in signature.parameters and type(default := signature.parameters[key].default) is int:
            cure = f"remove the default to get each worker's own {key}, or give it under parameters to keep it"
            warn(f"{name} has {key}={default} in every worker; {cure}")


def _point_call(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: InputSpec) -> PointCall:
    every, worker_names = signature.parameters, worker_arguments(signature, parameters)
    placed = [p for p in every.values() if p.kind in _PLACED]
    worker_names = [key for key in worker_names if not placed or key != placed[0].name]
    second = placed[1] if len(placed) > 1 and placed[1].name not in (*parameters, *worker_names) else None
    way: str | None
    named = second and (second.name == "seed" or (inputs.batch and second.name == "seeds"))
    if second and (named or ("seed" not in every and second.default is second.empty)):
        way = "position"
    else:
        way = "name" if "seed" in every or takes_any(signature) else None
    keywords = dict.fromkeys([*parameters, *worker_names, *(["seed"] if way == "name" else [])])
    try:
        signature.bind(*[None] * (2 if way == "position" else 1), **keywords)
    except TypeError as error:
        form = "is an array" if inputs.array else "is a dict, or with the variables as its arguments"
        cure = f"define it as {name}(x, seed), where x {form}, and give any other argument under parameters"
        raise InputError(f"{name} cannot be called ({error}); {cure}") from None
    return PointCall(way, worker_names, inputs.array, inputs.batch)


def _keyword_call(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: InputSpec) -> KeywordCall:
    every = {key: p for key, p in signature.parameters.items() if p.kind in (*_PLACED, p.KEYWORD_ONLY)}
    worker_names = worker_arguments(signature, parameters)
    names = (*_SEEDS, "seeds") if inputs.batch and "seeds" not in inputs.variables else _SEEDS
    seeds = [key for key in names if key in every and key not in parameters]
    free = [key for key in every if key not in (*parameters, *inputs.variables, *seeds, *worker_names)]
    for key in inputs.variables:
        if key in parameters:
            raise InputError(f"{key} is both a variable and a parameter; remove one of the two")
        if key not in every and not takes_any(signature):
            cure = suggest(key, free) if free else "add it to the function's arguments"
            raise InputError(f"{name} has no argument for the variable {key!r}; {cure}")
    for key in (key for key in free if every[key].default is Parameter.empty):
        cure = "make it a variable, give it under parameters, or call it seed if it is the seed"
        raise InputError(f"{name} cannot be called, as nothing gives its argument {key!r}; {cure}")
    unset = dict.fromkeys(key for key in inputs.variables if key in every and every[key].default is Parameter.empty)
    return KeywordCall(
        seeds, worker_names, unset, {key: p.default for key, p in every.items() if p.kind is p.POSITIONAL_ONLY}
    )


def worker_arguments(signature: Signature, parameters: Mapping[str, Any]) -> list[str]:
    """Which of `worker` and `port` the function asks for. One with a default other than None keeps that."""
    asked = [
        signature.parameters[key] for key in WORKER_VARIABLES if key in signature.parameters and key not in parameters
    ]
    return [p.name for p in asked if p.default is p.empty or p.default is None]


def _as_array(x: dict[str, Any]) -> object:
    if absent := getattr(x, "absent", ()):
        raise RunError(f"an array cannot leave out {', '.join(absent)}; remove its `when`, or model.array")
    return np.array(flattened(x))


def takes_any(signature: Signature) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
