"""Tecnomatix Plant Simulation, driven through its COM RemoteControl interface. It has been tested only on a fake."""

from twinopt.models_adapters.plant_simulation.adapter import PlantSimulation
from twinopt.models_adapters.plant_simulation.settings import PlantSimulationSettings

__all__ = ["PlantSimulation", "PlantSimulationSettings"]
