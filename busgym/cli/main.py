"""The entry point: finds the subcommand, and turns refusals into messages."""

import importlib
import io
import sys
from pathlib import Path
from typing import Any

import click

from busgym.errors import InputError, MissingExtraError, naming_flags, unknown_name
from busgym.interrupts import interruptible

# Each command is `NAME_command` in its module, and imports what is heavy only when it runs.
_MODULES = {
    "evaluate": "evaluate",
    "benchmark": "evaluate",
    "scenario": "scenario",
    "train": "train",
    "tune": "experiments",
    "sweep": "experiments",
    "plan": "advice",
    "report": "advice",
    "render": "scenario",
    "dataset": "evaluate",
    "reproduce": "experiments",
    "import": "imports",
}
_BAD_INPUT = 2
_INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in _MODULES:
            raise click.UsageError(unknown_name("command", cmd_name, _MODULES), ctx)
        module = importlib.import_module(f"busgym.cli.{_MODULES[cmd_name]}")
        return getattr(module, f"{cmd_name}_command")

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with interruptible(), naming_flags():
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader has gone
        except (InputError, OSError, MissingExtraError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(_BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(_INTERRUPTED)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="busgym")
def cli() -> None:
    """Simulate a bus corridor, and find out whether holding buses pays on it."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a console may lack a stop's letters
    sys.path.append(str(Path.cwd()))  # for python:module.attribute; last, to shadow nothing
    cli(prog_name="busgym")
