"""The methods by name. Each is imported only when it is wanted."""

import importlib
from typing import TYPE_CHECKING

from twinopt.engine.errors import InputError, shorten, suggest

if TYPE_CHECKING:
    from twinopt.engine.methods.base import Method

METHODS = {
    "auto": "auto.method.Auto",
    "ann": "ann.AdaptiveNetwork",
    "metamodel": "metamodel.method.MetamodelSearch",
    "scatter": "scatter.ScatterSearch",
    "de": "de.DifferentialEvolution",
    "es": "es.EvolutionStrategy",
    "cma-es": "cma_es.CmaEs",
    "ga": "ga.GeneticAlgorithm",
    "nsga2": "nsga2.Nsga2",
    "pso": "pso.ParticleSwarm",
    "soma": "soma.Soma",
    "simplex": "simplex.Simplex",
    "annealing": "annealing.Annealing",
    "tabu": "tabu.TabuSearch",
    "hill-climbing": "hill_climbing.HillClimbing",
    "local-search": "local_search.LocalSearch",
    "random": "random.RandomSearch",
    "grid": "grid.GridSearch",
}


def method_class(name: str) -> "type[Method]":
    if name not in METHODS:
        raise InputError(f"unknown method {shorten(name)!r}; {suggest(name, METHODS)}")
    module, _, attribute = METHODS[name].rpartition(".")
    found: type[Method] = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
    return found
