"""What an import assumes, from the help of the flags that set it."""

import click

from benchmarks.pages import markdown
from busgym.cli.main import cli


def tables() -> dict[str, str]:
    context = click.Context(cli)
    command = cli.get_command(context, "import").get_command(context, "gtfs")
    rows = []
    for option in command.params:
        meaning, _, assumed = (getattr(option, "help", None) or "").partition("[assumed: ")
        if assumed:
            rows.append([f"`{option.opts[0]}`", meaning.strip(), assumed.removesuffix("]")])
    return {"assumptions": markdown(["Flag", "Meaning", "Assumed unless you give it"], rows)}
