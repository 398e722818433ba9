"""Problems from the SimOpt library (`simoptlib`), with their own variables, objective and constraints."""

import importlib
import importlib.metadata
import inspect
import itertools
import math
import pkgutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from twinopt.engine.errors import InputError, at, shorten, suggest
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, RunError, Sources


def _weighted(weights: Sequence[float], names: list[str]) -> str:
    return " + ".join(f"{weight} * {name}" for weight, name in zip(weights, names, strict=True))


# SimOpt gives a constraint on variables only as a test of one point. These say the same as expressions over the
# names `x`, so that a search can keep to them.
_CONSTRAINTS: dict[str, Callable[[dict[str, Any], list[str]], list[str]]] = {
    "AMUSEMENTPARK-1": lambda factors, x: [f"sum(queue_capacities) <= {factors['park_capacity']}"],
    "FACSIZE-2": lambda factors, x: [
        f"{_weighted(factors['installation_costs'], x)} <= {factors['installation_budget']}"
    ],
    "NETWORK-1": lambda factors, x: [f"{' + '.join(x)} == 1"],
    "RMITD-1": lambda factors, x: [f"{a} >= {b}" for a, b in itertools.pairwise(x)],
    "SSCONT-1": lambda factors, x: ["S >= s"],
    "TABLEALLOCATION-1": lambda factors, x: [f"{_weighted(factors['table_cap'], x)} <= {factors['capacity']}"],
}


