"""The studies behind the published tables."""

from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.problems.catalogue import select
from benchmarks.quality.ablations import BASINS, LONG, MECHANISMS, SHORT, TUNING
from benchmarks.quality.contenders import Contender
from benchmarks.quality.measure import keys_of
from benchmarks.quality.results import Key
from benchmarks.quality.versions import CURRENT

# The version that the manual describes, at its defaults and as the peers run.
RELEASE = CURRENT
ONE_IN_FLIGHT = f"{RELEASE} in_flight=1"
REAL_RUNS = f"{RELEASE} ignoring=fidelity"
# The studies of each family in a comparison, unless the command says otherwise.
STUDIES = 30

HELD_OUT, WIDE = select(["wide"], held_out=True), select(["wide"])
_QUICK_PEERS = ["pysot", "pybads", "pybads-noisy", "optuna-tpe", "cobyqa"]


@dataclass(frozen=True)
class Part:
    """Each contender on so many studies of each family, at the family's own budget unless one is given."""

    contenders: Sequence[str]
    families: Sequence[str]
    studies: int
    budget: int | None = None

    def wanted(self) -> list[tuple[Contender, Key]]:
        contenders, keys = list(map(Contender.read, self.contenders)), keys_of(self.families, self.studies, self.budget)
        return [(contender, key) for key in keys for contender in contenders]


def _methods(*names: str) -> list[str]:
    return [f"{RELEASE} method={name}" for name in names]


SUITES = {
    "wide": [
        Part([RELEASE, "0.2.0", "0.1.0"], HELD_OUT, 25),
        Part([RELEASE, "0.2.0", "0.1.0"], TUNING, 10),
        Part([ONE_IN_FLIGHT, "cma-es", *_methods("de", "es", "random")], WIDE, 4),
        Part(_methods("ann"), WIDE, 2),
        Part(_QUICK_PEERS, HELD_OUT, 4),
        Part(_QUICK_PEERS, TUNING, 2),
        Part(["nomad", "nevergrad", "nevergrad-noisy"], HELD_OUT, 2),
    ],
    # A study of 200 runs takes this peer a minute or two.
    "gp": [Part(["optuna-gp"], HELD_OUT, 2), Part(["optuna-gp"], ["appointments", "ambulances", "desks"], 2)],
    "short": [Part([RELEASE, ONE_IN_FLIGHT, "0.2.0", "0.1.0", "optuna-gp", "optuna-tpe"], WIDE, 3, budget=30)],
    "fifty": [Part([RELEASE, "0.2.0", "0.1.0"], HELD_OUT, 10, SHORT)],
    "long": [Part([RELEASE], BASINS, 5, LONG)],
    "fronts": [
        Part([RELEASE, "0.2.0", *_methods("nsga2"), "optuna-tpe", "optuna-nsga2"], select(["fronts"]), 3),
        Part([RELEASE, ONE_IN_FLIGHT, "optuna-gp"], ["desks-front", "pipes-front", "roster-front"], 1, budget=100),
    ],
    "risks": [Part([RELEASE, "0.2.0", "optuna-gp", "optuna-tpe"], select(["risks"]), 4)],
    "fits": [Part([RELEASE, "0.2.0", "dfo-ls", "optuna-tpe"], select(["fits"]), 4)],
    "scenarios": [Part([RELEASE, "0.2.0", "optuna-tpe", "pysot"], select(["scenarios"]), 3)],
    "structures": [
        Part([RELEASE, "0.2.0", *_methods("annealing"), "plain-local-search", "optuna-tpe"], select(["structures"]), 3)
    ],
    "fidelity": [
        Part([RELEASE, REAL_RUNS, "hyperband"], select(["fidelity"]), 6),
        Part([RELEASE, "botorch"], ["appointments-short", "dosing-short"], 2),
        Part([RELEASE, REAL_RUNS], select(["misleading"]), 5),
    ],
    "profiles": [
        Part([RELEASE], select(["profiles"]), 3),
        Part([RELEASE, f"{RELEASE} ignoring=profile"], ["week", "jagged", "greenhouse"], 2),
    ],
    "uncertain": [Part([RELEASE, "optuna-tpe"], select(["uncertain"]), 4)],
    "sampler": [Part(["optuna-twinopt", "optuna-tpe"], ["reactor", "machining", "damper", "servers", "tuning"], 4, 80)],
    "simopt": [
        Part([RELEASE, "pysot"], select(["simopt"]), 2),
        Part(
            [f"simopt-{name}" for name in ("random", "astrodf", "simplex", "strong", "spsa", "adam", "aloe")],
            select(["simopt"]),
            1,
        ),
    ],
    "coco": [Part([RELEASE, "pysot", "cma-es", "optuna-tpe"], select(["coco"]), 3)],
    "ablations": [
        Part([RELEASE, f"{RELEASE} without={name}"], own.families, own.studies, own.budget)
        for name, own in MECHANISMS.items()
    ],
}
