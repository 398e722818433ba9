"""The settings that the papers tried: Table 2 of the shared-cache paper, and section 5 of the adaptive-network paper.

benchmarks/tables/ranking.md says which of their parameters each setting stands for.
"""

from typing import TypeAlias

Values: TypeAlias = list[bool | int | float | str]


def _span(low: float, high: float, step: float) -> Values:
    return [round(low + step * count, 3) for count in range(round((high - low) / step) + 1)]


def _times_n(low: int, high: int, step: int) -> Values:
    return [f"{multiple}n" for multiple in range(low, high + 1, step)]


_SWITCH: Values = [False, True]
_SMALL = _times_n(1, 6, 1)
_LARGE = _times_n(2, 42, 10)
# The paper's neighbourhood is a box, in which every variable moves.
_BOX: dict[str, Values] = {"radius": _span(1, 29, 2), "changes": ["n"]}

PAPER_GRIDS: dict[str, dict[str, Values]] = {
    "random": {"repeats": _SWITCH},
    "simplex": {
        "expansion": _span(0, 1.6, 0.2),
        "reflection": _span(0, 1.6, 0.2),
        "contraction": _span(0, 0.8, 0.2),
        "reduction": _span(0, 0.8, 0.2),
    },
    "local-search": {**_BOX},
    "hill-climbing": {"population": _SMALL, **_BOX},
    "tabu": {"population": _SMALL, **_BOX, "tabu_length": _times_n(4, 20, 4), "around": ["latest", "best"]},
    "annealing": {
        "changes": ["n", 1],
        "cooling_rate": _span(0.1, 0.4, 0.1),
        "end_temperature": [0.005, 0.01],
        "move": ["resample", "step"],
        "radius": _BOX["radius"],
        "cool_after": ["move", "worse"],
        "return_to_best": _SWITCH,
        "patience": [5, 10],
    },
    "de": {
        "population": _SMALL,
        "weight": _span(0.2, 0.8, 0.2),
        "crossover": _span(0.2, 0.8, 0.2),
        "weight_rule": ["adaptive"],
        "strategy": ["rand/1"],
    },
    "es": {
        "population": _SMALL,
        "offspring": _SMALL,
        "window": _SMALL,
        "contestants": _SMALL,
        "win_chance": _span(0.1, 0.6, 0.1),
        "cutoff": _SMALL,
        "selection": ["tournament", "truncation"],
    },
    "soma": {
        "mass": _span(1.1, 2.6, 0.5),
        "step": _span(0.11, 1.31, 0.4),
        "perturbation": _span(0.1, 0.6, 0.1),
        "population": _SMALL,
        "migrations": [10],
        "strategy": ["all-to-one", "all-to-all", "all-to-all-adaptive", "all-to-random"],
    },
    "pso": {
        "population": _LARGE,
        "inertia": _span(0.8, 1.4, 0.2),
        "cognitive": _span(0.2, 3, 0.7),
        "social": _span(0.2, 3, 0.7),
        "reduce_inertia": _SWITCH,
        "inertia_decay": _span(0.1, 0.5, 0.1),
        "lifespan": _span(30, 90, 20),
        "leader_age": _span(0, 20, 5),
        "challenge": _span(2, 5, 1),
        "dimensions": _span(2, 5, 1),
        "refresh_gap": _span(2, 20, 3),
        "velocity_limit": _span(0.2, 0.8, 0.1),
        "strategy": ["inertia", "falling-inertia", "constriction", "ageing-leader", "comprehensive", "dimensions"],
    },
    "ga": {
        "population": _LARGE,
        "max_population": _LARGE,
        "replacement": ["generational", "steady-state"],
        "generations": [1, 6],
        "selection": ["roulette", "rank", "tournament", "truncation"],
        "tournament_size": _times_n(1, 5, 4),
        "crossover": _span(0.5, 1, 0.25),
        "crossover_type": ["fixed-point", "one-point", "two-point", "uniform", "arithmetic"],
        "crossover_point": [0.0, 0.5, 1.0],
    },
    "ann": {
        "neurons": [32, 64],
        "initial_population": _span(100, 500, 100),
        "spread": [0.33],
        "spread_multiplier": [0.82],
        "success_ratio": _span(0.5, 0.8, 0.1),
        "candidates": _span(10, 50, 20),
        "candidate_multiple": _span(10, 50, 20),
        "selection_sigmas": _span(2, 6, 2),
        "patience": _span(1, 5, 2),
    },
}
