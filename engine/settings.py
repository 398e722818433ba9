"""Validated tables of settings, and the translation of Pydantic's errors into ours."""

import os
import re
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, GetCoreSchemaHandler, ValidationError, model_validator
from pydantic_core import core_schema

from twinopt.engine.errors import InputError, shorten, suggest

LARGEST_SIZE = 1_000_000

# Text, for which a program may also give a Path.
FileName = Annotated[str, BeforeValidator(lambda file: os.fspath(file) if isinstance(file, os.PathLike) else file)]
# One text where a list of them is expected is taken for a list of one.
Texts = Annotated[list[str], BeforeValidator(lambda given: [given] if isinstance(given, str) else given)]


class Settings(BaseModel):
    """A frozen table that refuses unknown keys."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, arbitrary_types_allowed=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        for key, value in table.items() if isinstance(table, dict) else ():
            if key not in fields:
                raise ValueError(f"unknown key {shorten(key)!r}; {suggest(key, fields)}")
            if isinstance(value, bool) and fields[key].annotation in (int, float, int | None, float | None):
                raise ValueError(f"{key} is {str(value).lower()}; give a number")
        return table

    @classmethod
    def read(cls, table: object, place: str = "") -> Self:
        """Validate `table`, which stands at `place`. The first fault is raised as an InputError."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(_explain(error, place)) from None


def _explain(error: ValidationError, place: str) -> str:
    fault = error.errors()[0]
    # Pydantic also lists the member of a union that it was trying, which is no key of the user's.
    keys = [key for key in map(str, fault["loc"]) if not re.search(r"[\[-]|^(int|float|str|bool)$", key)]
    if fault["type"] == "value_error":
        cause = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        cause = "this key is missing; add it"
    elif fault["type"] in ("model_type", "dict_type"):
        cause = f"should be a table, not {shorten(repr(fault['input']))}"
    else:
        cause = f"{fault['msg'].removeprefix('Input ').split(', unable')[0]}, not {shorten(repr(fault['input']))}"
    where = ".".join(filter(None, [place, *keys]))
    return f"{where}: {cause}" if where else cause


class Size(str):
    """A count, given outright (20) or for each variable ("2n")."""

    def given(self, n: int) -> int:
        """The count for a space of `n` variables."""
        return max(1, round(float(self[:-1] or 1) * n)) if self.endswith("n") else int(self)

    @classmethod
    def _parse(cls, value: object) -> "Size":
        text = re.sub(r"[\s*]", "", str(value))
        if not re.fullmatch(r"\d+|(\d+(\.\d+)?)?n", text) or not 0 < float(text.rstrip("n") or 1) <= LARGEST_SIZE:
            raise ValueError(f'{shorten(value)} is no size; give a whole number from 1 to {LARGEST_SIZE:,}, or "2n"')
        return cls(text)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: type, handler: GetCoreSchemaHandler) -> core_schema.CoreSchema:
        plain = core_schema.plain_serializer_function_ser_schema(lambda size: str(size) if "n" in size else int(size))
        return core_schema.no_info_plain_validator_function(cls._parse, serialization=plain)
