"""The keys of a study's [model] table that describe an external program."""

import os
import re
from pathlib import PurePath, PureWindowsPath
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from twinopt.engine.errors import shorten
from twinopt.engine.files.text import encoding_of
from twinopt.engine.settings import FileName, Settings
from twinopt.models_adapters.command.placeholders import spell
from twinopt.models_adapters.command.readings import Format, Reader


def _listed(given: object) -> object:
    return () if given is None else [given] if isinstance(given, str | os.PathLike) else given


FileNames = Annotated[tuple[FileName, ...], BeforeValidator(_listed)]


class CommandSettings(Settings):
    command: list[str] = Field(description="The program and its arguments, which may hold {placeholders}.")
    persistent: bool = Field(False, description="Start it once, and exchange one line of JSON for each run.")
    template: FileNames = Field((), description="The files whose {placeholders} are filled for each run.")
    input_file: FileNames = Field((), description="The names of the filled templates, or else of the inputs as JSON.")
    output_file: FileNames = Field((), description="The files that hold the outputs, if they are not printed.")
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
    def _inside_the_run(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if (path := PureWindowsPath(name)).anchor or ".." in path.parts or not path.name:
                raise ValueError(f"{shorten(name)!r} is outside the run's own folder; give a name such as results.csv")
        return names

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
        if self.template and len(self.filled_files) != len(self.template):
            counts = f"template has {len(self.template)} files, and input_file {len(self.input_file)}"
            raise ValueError(f"{counts}; give an input_file for each template, in the same order")
        for names in (self.filled_files, self.output_file):
            for name in (name for name in names if names.count(name) > 1):
                raise ValueError(f"two files of a run are both named {shorten(name)!r}; give each a name of its own")
        return self

    def facts(self) -> dict[str, Any]:
        """What these keys add to a model's identity. One name counts as it did when the keys took no lists."""
        facts = self.model_dump(exclude_defaults=True)
        for key in facts.keys() & {"template", "input_file", "output_file"}:
            facts[key] = facts[key][0] if len(facts[key]) == 1 else list(facts[key])
        return facts

    @property
    def filled_files(self) -> list[str]:
        """Where a run's inputs are written: by default each template's name without its .template or .tmpl."""
        return list(self.input_file or map(self._filled_name, self.template))

    def _filled_name(self, template: str) -> str:
        path = PurePath(os.path.normpath(template))
        # An argument that names the template must lead to the filled one.
        keeps_folder = not path.anchor and ".." not in path.parts
        name = str(path) if keeps_folder else path.name
        named = any(template in argument for argument in self.command)
        return name if named else re.sub(r"(?i)\.(template|tmpl|tpl)(?=(\.\w+)?$)", "", name)

    @property
    def reader(self) -> Reader:
        patterns = {"value": self.pattern} if isinstance(self.pattern, str) else self.pattern
        return Reader(self.output_format, patterns, self.encoding, self.decimal, self.units)
