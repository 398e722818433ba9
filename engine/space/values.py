"""The list and the dict in which a model is given what a plain one cannot say."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from twinopt.engine.errors import shorten, suggest


class NamedList(list[Any]):
    """A list whose elements can also be had by their `names`."""

    def __init__(self, values: Iterable[Any] = (), names: Sequence[str] = ()) -> None:
        super().__init__(values)
        self.names = names

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            if key not in self.names:
                raise KeyError(f"the list has no element {shorten(key)!r}; {suggest(key, self.names)}")
            key = self.names.index(key)
        return super().__getitem__(key)


class PartialPoint(dict[str, Any]):
    """A point's values, which lack the variables named in `absent`."""

    absent: tuple[str, ...] = ()


def flattened(point: Mapping[str, Any]) -> list[Any]:
    """A point's values with each list spread out."""
    return [element for value in point.values() for element in (value if isinstance(value, list) else [value])]
