"""Any program as a model: started for each run, without a shell, in a folder of its own."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, at, shorten
from twinopt.engine.files.text import MARKS, decode_verbatim, encoding_of, read_bytes, size_of, wide_encoding
from twinopt.engine.files.workbooks import is_workbook
from twinopt.models_adapters.command.base import CommandLine
from twinopt.models_adapters.command.files import run_folder
from twinopt.models_adapters.command.persistent import PersistentCommand
from twinopt.models_adapters.command.placeholders import ABSENT, fill
from twinopt.models_adapters.command.process import ProgramProcess
from twinopt.models_adapters.command.readings import NoOutputsError
from twinopt.models_adapters.command.settings import CommandSettings
from twinopt.models_adapters.protocol import Adapter, Model, RunError, Sources

__all__ = ["CommandSettings", "command_adapter"]

# Outputs are looked for in this much of the end of what a program prints.
KEPT_OUTPUT = 4 << 20
LARGEST_OUTPUT_FILE = 64 << 20
LARGEST_TEMPLATE = 64 << 20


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
        self._template(folder)
        return super().sources(folder)

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        super().check(folder, lowest, highest)
        program, template = self.program(folder.absolute()), self._template(folder)
        for values in (self.inputs(lowest, 1), self.inputs(highest, 1)):
            self.arguments(program, values)
            with at("model.output_file"):
                fill(self.settings.output_file or "", values)
            if template:
                with at(f"model.template: {self.settings.template}"):
                    template.filled(values)

    @contextmanager
    def open(self, folder: Path, scratch: Path) -> Iterator[Model]:
        folder = folder.absolute()
        program, template = self.program(folder), self._template(folder)
        copied = self.files_to_copy(folder, program)

        def run(x: dict[str, Any], seed: int) -> dict[str, float]:
            values, request = self.inputs(x, seed), self.request(x, seed)
            filling = values | dict.fromkeys(getattr(x, "absent", ()), ABSENT)
            # Standard input is a file, so a program that never reads it cannot block the writer.
            with run_folder(scratch, folder, copied) as here, tempfile.TemporaryFile(dir=scratch) as stdin:
                try:
                    if self.settings.filled_file:
                        _clear_path(here, self.settings.filled_file).write_bytes(
                            template.filled(filling) if template else request
                        )
                    name = fill(self.settings.output_file or "", filling)
                    results = _clear_path(here, name) if name and name != self.settings.filled_file else here / name
                    stdin.write(request)
                    stdin.seek(0)
                    printed = _finish(
                        ProgramProcess(self.arguments(program, filling), here, program.environment, stdin)
                    )
                    return self._from_file(results, name, values) if name else self._from_printed(printed, values)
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

    def _from_file(self, path: Path, name: str, inputs: Mapping[str, Any]) -> dict[str, float]:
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

    def _template(self, folder: Path) -> Template | None:
        if self.settings.template is None:
            return None
        with at("model.template"):
            data = read_bytes(folder / self.settings.template, limit=LARGEST_TEMPLATE)
            encoding = encoding_of(data, self.settings.encoding)
            mark = next((mark for mark in MARKS if data.startswith(mark)), b"")
            with at(self.settings.template):
                return Template(decode_verbatim(data, encoding), encoding, mark)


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
