"""The labels and units that a study gives its outputs and its objective. They are for readers, and change no run."""

from collections.abc import Collection, Mapping
from typing import Any

from twinopt.engine.errors import InputError, shorten, suggest
from twinopt.engine.records import series_in
from twinopt.studies.schema import LabelTable


def read_labels(tables: Mapping[str, Any]) -> dict[str, Any]:
    """As a result's `study` holds them: the objective's `label` and `unit`, and a table of those for `outputs`."""
    outputs = {}
    for name, table in tables["outputs"].items():
        place = f"outputs.{shorten(name)}"
        if not isinstance(table, Mapping):
            raise InputError(f'{place}: it should be a table; write it like {{ label = "Mean wait", unit = "min" }}')
        outputs[str(name)] = _read(table, place)
    own = {key: value for key, value in tables["objective"].items() if key in LabelTable.model_fields}
    return _read(own, "objective") | {"outputs": outputs}


def _read(table: Mapping[str, Any], place: str) -> dict[str, Any]:
    return {key: " ".join(text.split()) for key, text in LabelTable.read(dict(table), place) if text and text.strip()}


def label_notes(labels: Mapping[str, Any], outputs: Collection[str]) -> list[str]:
    """On each label that belongs to none of the `outputs`, which are known only once the model has run."""
    known = [*outputs, *series_in(outputs, 1)]
    unknown = [name for name in labels["outputs"] if outputs and name not in known]
    return [f"outputs.{shorten(name)}: the model gave no such output; {suggest(name, known)}" for name in unknown]
