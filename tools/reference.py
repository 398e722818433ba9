"""Write the generated parts of the manual's reference, from the docstrings and the declarations in the code.

A page marks each such part with `<!-- generated: KIND NAME ... -->` and `<!-- end -->`. KIND is a key of WRITERS.
"""

import ast
import enum
import inspect
import itertools
import json
import pkgutil
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import typer

from twinopt.cli import app
from twinopt.cli.methods import describe
from twinopt.engine.methods import METHODS, method_class

ROOT = Path(__file__).resolve().parents[1]
PART = re.compile(r"(<!-- generated: (\w+)(.*?) -->\n).*?(<!-- end -->)", re.DOTALL)
# An option that so many commands have is explained only once.
SHARED_BY = 3


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(cell.split()).replace("|", "\\|") for cell in line) + " |" for line in lines
    )


def attribute_docstrings(kind: type) -> dict[str, str]:
    """Those of the class and of its bases, by the attribute's name."""
    found = {}
    for owner in (owner for owner in reversed(kind.__mro__) if owner.__module__.startswith("twinopt")):
        (definition,) = ast.parse(inspect.getsource(owner)).body
        for field, following in itertools.pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr):
                found[field.target.id] = following.value.value
    return found


def shown(default: Any) -> str:
    return "" if default in (None, (), [], {}) else f"`{json.dumps(default)}`"


def keys(name: str) -> str:
    """The keys of a table in a study file."""
    kind = pkgutil.resolve_name(f"twinopt.{name}")
    docstrings, rows = attribute_docstrings(kind), []
    for key, field in kind.model_fields.items():
        default = None if field.is_required() else field.get_default(call_default_factory=True)
        rows.append([f"`{field.alias or key}`", shown(default), field.description or docstrings[key]])
    return table(["key", "default", "meaning"], rows)


def fields(name: str) -> str:
    """The keys of a result, or of a part of one."""
    docstrings = attribute_docstrings(pkgutil.resolve_name(f"twinopt.{name}"))
    return table(["key", "meaning"], ([f"`{key}`", text] for key, text in docstrings.items()))


def prose(docstring: str) -> str:
    """As Markdown. A paragraph of `name: meaning` lines becomes a list, and one of >>> lines a block of code."""
    paragraphs = []
    for paragraph in docstring.split("\n\n"):
        if paragraph.startswith(">>>"):
            paragraph = f"```pycon\n{paragraph}\n```"
        elif re.match(r"[a-z_, ]+: ", paragraph):
            paragraph = re.sub(
                r"(?m)^([a-z_, ]+): ", lambda names: f"- `{names[1].replace(', ', '`, `')}`: ", paragraph
            )
        paragraphs.append(paragraph)
    return "\n\n".join(paragraphs)


def signature(name: str, found: Any) -> str:
    if isinstance(found, property) or (inspect.isclass(found) and not inspect.isfunction(vars(found).get("__init__"))):
        return name
    if hasattr(found, "__dataclass_fields__"):
        return name
    parameters = [own.replace(annotation=own.empty) for own in inspect.signature(found).parameters.values()]
    return name + str(inspect.Signature([own for own in parameters if own.name != "self"]))


def api(name: str, *members: str) -> str:
    """An exported function or class, with those of its members that are supported."""
    found = pkgutil.resolve_name(f"twinopt:{name}")
    parts = [f"### {name}"]
    if (call := signature(name, found)) != name:
        parts.append("```text\n" + textwrap.fill(f"twinopt.{call}", 100, subsequent_indent="    ") + "\n```")
    parts.append(prose(inspect.getdoc(found)))
    for member in members:
        own = getattr(found, member)
        parts.append(f"**`{signature(member, own)}`**: {prose(inspect.getdoc(own))}")
    return "\n\n".join(parts)


def leaves(command: Any, name: str = "twinopt") -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands"):
        yield name, command
    for word, below in getattr(command, "commands", {}).items():
        yield from leaves(below, f"{name} {word}")


def option_row(option: Any) -> tuple[str, str]:
    choices = type(option.default) if isinstance(option.default, enum.Enum) else ()
    default = (
        option.show_default if isinstance(option.show_default, str) else None if option.is_flag else option.default
    )
    meaning = f"{option.help}" + (f" One of {', '.join(map(str, choices))}." if choices else "")
    value = f" {option.metavar}" if option.metavar and not option.is_flag else ""
    return f"`{option.opts[0]}{value}`", meaning + (f" Default: {default}." if default is not None else "")


def commands() -> str:
    found = dict(leaves(typer.main.get_command(app)))
    rows = {
        name: [option_row(own) for own in command.params if own.param_type_name == "option"]
        for name, command in found.items()
    }
    shared = [row for row, count in Counter(itertools.chain(*rows.values())).items() if count >= SHARED_BY]
    parts = ["## Options that several commands take", table(["option", "meaning"], shared)]
    for name, command in found.items():
        arguments = [own.metavar or own.name.upper() for own in command.params if own.param_type_name == "argument"]
        usage = [
            name,
            *arguments,
            *(f"[{flag.strip('`').split()[0]}]" for flag, _ in shared if (flag, _) in rows[name]),
        ]
        line = textwrap.fill(" ".join(usage), 100, subsequent_indent="    ", break_on_hyphens=False)
        parts += [f"## {name}", inspect.cleandoc(command.help), f"```text\n{line}\n```"]
        if own := [row for row in rows[name] if row not in shared]:
            parts.append(table(["option", "meaning"], own))
    return "\n\n".join(parts)


def methods() -> str:
    parts = []
    for name in METHODS:
        parts += [f"## {name}", prose(inspect.getdoc(method_class(name)))]
        rows = [
            [f"`{own['name']}`", shown(own["default"]), own["values"], own["description"]]
            for own in describe(name)["settings"]
        ]
        parts += [table(["setting", "default", "values", "meaning"], rows)] if rows else []
    return "\n\n".join(parts)


WRITERS = {"keys": keys, "fields": fields, "api": api, "commands": commands, "methods": methods}


def brought_up_to_date(page: Path) -> str:
    def written(part: re.Match[str]) -> str:
        return f"{part[1]}\n{WRITERS[part[2]](*part[3].split())}\n\n{part[4]}"

    return PART.sub(written, page.read_text("utf-8"))


if __name__ == "__main__":
    for page in (ROOT / "docs").rglob("*.md"):
        if (text := brought_up_to_date(page)) != page.read_text("utf-8"):
            page.write_text(text, encoding="utf-8")
