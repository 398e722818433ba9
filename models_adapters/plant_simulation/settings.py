"""The keys of a study's [model.plant_simulation] table."""

from typing import Any

from pydantic import Field, field_validator

from twinopt.engine.errors import shorten
from twinopt.engine.settings import FileName, Settings


class PlantSimulationSettings(Settings):
    """A path that does not begin with a dot is taken from `frame`."""

    file: FileName = Field(description="The .spp file.")
    outputs: dict[str, str] = Field(min_length=1, description="The path of each output, or a list of names.")
    inputs: dict[str, str | list[str]] = Field({}, description="The paths of variables and parameters, by name.")
    frame: str = Field(".Models.Model", description="The frame that holds the model.")
    event_controller: str = Field("EventController", description="The path of the event controller.")
    seed: str | None = Field(None, description="Where the seed goes; by default the RandomNumbersVariant.")
    finished: str | None = Field(None, description="A Variable that is true once a run has ended by itself.")
    unchecked: list[str] = Field([], description="Inputs that need not read back as they were set.")
    prog_id: str = Field("Tecnomatix.PlantSimulation.RemoteControl", description="Append .24.4 or so for a version.")
    licence_type: str | None = Field(None, description="Such as Professional, Runtime or Student.")
    trust_models: bool = Field(False, description="Let the model read and write files.")
    visible: bool = Field(False, description="Show the window.")

    @field_validator("outputs", mode="before")
    @classmethod
    def _names(cls, outputs: Any) -> Any:
        return {str(name): name for name in outputs} if isinstance(outputs, list | tuple) else outputs

    @field_validator("outputs")
    @classmethod
    def _usable(cls, outputs: dict[str, str]) -> dict[str, str]:
        for name in outputs:
            if not name.isidentifier():
                raise ValueError(f'expressions cannot use {shorten(name)!r}; write {{ name = "{shorten(name)}" }}')
        return outputs

    def path(self, path: str) -> str:
        return path if path.startswith(".") else f"{self.frame}.{path}"
