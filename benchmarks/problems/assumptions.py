"""Families of the other fields, with short runs to choose from, or with an input that nobody knows exactly."""

import zlib
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri

from benchmarks.problems import energy, finance, health, logistics, manufacturing, water
from benchmarks.problems.base import Outputs, Problem
from benchmarks.problems.box import Table

# A real run is the mean of this many short ones.
DAYS = 8
_FIELDS = (energy, finance, health, logistics, manufacturing, water)
OF_FIELDS = {
    kind.name: kind
    for field in _FIELDS
    for kind in vars(field).values()
    if "name" in getattr(kind, "__dict__", {}) and isinstance(kind, type)
}


class ShortRuns(Problem):
    """`misleads` is how a run of one day differs from the real one, apart from its noise."""

    group, budget = "fidelity", 30
    fidelity: ClassVar[Table] = {"days": [1, DAYS]}
    misleads: ClassVar[str] = ""

    def study(self) -> Table:
        return super().study() | {"fidelity": self.fidelity}

    def run(self, x: np.ndarray, seed: int, days: int = DAYS) -> dict[str, Any]:
        box, rng = (
            self.box,
            np.random.default_rng([seed, zlib.crc32(x.tobytes())] if self.noise == "separate" else seed),
        )
        if days < DAYS and self.misleads == "shifted":
            signs = np.random.default_rng(self.instance).choice([-1, 1], box.n)
            x = (x + signs * (box.high - box.low) / 4).clip(box.low, box.high)
        if days < DAYS and self.misleads == "useless":
            x = np.random.default_rng([seed, zlib.crc32(x.tobytes())]).uniform(box.low, box.high)
        outputs = self.simulate(x[None, None], rng.standard_normal((days, self.draws)))
        return {name: float(runs.mean()) for name, runs in outputs.items()}


class UncertainLoad(Problem):
    """The model's last random number is the logarithm of its load, which twinopt draws in each run."""

    group = "uncertain"
    SPREAD: ClassVar[float] = 0.1

    def draw(self, rng: np.random.Generator) -> None:
        super().draw(rng)
        self.draws += 1

    def study(self) -> Table:
        return super().study() | {"uncertain": {"share": {"uniform": [0, 1]}}}

    def run(self, x: np.ndarray, seed: int, share: float | None = None) -> dict[str, Any]:
        """A peer gives no `share`, and gets the one that goes with its seed."""
        luck = np.random.default_rng(seed).standard_normal((1, self.draws))
        luck[0, -1] = luck[0, -1] if share is None else ndtri(share)
        return {name: runs[0, 0].tolist() for name, runs in self.simulate(x[None, None], luck).items()}

    def simulate(self, x: np.ndarray, luck: np.ndarray) -> Outputs:
        return super().simulate(x, luck[:, :-1], load=np.exp(self.SPREAD * luck[:, -1:]))


def _variant(kind: type[Problem], of: str, suffix: str, what: str, **keys: Any) -> type[Problem]:
    about = {"name": f"{of}-{suffix}", "__doc__": f"The family {of}, {what}.", "held_out": OF_FIELDS[of].held_out}
    return type(kind.__name__, (kind, OF_FIELDS[of]), about | keys)


VARIANTS = [
    *(
        _variant(ShortRuns, of, "short", "with runs that are an eighth as long")
        for of in ("appointments", "pricing", "reactor", "dosing", "solar")
    ),
    *(
        _variant(ShortRuns, of, misleads, what, misleads=misleads, group="misleading")
        for of in ("appointments", "ordering", "pricing", "reactor", "dosing", "solar")
        for misleads, what in (
            ("shifted", "whose short runs have another optimum"),
            ("useless", "whose short runs are junk"),
        )
    ),
    *(_variant(UncertainLoad, of, "uncertain", "with an uncertain load") for of in ("desks", "reservoir")),
]