class SimOpt(Adapter):
    """The problem `name`. `parameters` are factors of the problem or of its model."""

    in_process = "always"
    tidy = True

    def __init__(self, name: str, parameters: Mapping[str, Any]) -> None:
        super().__init__(parameters)
        self.name = name.strip().upper()

    def offers(self, folder: Path) -> dict[str, Any]:
        kind = _kind(self.name)
        names = _factor_names(kind.config_class) | _factor_names(kind.model_class.config_class)
        return dict.fromkeys(sorted(names - set(kind.model_decision_factors)))

    def sources(self, folder: Path) -> Sources:
        problem = self._problem()
        versions = [importlib.metadata.version(package) for package in ("simoptlib", "mrg32k3a")]
        # Release 0.1.0 stored such a problem's vector under the names of its factors, so those runs are not reused.
        revision = ["by factors"] if _is_derived(problem) else []
        facts, file = ["simopt", self.name, *versions, *revision], Path(inspect.getfile(type(problem)))
        return Sources(facts, released=Sources(facts, [file]), installed={type(problem).__module__: file})

    def defaults(self, folder: Path) -> Defaults:
        problem = self._problem()
        places = _places(problem)
        lows, highs = _accepted(problem, *_bounds(problem))
        whole = problem.variable_type.name == "DISCRETE"
        number = int if whole else float
        start = tuple(map(number, problem.factors["initial_solution"]))
        starts = len(start) == problem.dim and problem.check_deterministic_constraints(start)
        starts = starts and all(low <= value <= high for low, value, high in zip(lows, start, highs, strict=True))
        if _is_derived(problem):
            lows, start, highs = (tuple(problem.vector_to_factor_dict(v).values()) for v in (lows, start, highs))
        variables: dict[str, object] = {}
        names = [""] * problem.dim
        for name, place in places.items():
            indices = place if isinstance(place, list) else [place]
            table: dict[str, object] = {
                "low": number(min(lows[i] for i in indices)),
                "high": number(max(highs[i] for i in indices)),
            }
            if isinstance(place, list):
                table["count"] = len(place)
            if starts:
                table["start"] = [start[i] for i in indices] if isinstance(place, list) else start[place]
            variables[name] = table
            for element, index in enumerate(indices):
                names[index] = f"{name}[{element}]" if isinstance(place, list) else name
        factors = {**problem.model.factors, **problem.factors}
        constraints = _CONSTRAINTS[self.name](factors, names) if self.name in _CONSTRAINTS else []
        constraints += [f"constraint_{i + 1} <= 0" for i in range(problem.n_stochastic_constraints)]
        sense = "maximise" if problem.minmax[0] > 0 else "minimise"
        return Defaults(variables, {sense: "value", "constraints": constraints})

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        problem = self._problem()
        with at("variables"):
            ends = zip(_vector(problem, lowest), _vector(problem, highest), strict=True)
            if _is_derived(problem):
                return  # The ends of the factors are not those of the vector. A constraint keeps to its bounds.
            for (low, high), least, most in zip(ends, problem.lower_bounds, problem.upper_bounds, strict=True):
                if isinstance(low, str) or isinstance(high, str) or min(low, high) < least or max(low, high) > most:
                    raise InputError(f"{self.name} takes {least} to {most}, not {low} to {high}; narrow the bounds")

    def open(self, folder: Path, scratch: Path) -> AbstractContextManager[Model]:
        return nullcontext(self._run)

    def _run(self, x: dict[str, Any], seed: int) -> dict[str, float]:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        # A problem keeps state from run to run, and building one costs far less than a run.
        problem = self._problem(seed)
        vector = _vector(problem, x)
        if not problem.check_deterministic_constraints(vector):
            raise RunError(f"the point breaks a constraint of {self.name}; add that to objective.constraints")
        responses: dict[str, Any] = {}
        replicate = problem.model.replicate

        def recorded() -> Any:
            result = replicate()
            responses.update(result[0])
            return result

        problem.model.replicate = recorded
        solution = Solution(vector, problem)
        # As in SimOpt itself: a substream for each source of randomness, and a subsubstream for each replication.
        solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, i, seed]) for i in range(problem.model.n_rngs)], copy=False)
        problem.simulate(solution, 1)
        outputs = {"value": float(solution.objectives[0][0])}
        if problem.n_stochastic_constraints:
            outputs |= {f"constraint_{i + 1}": float(v) for i, v in enumerate(solution.stoch_constraints[0])}
        for name, value in responses.items():
            if isinstance(value, int | float | np.number) and math.isfinite(value) and name not in x:
                outputs.setdefault(name, float(value))
        return outputs

    def _problem(self, seed: int = 0) -> Any:
        kind, parameters = _kind(self.name), self.parameters_for(seed)
        own, models = (_factor_names(config) for config in (kind.config_class, kind.model_class.config_class))
        for name in parameters:
            if name in kind.model_decision_factors:
                raise InputError(f"model.parameters: {name} is a variable of {self.name}; set it under [variables]")
            if name not in own | models:
                cure = suggest(name, sorted(own | models))
                raise InputError(f"model.parameters: {self.name} has no factor {shorten(name)!r}; {cure}")
        fixed = {name: value for name, value in parameters.items() if name in own}
        modelled = {name: value for name, value in parameters.items() if name in models}
        try:
            with suppress(ValidationError):
                return kind(fixed_factors=fixed, model_fixed_factors=modelled)
            # The model also validates its default decisions, which every run replaces, against the parameters.
            plain = kind()
            least = plain.vector_to_factor_dict((1,) * plain.dim)
            with suppress(ValidationError):
                return kind(fixed_factors=fixed, model_fixed_factors=modelled | least)
            return kind(fixed_factors=fixed, model_fixed_factors=modelled)
        except ValidationError as error:
            fault = error.errors()[0]
            place = ".".join(["model.parameters", *map(str, fault["loc"])])
            raise InputError(f"{place}: {shorten(fault['msg'], 200)}; change it") from None
        except OSError as error:
            raise InputError(f"model.simopt: {self.name} cannot load its data ({error}); choose another") from None


