"""Any program as a model: started for each run, without a shell, in a folder of its own."""

import os
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.files.text import (
    MARKS,
    decode_verbatim,
    encoding_of,
    identifier,
    read_bytes,
    size_of,
    wide_encoding,
)
from twinopt.engine.files.workbooks import is_workbook
from twinopt.models_adapters.command.base import CommandLine
from twinopt.models_adapters.command.files import run_folder
from twinopt.models_adapters.command.persistent import PersistentCommand
from twinopt.models_adapters.command.placeholders import ABSENT, fill, placeholders_in
from twinopt.models_adapters.command.process import ProgramProcess
from twinopt.models_adapters.command.readings import NoOutputsError
from twinopt.models_adapters.command.settings import CommandSettings
from twinopt.models_adapters.outputs import ParsedOutputs
from twinopt.models_adapters.protocol import Adapter, Defaults, Model, Placeholder, RunError, Sources

__all__ = ["CommandSettings", "command_adapter"]

# Outputs are looked for in this much of the end of what a program prints.
KEPT_OUTPUT = 4 << 20
LARGEST_OUTPUT_FILE = 64 << 20
LARGEST_TEMPLATE = 64 << 20
LARGEST_SEED = 2**31 - 2


def command_adapter(settings: CommandSettings, parameters: Mapping[str, Any], files: Sequence[str] = ()) -> Adapter:
    return (PersistentCommand if settings.persistent else Command)(settings, parameters, files)


@dataclass(frozen=True)
class Template:
    """A file that is filled and written again as it was saved, since its program may read no other form."""

    text: str
    encoding: str
    mark: bytes

    def filled(self, values: Mapping[str, Any]) -> bytes:
        try:
            return self.mark + fill(self.text, values).encode(self.encoding)
        except UnicodeEncodeError as error:
            letter = error.object[error.start]
            raise InputError(f"{self.encoding} has no {letter!r}; save it as UTF-8, or set model.encoding") from None


class Command(CommandLine):
    def sources(self, folder: Path) -> Sources:
        self._templates(folder)
        return super().sources(folder)

    def defaults(self, folder: Path) -> Defaults:
        fixed, found = self.inputs({}, LARGEST_SEED), list[Placeholder]()
        for argument in self.settings.command[1:]:
            found += placeholders_in(argument, "model.command", fixed, in_file=False)
        for name, template in zip(self.settings.template, self._templates(folder), strict=True):
            found += placeholders_in(template.text, f"model.template: {name}", fixed, in_file=True)
        return Defaults(placeholders=found)

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        super().check(folder, lowest, highest)
        program, templates = self.program(folder.absolute()), self._templates(folder)
        for values in (self.inputs(lowest, 1), self.inputs(highest, 1)):
            self.arguments(program, values)
            with at("model.output_file"):
                for name in self.settings.output_file:
                    fill(name, values)
            for name, template in zip(self.settings.template, templates, strict=True):
                with at(f"model.template: {name}"):
                    template.filled(values)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        folder = folder.absolute()
        program, templates, written = self.program(folder), self._templates(folder), self.settings.filled_files
        copied = self.files_to_copy(folder, program)

        def run(x: dict[str, Any], seed: int) -> dict[str, float]:
            values, request = self.inputs(x, seed), self.request(x, seed)
            filling = values | dict.fromkeys(getattr(x, "absent", ()), ABSENT)
            # Standard input is a file, so a program that never reads it cannot block the writer.
            with run_folder(scratch, folder, copied) as here, tempfile.TemporaryFile(dir=scratch) as stdin:
                try:
                    for place, name in enumerate(written):
                        _clear_path(here, name).write_bytes(templates[place].filled(filling) if templates else request)
                    names = [fill(name, filling) for name in self.settings.output_file]
                    results = {name: here / name if name in written else _clear_path(here, name) for name in names}
                    stdin.write(request)
                    stdin.seek(0)
                    printed = _finish(
                        ProgramProcess(self.arguments(program, filling), here, program.environment, stdin)
                    )
                    self.keeper.collect(here)
                    if not names:
                        return self._from_printed(printed, values)
                    return _merged({name: self._from_file(path, name, values) for name, path in results.items()})
                except InputError as error:
                    raise RunError(str(error)) from None

        yield run

    def _from_printed(self, printed: "Printed", inputs: Mapping[str, Any]) -> dict[str, float]:
        reader = self.settings.reader
        text = reader.text(printed.end, printed.encoding)
        try:
            return reader.read(text.partition("\n")[2] if printed.cut else text, inputs)
        except NoOutputsError as error:
            if printed.cut:
                cause = f"the last {size_of(KEPT_OUTPUT)} that the program printed, which is the limit, hold no outputs"
                raise RunError(f"{cause}; print them last, or set model.output_file") from None
            raise RunError(f"the program printed {error}") from None

    def _from_file(self, path: Path, name: str, inputs: Mapping[str, Any]) -> ParsedOutputs:
        if not path.is_file():
            present = shorten(", ".join(sorted(os.listdir(path.parent)))) if path.parent.is_dir() else ""
            raise RunError(f"the program wrote no {name} (its folder holds {present or 'nothing'}); check output_file")
        reader = self.settings.reader
        data = read_bytes(path, limit=LARGEST_OUTPUT_FILE)
        with at(name):
            text = reader.file_text(data)
        try:
            return reader.read(text, inputs, table=path.suffix.lower() in (".csv", ".tsv") or is_workbook(data))
        except NoOutputsError as error:
            raise RunError(f"{name} holds {error}") from None

    def _templates(self, folder: Path) -> list[Template]:
        templates = []
        with at("model.template"):
            for name in self.settings.template:
                data = read_bytes(folder / name, limit=LARGEST_TEMPLATE)
                encoding = encoding_of(data, self.settings.encoding)
                mark = next((mark for mark in MARKS if data.startswith(mark)), b"")
                with at(name):
                    templates.append(Template(decode_verbatim(data, encoding), encoding, mark))
        return templates


