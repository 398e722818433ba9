"""What the two ways of running a program share: its command, its files and its identity."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from twinopt.engine.errors import InputError, at
from twinopt.models_adapters.command.files import Program, is_python, locate, named_files, release_of
from twinopt.models_adapters.command.placeholders import fill_argument, names_in
from twinopt.models_adapters.command.settings import CommandSettings
from twinopt.models_adapters.identity.hashes import matching
from twinopt.models_adapters.identity.imports import local_imports
from twinopt.models_adapters.protocol import Adapter, Sources


class CommandLine(Adapter):
    """`files` are those that the study lists. A run finds them, and those that the command names, in its folder."""

    mirrored = True

    def __init__(self, settings: CommandSettings, parameters: Mapping[str, Any], files: Sequence[str] = ()) -> None:
        super().__init__(parameters)
        self.settings = settings
        self.files = [os.fspath(file) for file in files]

    def sources(self, folder: Path) -> Sources:
        folder = folder.absolute()
        program = self.program(folder)
        files = [*program.code, *(folder / name for name in self._named(folder, program))]
        for script in program.python:
            files += local_imports(script, [folder] if "PYTHONPATH" in program.environment else [])
        files += [folder / name for name in self.settings.template]
        facts = self.settings.facts()
        first, *rest = (argument.replace(f"{folder}{os.sep}", "") for argument in self.settings.command)
        # Like a Python model, a script keeps its identity from one machine's interpreter to another's.
        facts["command"] = ["python" if is_python(first) else first, *rest]
        if release := release_of(Path(program.start[0])):
            facts["release"] = release
        return Sources(facts, list(dict.fromkeys(Path(os.path.abspath(file)) for file in files)))

    def check(self, folder: Path, lowest: Mapping[str, Any], highest: Mapping[str, Any]) -> None:
        if "seed" in lowest or "seed" in self.parameters:
            raise InputError("model: a program is given the run's seed as 'seed'; rename the variable or parameter")
        for name in lowest.keys() & self.parameters.keys():
            raise InputError(f"model.parameters: {name} is also a variable; rename or remove one of the two")

    def program(self, folder: Path) -> Program:
        with at("model.command"):
            return locate(self._fixed(), folder)

    def inputs(self, x: Mapping[str, Any], seed: int) -> dict[str, Any]:
        return {**self.parameters_for(seed), **x, "seed": seed}

    def request(self, x: Mapping[str, Any], seed: int) -> bytes:
        """One line of JSON, in ASCII so that the program's code page does not matter."""
        return json.dumps(self.inputs(x, seed), default=str).encode() + b"\n"

    def arguments(self, program: Program, values: Mapping[str, Any]) -> list[str]:
        arguments = list(program.start)
        with at("model.command"):
            for place, argument in enumerate(self.settings.command[1:], start=1):
                arguments += [program.scripts[place]] if place in program.scripts else fill_argument(argument, values)
        return arguments

    def files_to_copy(self, folder: Path, program: Program) -> list[str]:
        """The files to put in a run's folder."""
        listed = [os.path.normpath(name) for pattern in self.files for name in matching(pattern, folder)]
        return list(dict.fromkeys([*self._named(folder, program), *listed]))

    def _fixed(self) -> list[str]:
        """The command, with the arguments filled in that are the same in every run."""
        return [
            ",".join(fill_argument(argument, self.parameters))
            if names_in(argument) <= set(self.parameters)
            else argument
            for argument in self.settings.command
        ]

    def _named(self, folder: Path, program: Program) -> list[str]:
        texts = [text for place, text in enumerate(self._fixed()) if place and place not in program.scripts]
        # A parameter's relative path would lead nowhere from a run's folder unless the file came along.
        texts += [str(v) for v in self.parameters.values() if isinstance(v, str | Path) and not os.path.isabs(v)]
        written = [Path(name) for name in (*self.settings.filled_files, *self.settings.output_file)]
        # What a trial by hand left in the study's folder is no part of the model.
        skipped = {*map(str, written), *(str(Path(name).parent) for name in self.settings.output_file)}
        return named_files(texts, folder, skipped)