@cache
def _kind(name: str) -> Any:
    """The problem's class. `simopt.directory` would also import every solver, which takes seconds."""
    try:
        import simopt.models
        from simopt.base import Problem
    except ImportError as error:
        cause = f"the SimOpt library cannot be imported ({error})"
        raise InputError(f'model.simopt: {cause}; run pip install "twinopt[simopt]"') from None
    known: list[str] = []
    kind: Any
    # Most modules are named after their problems, so the likely one goes first.
    modules = [module.name for module in pkgutil.iter_modules(simopt.models.__path__)]
    for module in sorted(modules, key=lambda module: not module.startswith(name[:3].lower())):
        for kind in vars(importlib.import_module(f"simopt.models.{module}")).values():
            if Problem in getattr(kind, "__mro__", ())[1:]:
                if kind.class_name_abbr == name:
                    return kind
                known.append(kind.class_name_abbr)
    raise InputError(f"model.simopt: unknown problem {shorten(name)!r}; {suggest(name, known)}")


def _factor_names(config: Any) -> set[str]:
    return {field.alias or name for name, field in config.model_fields.items()}


def _is_derived(problem: Any) -> bool:
    """Whether a factor is worked out from the vector, and is no element of it: SSCONT-1's vector is (s, S - s)."""
    probe = tuple(math.sqrt(2) + math.pi * place for place in range(problem.dim))
    return not set(np.hstack(list(problem.vector_to_factor_dict(probe).values()))) <= set(probe)


def _places(problem: Any) -> dict[str, int | list[int]]:
    """Where each decision factor lies in the problem's vector, or if they are derived, in the list of them."""
    factors = problem.vector_to_factor_dict(tuple(range(problem.dim)))
    if _is_derived(problem):
        return {name: place for place, name in enumerate(factors)}
    if sum(map(np.size, factors.values())) != problem.dim:
        # The factors overlap, so they cannot be variables.
        return {"x": list(range(problem.dim))}
    return {name: np.asarray(place, dtype=int).tolist() for name, place in factors.items()}


def _vector(problem: Any, x: Mapping[str, Any]) -> tuple[Any, ...]:
    """The problem's vector from variables named after its factors, or from one list that is the vector."""
    places = _places(problem)
    only = next(iter(x.values())) if len(x) == 1 else None
    if isinstance(only, list) and len(only) == problem.dim:
        return tuple(only)
    if x.keys() != places.keys() or any(np.shape(x[name]) != np.shape(place) for name, place in places.items()):
        wanted = [f"{name} (count = {len(p)})" if isinstance(p, list) else name for name, p in places.items()]
        raise InputError(f"{problem.name} takes {', '.join(wanted)}; give just these")
    if _is_derived(problem):
        return tuple(problem.factor_dict_to_vector(x))
    vector: list[Any] = [None] * problem.dim
    for name, place in places.items():
        for index, value in zip(place, x[name], strict=True) if isinstance(place, list) else [(place, x[name])]:
            vector[index] = value
    return tuple(vector)


def _accepted(problem: Any, lows: Sequence[float], highs: Sequence[float]) -> tuple[Sequence[float], Sequence[float]]:
    """The bounds, moved in by about a millionth of the range if the problem rejects its own lower bound."""
    inside = [low + 10.0 ** (round(math.log10(high - low or 1)) - 6) for low, high in zip(lows, highs, strict=True)]
    accepts = problem.check_deterministic_constraints
    return (inside if not accepts(tuple(lows)) and accepts(tuple(inside)) else lows), highs


def _bounds(problem: Any) -> tuple[list[float], list[float]]:
    """The problem's bounds. An infinite one becomes twice the reach of its start and of its own random solutions."""
    from mrg32k3a.mrg32k3a import MRG32k3a

    lows, highs = list(problem.lower_bounds), list(problem.upper_bounds)
    if np.isfinite([*lows, *highs]).all():
        return lows, highs
    rng = MRG32k3a()
    reach = np.quantile(np.abs([problem.get_random_solution(rng) for _ in range(200)]), 0.95, axis=0)
    if len(problem.factors["initial_solution"]) == problem.dim:
        reach = np.maximum(reach, np.abs(problem.factors["initial_solution"]))
    far = [float(f"{2 * distance:.2g}") for distance in reach]
    return (
        [low if math.isfinite(low) else -edge for low, edge in zip(lows, far, strict=True)],
        [high if math.isfinite(high) else edge for high, edge in zip(highs, far, strict=True)],
    )
