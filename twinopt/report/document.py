"""Reading result.json, from which a report is drawn."""

import json
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError

FORMAT = 1


def read_result(folder: Path) -> dict[str, Any]:
    file = folder / "result.json"
    try:
        document = json.loads(file.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{file} cannot be read ({error.strerror}); name the folder that --out wrote") from None
    except ValueError:
        document = None
    if not isinstance(document, dict) or not isinstance(document.get("format"), int):
        raise InputError(f"{file} is damaged, or is not twinopt's; run the study again, which the cache makes quick")
    if document["format"] > FORMAT:
        raise InputError(f"{file} has format {document['format']}, which is newer than this twinopt reads; upgrade it")
    return document
