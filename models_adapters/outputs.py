"""The outputs of a run, from whatever its model returned."""

import math
from collections.abc import Mapping
from typing import Any

from twinopt.engine.errors import shorten
from twinopt.engine.records import Outputs
from twinopt.models_adapters.protocol import RunError

MOST_OUTPUTS = 10_000
_CURE = "return a number or a dict of numbers"


def outputs_of(returned: object) -> Outputs:
    if type(returned) is float and math.isfinite(returned):
        return {"value": returned}
    for converter in () if type(returned) is dict else ("_asdict", "to_dict"):
        # A named tuple, or a pandas Series.
        returned = getattr(returned, converter)() if hasattr(returned, converter) else returned
    if not isinstance(returned, Mapping):
        outputs = {"value": _number(returned, "the model returned")}
    elif len(returned) > MOST_OUTPUTS:
        raise RunError(f"the model returned more than {MOST_OUTPUTS:,} outputs, which is the limit; return fewer")
    else:
        outputs = {str(k): v if type(v) is float else _number(v, f"the output {k} is") for k, v in returned.items()}
    # One output that is NaN may be one that this objective does not use.
    if not any(map(math.isfinite, outputs.values())):
        raise RunError(f"the model returned {shorten(repr(returned))}; {_CURE}, and a finite one")
    return outputs


def _number(value: Any, subject: str) -> float:
    try:
        if not isinstance(value, str | bytes | complex) and not getattr(value, "ndim", 0):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    shown = "None" if value is None else f"{'an' if type(value).__name__[0] in 'aeiou' else 'a'} {type(value).__name__}"
    raise RunError(f"{subject} {shown}; {_CURE}")
