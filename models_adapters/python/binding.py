"""Which argument of a function gets what: the point or its variables, the seed, the parameters and the seat."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, suggest, warn
from twinopt.engine.space.values import flattened
from twinopt.models_adapters.protocol import RunError
from twinopt.models_adapters.seat import SEAT, seat

# The methods of a class that are given parameters.
CALLED = ("__init__", "__call__", "simulate")
_SEEDS = ("seed", "random_seed", "rng_seed")
_PLACED = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)


@dataclass(frozen=True)
class Inputs:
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
class Whole:
    """`f(x, seed, ...)`: the point is one argument. `seed_by` is "name", "position" or None."""

    seed_by: str | None
    seated: Sequence[str]
    array: bool
    batch: bool

    def __call__(self, target: Callable[..., object], x: dict[str, Any], seed: int, named: Mapping[str, Any]) -> object:
        if self.seated:
            named = {**named, **{name: x[name] if name in x else seat(name) for name in self.seated}}
        point = (np.column_stack(list(x.values())) if self.batch else _as_array(x)) if self.array else x
        if self.seed_by == "position":
            return target(point, seed, **named)
        return target(point, seed=seed, **named) if self.seed_by else target(point, **named)


@dataclass(frozen=True)
class Spread:
    """`f(servers, speed, seed)`: each variable is an argument.

    unset: what a variable's argument gets while the variable is left out of the point.
    placed: the arguments that can be given only by position, with their defaults.
    """

    seeds: Sequence[str]
    seated: Sequence[str]
    unset: Mapping[str, None]
    placed: Mapping[str, object]

    def __call__(self, target: Callable[..., object], x: dict[str, Any], seed: int, named: Mapping[str, Any]) -> object:
        seats = {name: seat(name) for name in self.seated}
        given = {**self.unset, **seats, **dict.fromkeys(self.seeds, seed), **named, **x}
        return target(*[given.pop(name, default) for name, default in self.placed.items()], **given)


def bindings(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: Inputs) -> list[Whole | Spread]:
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
    ways: list[Whole | Spread] = []
    errors = []
    for bind in (_whole, _spread):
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
    """The arguments that can be left out, and so may be given as parameters, with those defaults that are plain."""
    every = [p for signature in signatures for p in signature.parameters.values() if p.default is not p.empty]
    plain = {p.name: p.default if isinstance(p.default, int | float | str) else None for p in every}
    return {name: value for name, value in plain.items() if name not in (*_SEEDS, *SEAT)}


def warn_of_kept_seats(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: Inputs) -> None:
    """An argument `port=8813` keeps its default, which its writer may not expect."""
    for key in (key for key in SEAT if key not in (*parameters, *inputs.variables)):
        if key in signature.parameters and type(default := signature.parameters[key].default) is int:
            cure = f"remove the default to get each worker's own {key}, or give it under parameters to keep it"
            warn(f"{name} has {key}={default} in every worker; {cure}")


def _whole(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: Inputs) -> Whole:
    every, seated = signature.parameters, seats_of(signature, parameters)
    placed = [p for p in every.values() if p.kind in _PLACED]
    seated = [key for key in seated if not placed or key != placed[0].name]
    second = placed[1] if len(placed) > 1 and placed[1].name not in (*parameters, *seated) else None
    way: str | None
    named = second and (second.name == "seed" or (inputs.batch and second.name == "seeds"))
    if second and (named or ("seed" not in every and second.default is second.empty)):
        way = "position"
    else:
        way = "name" if "seed" in every or takes_any(signature) else None
    keywords = dict.fromkeys([*parameters, *seated, *(["seed"] if way == "name" else [])])
    try:
        signature.bind(*[None] * (2 if way == "position" else 1), **keywords)
    except TypeError as error:
        form = "is an array" if inputs.array else "is a dict, or with the variables as its arguments"
        cure = f"define it as {name}(x, seed), where x {form}, and give any other argument under parameters"
        raise InputError(f"{name} cannot be called ({error}); {cure}") from None
    return Whole(way, seated, inputs.array, inputs.batch)


def _spread(name: str, signature: Signature, parameters: Mapping[str, Any], inputs: Inputs) -> Spread:
    every = {key: p for key, p in signature.parameters.items() if p.kind in (*_PLACED, p.KEYWORD_ONLY)}
    seated = seats_of(signature, parameters)
    names = (*_SEEDS, "seeds") if inputs.batch and "seeds" not in inputs.variables else _SEEDS
    seeds = [key for key in names if key in every and key not in parameters]
    free = [key for key in every if key not in (*parameters, *inputs.variables, *seeds, *seated)]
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
    return Spread(seeds, seated, unset, {key: p.default for key, p in every.items() if p.kind is p.POSITIONAL_ONLY})


def seats_of(signature: Signature, parameters: Mapping[str, Any]) -> list[str]:
    """Which of `worker` and `port` the function asks for. One with a default other than None keeps that."""
    asked = [signature.parameters[key] for key in SEAT if key in signature.parameters and key not in parameters]
    return [p.name for p in asked if p.default is p.empty or p.default is None]


def _as_array(x: dict[str, Any]) -> object:
    if absent := getattr(x, "absent", ()):
        raise RunError(f"an array cannot leave out {', '.join(absent)}; remove its `when`, or model.array")
    return np.array(flattened(x))


def takes_any(signature: Signature) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
