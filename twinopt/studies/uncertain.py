"""The [uncertain] table of a study."""

from collections.abc import Collection, Mapping
from typing import Any

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.problem.uncertain import Distribution, UncertainInputs
from twinopt.engine.space.variables import plain
from twinopt.studies.fidelity import Fidelity
from twinopt.studies.schema import SimulationTable

MOST_UNCERTAIN = 30


def read_uncertain(tables: Mapping[str, Any], fidelity: Fidelity | None) -> UncertainInputs:
    if len(tables["uncertain"]) > MOST_UNCERTAIN:
        raise InputError(f"uncertain: it has more than {MOST_UNCERTAIN} parameters; draw the minor ones in the model")
    distributions, parameters = {}, tables["model"].get("parameters")
    for name, table in tables["uncertain"].items():
        with at(f"uncertain.{shorten(name)}"):
            if fidelity and name == fidelity.parameter:
                raise InputError("it sets the level of fidelity too; remove one of the two")
            if isinstance(parameters, Mapping) and isinstance(parameters.get(head := str(name).split(".")[0]), Mapping):
                raise InputError(
                    f"{head} is a table, and a part of one cannot be drawn; make it a parameter of its own"
                )
            distributions[name] = Distribution.read(plain(table))
    return UncertainInputs(distributions, SimulationTable.read(plain(tables["simulation"]), "simulation").seed)


def check_not_variables(uncertain: UncertainInputs, fidelity: Fidelity | None, variables: Collection[str]) -> None:
    places = {name: f"uncertain.{name}" for name in uncertain.distributions}
    for name, place in (places | ({fidelity.parameter: "model.fidelity"} if fidelity else {})).items():
        if name in variables:
            raise InputError(f"{place}: {name} is a variable, which the search sets; remove one of the two")
