"""The command line. Each command imports what it needs when it is called, so that --help is quick."""

import io
import os
import sys
import warnings
from typing import Annotated

import typer

import twinopt
from twinopt.actors.signals import graceful_shutdown
from twinopt.cli import cache, metamodel, methods, simulate, start, status
from twinopt.engine.errors import InputError, TwinoptError

NO_RESULT, BAD_INPUT, INTERRUPTED = 1, 2, 130

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (
    start.init,
    start.check,
    simulate.run,
    simulate.evaluate,
    simulate.sweep,
    status.status,
    status.report,
    methods.methods,
):
    app.command()(command)
app.add_typer(metamodel.app, name="metamodel")
app.add_typer(cache.app, name="cache")


def _version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"twinopt {twinopt.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Print the version.")] = False,
) -> None:
    """Find the best settings of a slow, noisy simulation. Begin with: twinopt init"""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"Note: {message}\n"
    try:
        with graceful_shutdown():
            app(prog_name="twinopt")
    except TwinoptError as error:
        typer.echo(error, err=True)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else NO_RESULT)
    except KeyboardInterrupt as stop:
        sys.exit(getattr(stop, "code", INTERRUPTED))
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
