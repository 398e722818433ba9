"""The keys of a study's [model] table that describe an FMU."""

from typing import Literal

from pydantic import Field

from twinopt.engine.settings import FileName, Settings, Texts
from twinopt.models_adapters.series import MOST_ELEMENTS


class FmuSettings(Settings):
    fmu: FileName = Field(description="The .fmu file.")
    outputs: Texts | None = Field(None, description="Variables whose final values count; by default its outputs.")
    series: Texts = Field([], description="Variables whose course over time counts too.")
    samples: int = Field(11, ge=2, le=MOST_ELEMENTS, description="The evenly spaced times in a series.")
    start_time: float | None = Field(None, description="By default the FMU's own, or else 0.")
    stop_time: float | None = Field(None, description="By default the FMU's own.")
    step_size: float | None = Field(None, gt=0, description="The step at which the FMU is advanced and read.")
    tolerance: float | None = Field(None, gt=0, lt=1, description="The solver's relative tolerance.")
    seed_parameter: str | Literal[False] | None = Field(None, description="The parameter that gets the run's seed.")
    signals: FileName | None = Field(None, description="A table of its inputs over time.")
    interface: Literal["co_simulation", "model_exchange"] | None = Field(None, description="For an FMU that has both.")
    ends_itself: bool = Field(False, description="Accept a run that the FMU ends before the stop time.")
