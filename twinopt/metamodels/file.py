"""A metamodel on disk: one JSON file of plain data, which runs no code when it is read."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import numpy as np

from twinopt.engine.errors import InputError, shorten
from twinopt.engine.files.text import read_text
from twinopt.engine.files.writing import write_json
from twinopt.engine.methods.metamodel.annealer import TrainingRegion
from twinopt.engine.settings import Settings
from twinopt.engine.surrogates.networks.network import Activation, Network, inputs_of
from twinopt.metamodels.metamodel import Metamodel, MetamodelSpec

FORMAT, KIND = 1, "metamodel"
LARGEST_FILE = 256 << 20


class _Weights(Settings):
    activation: Activation
    hidden: list[list[float]]
    output: list[float]


class _Document(Settings):
    format: int
    kind: str
    variables: dict[str, dict[str, Any]]
    objective: str | None
    maximise: bool
    constraints: list[str]
    accuracy: list[dict[str, Any]]
    centre: list[float]
    spread: list[float]
    networks: dict[str, _Weights]


def save(metamodel: Metamodel, file: Path) -> None:
    networks = {
        name: {"activation": network.activation, "hidden": network.hidden.tolist(), "output": network.output.tolist()}
        for name, network in metamodel.networks.items()
    }
    spec = dataclasses.asdict(metamodel.spec)
    cloud = {"centre": metamodel.cloud.centre.tolist(), "spread": metamodel.cloud.spread.tolist()}
    head = {"format": FORMAT, "kind": KIND}
    write_json(file, {**head, **spec, "accuracy": metamodel.accuracy, **cloud, "networks": networks})


def load(file: Path) -> Metamodel:
    text = read_text(file, limit=LARGEST_FILE)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("kind") != KIND or not isinstance(document.get("format"), int):
        raise InputError(f"{file} is damaged, or is no metamodel; name a file that `twinopt metamodel fit` saved")
    if document["format"] > FORMAT:
        raise InputError(f"{file} has format {document['format']}, which is newer than this twinopt reads; upgrade it")
    try:
        return _restore(_Document.read(document))
    except InputError as error:
        raise InputError(f"{file} is damaged ({shorten(str(error).partition(';')[0], 120)}); fit it again") from None


def _restore(document: _Document) -> Metamodel:
    spec = MetamodelSpec(document.variables, document.objective, document.maximise, document.constraints)
    box = spec.box()
    width = inputs_of(box, box.top[None]).shape[1] + 1
    networks = {}
    for name, weights in document.networks.items():
        if {len(row) for row in weights.hidden} != {width} or len(weights.output) != len(weights.hidden) + 1:
            raise InputError(f"the weights for {name} do not fit its variables")
        networks[name] = Network(weights.activation, np.array(weights.hidden), np.array(weights.output))
    if not networks:
        raise InputError("it has no network")
    if not len(document.centre) == len(document.spread) == box.n:
        raise InputError("its centre and spread do not fit its variables")
    cloud = TrainingRegion(np.array(document.centre), np.array(document.spread))
    return Metamodel(spec, box, cloud, networks, document.accuracy)
