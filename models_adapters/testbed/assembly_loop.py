"""The closed assembly loop of the buffer-metamodel paper.

The paper leaves transport open. Our reading, which meets its three published rates: a pallet takes one time unit to
enter a station and one for each slot of a buffer, buffer i follows station i, and a station is blocked after service.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from twinopt.engine.space.axes import Floats, Indices
from twinopt.models_adapters.testbed.base import Input, Simulation, compiled, stream

STATIONS = 15
PALLETS = 40
ENTRY = 1
CYCLE = 5
MEAN_CLEARING = 18
WARM_UP = 500
HORIZON = 15_000
MOST_JOBS = (WARM_UP + HORIZON) // (ENTRY + CYCLE) + 1

# Table 2: the jam rate, and the stations that jam, counted from 1.
CASES = {
    1: (0.035, (2, 4, 6, 8, 9, 11)),
    2: (0.005, (2, 3, 4, 6, 7, 9, 10, 12)),
    3: (0.02, (4, 5, 6, 7, 8, 12, 13, 14)),
}


class AssemblyLoop(Simulation):
    description = "Buffer sizes of a closed loop of 15 assembly stations that jam, for the highest production rate."
    objective: ClassVar = {"maximise": "rate"}
    outputs = ("rate",)

    case: int = Field(1, ge=1, le=3, description="Which of the paper's three sets of jam rates to use.")
    jam_rates: list[Annotated[float, Field(ge=0, le=1)]] | None = Field(
        None, description="For each station, the share of its jobs that jam."
    )

    @model_validator(mode="after")
    def _one_set_of_rates(self) -> Self:
        if self.jam_rates is not None and "case" in self.model_fields_set:
            raise ValueError("both case and jam_rates are given; keep one of the two")
        if self.jam_rates is not None and len(self.jam_rates) != STATIONS:
            raise ValueError(f"jam_rates lists {len(self.jam_rates)} values; give {STATIONS}, one for each station")
        return self

    def inputs(self) -> dict[str, Input]:
        inputs = {"buffer": Input({"low": 1, "high": 15, "count": STATIONS}, least=0, most=1000)}
        if not self.model_fields_set:
            # As a variable, so that one metamodel can be fitted for every case.
            inputs["jam_rates"] = Input({"low": 0.0, "high": 0.05, "count": STATIONS}, 0.0, 1.0, optional=True)
        return inputs

    def rates(self) -> list[float]:
        rate, jamming = CASES[self.case]
        return self.jam_rates or [rate * (station + 1 in jamming) for station in range(STATIONS)]

    def __call__(self, x: Mapping[str, Any], seed: int) -> dict[str, float]:
        buffers = np.array(x["buffer"], dtype=np.int64)
        if buffers.sum() + STATIONS <= PALLETS:
            # With no free place, no pallet can ever move.
            return {"rate": 0.0}
        last = departures(buffers, jam_times(x.get("jam_rates", self.rates()), seed))[-1]
        return {"rate": int(np.count_nonzero((last > WARM_UP) & (last <= WARM_UP + HORIZON))) / HORIZON}


def jam_times(rates: list[float], seed: int) -> Floats:
    """How long each station's successive jobs are jammed."""
    times = np.zeros((STATIONS, MOST_JOBS))
    for station, rate in enumerate(rates):
        if rate > 0:
            luck = 1 - stream(seed, station).random(MOST_JOBS)
            jammed = np.flatnonzero(luck <= rate)
            # Given a jam, luck / rate is uniform again, and is inverted to a geometric time.
            times[station, jammed] = 1 + np.log(luck[jammed] / rate) // np.log(1 - 1 / MEAN_CLEARING)
    return times


@compiled
def departures(buffers: Indices, jams: Floats) -> Floats:
    """When each station's successive jobs leave it. Pallets never overtake, so a recursion replaces an event list."""
    stations, jobs = jams.shape
    # The pallets that start in buffer i or the station after it, dealt out in turn.
    held = np.zeros(stations, np.int64)
    turn = 0
    for _ in range(PALLETS):
        while held[turn % stations] > buffers[turn % stations]:
            turn += 1
        held[turn % stations] += 1
        turn += 1

    left = np.zeros((stations, jobs))
    done = np.zeros(stations, np.int64)
    remaining = stations * jobs
    while remaining:
        for here in range(stations):
            before = here - 1 if here else stations - 1
            after = here + 1 if here + 1 < stations else 0
            job = done[here]
            # This pallet's number at the station before, and the job whose leaving the next station makes room for it.
            source = job - held[before]
            ahead = job + held[here] - buffers[here] - 1
            if job == jobs or source >= done[before] or ahead >= done[after]:
                continue
            time = left[here, job - 1] if job else 0.0
            if source >= 0:
                time = max(time, left[before, source] + buffers[before])
            time += ENTRY + CYCLE + jams[here, job]
            left[here, job] = max(time, left[after, ahead]) if ahead >= 0 else time
            done[here] += 1
            remaining -= 1
    return left
