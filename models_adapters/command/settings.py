"""The keys of a study's [model] table that describe an external program."""

import os
import re
from pathlib import PurePath, PureWindowsPath
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from twinopt.engine.errors import shorten
from twinopt.engine.files.text import encoding_of
from twinopt.engine.settings import FileName, Settings
from twinopt.models_adapters.command.placeholders import spell
from twinopt.models_adapters.command.readings import Format, Reader


class CommandSettings(Settings):
    command: list[str] = Field(description="The program and its arguments, which may hold {placeholders}.")
    persistent: bool = Field(False, description="Start it once, and exchange one line of JSON for each run.")
    template: FileName | None = Field(None, description="A file whose {placeholders} are filled for each run.")
    input_file: str | None = Field(None, description="The name of the filled template, or else of the inputs as JSON.")
    output_file: str | None = Field(None, description="The file that holds the outputs, if they are not printed.")
    output_format: Format = Field("auto", description="The form of the outputs.")
    pattern: str | dict[str, str] | None = Field(None, description="A regular expression, or one for each output.")
    encoding: str | None = Field(None, description="The code page of the template and the outputs.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark in outputs such as 1,234.")
    units: dict[str, str] | None = Field(None, description="The unit to which an output is converted, by its name.")

    @field_validator("command", mode="before")
    @classmethod
    def _arguments(cls, command: Any) -> Any:
        if not isinstance(command, list | tuple) or not command or command[0] == "":
            raise ValueError('give the program and each argument as a list, such as ["./sim", "--seed", "{seed}"]')
        if any("\0" in str(argument) for argument in command):
            raise ValueError("no argument can hold a zero character; remove it")
        return [spell(item) if isinstance(item, int | float | os.PathLike) else item for item in command]

    @field_validator("input_file", "output_file")
    @classmethod
    def _inside_the_run(cls, name: str | None) -> str | None:
        if name is not None and ((path := PureWindowsPath(name)).anchor or ".." in path.parts or not path.name):
            raise ValueError(f"{shorten(name)!r} is outside the run's own folder; give a name such as results.csv")
        return name

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        return encoding and encoding_of(b"", encoding)

    @field_validator("pattern")
    @classmethod
    def _compiles(cls, pattern: str | dict[str, str] | None) -> str | dict[str, str] | None:
        for text in [pattern] if isinstance(pattern, str) else (pattern or {}).values():
            try:
                compiled = re.compile(text)
            except (re.error, RecursionError, OverflowError) as error:
                raise ValueError(f"{shorten(text)!r} is no regular expression ({error}); correct it") from None
            if compiled.groups > 1 and not compiled.groupindex:
                raise ValueError(f"{shorten(text)!r} has several groups; name each output as (?P<cost>...)")
        return pattern

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.pattern and self.output_format != "auto":
            raise ValueError("pattern and output_format both say how to read the outputs; keep one")
        for key in ("template", "input_file", "output_file", "pattern") if self.persistent else ():
            if getattr(self, key):
                raise ValueError(f"a persistent program exchanges only lines of JSON; remove {key}")
        if self.persistent and self.output_format not in ("auto", "json"):
            raise ValueError("a persistent program answers in JSON; remove output_format")
        return self

    @property
    def filled_file(self) -> str | None:
        """Where a run's inputs are written: by default the template's name without its .template or .tmpl."""
        if self.input_file or not self.template:
            return self.input_file
        path = PurePath(os.path.normpath(self.template))
        # An argument that names the template must lead to the filled one.
        keeps_folder = not path.anchor and ".." not in path.parts
        name = str(path) if keeps_folder else path.name
        named = any(self.template in argument for argument in self.command)
        return name if named else re.sub(r"(?i)\.(template|tmpl|tpl)(?=(\.\w+)?$)", "", name)

    @property
    def reader(self) -> Reader:
        patterns = {"value": self.pattern} if isinstance(self.pattern, str) else self.pattern
        return Reader(self.output_format, patterns, self.encoding, self.decimal, self.units)