def _merged(files: Mapping[str, ParsedOutputs]) -> ParsedOutputs:
    """The outputs of several files. A name that two of them have gets the name of each file in front of it."""
    if len(files) == 1:
        return next(iter(files.values()))
    counts = Counter(name for own in files.values() for name in {*own, *own.metadata, *(own.series or ())})
    stems = [Path(file).stem for file in files]
    merged = ParsedOutputs()
    for file, stem, own in zip(files, stems, files.values(), strict=True):
        prefix = identifier(stem if stems.count(stem) == 1 else file)
        names = {name: f"{prefix}_{name}" if count > 1 else name for name, count in counts.items()}
        merged.update({names[name]: value for name, value in own.items()})
        merged.metadata |= {names[name]: unit for name, unit in own.metadata.items()}
        if own.series is not None:
            merged.series = (merged.series or {}) | {names[name]: each for name, each in own.series.items()}
    return merged


@dataclass(frozen=True)
class Printed:
    """The end of a program's standard output. If it was `cut`, its first line is incomplete."""

    end: bytes
    cut: bool
    encoding: str | None


def _finish(process: ProgramProcess) -> Printed:
    kept = bytearray()
    encoding, cut = None, False
    try:
        for chunk in process.output():
            kept += chunk
            if len(kept) > KEPT_OUTPUT + 4:
                encoding, cut = encoding if cut else wide_encoding(bytes(kept[:4096])), True
                # Whole code units, whatever the encoding.
                del kept[: (len(kept) - KEPT_OUTPUT) // 4 * 4]
    finally:
        process.stop()
    if process.child.returncode:
        raise RunError(f"the program {process.ending()}")
    return Printed(bytes(kept), cut, encoding)


def _clear_path(here: Path, name: str) -> Path:
    """A place for a file of this run. A copy brought from the study's folder must not pass for it."""
    path = Path(os.path.abspath(here / name))
    if here.absolute() not in path.parents:
        raise RunError(f"{shorten(name)!r} is outside the run's own folder; keep .. and / out of the choices in it")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    return path
