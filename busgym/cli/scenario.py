"""`busgym scenario`."""

import itertools

import click

from busgym.cli import options
from busgym.files import check_output_file, write_text


@click.command("scenario")
@options.scenario
@options.overrides
@click.option("--out", metavar="FILE.toml", help="Write a commented copy to edit.")
@options.force
def command(scenario: str, overrides: tuple[str, ...], out: str | None, force: bool) -> None:
    """Check a scenario, summarise it, and write a copy to edit.

    SCENARIO is guangzhou, chengdu, uniform or a TOML file.
    """
    from busgym.scenario.reading import load_scenario, read_source
    from busgym.scenario.summary import summary_text
    from busgym.scenario.writing import scenario_text

    corridor = load_scenario(scenario, overrides)
    if out is not None:
        lines = read_source(scenario).splitlines()
        credit = [line[1:].strip() for line in itertools.takewhile(_is_comment, lines)]
        write_text(check_output_file(out, force), scenario_text(corridor, credit))
    click.echo(summary_text(corridor))
    if out:
        click.echo(f"\nWrote {out}. Edit it, then pass it to busgym evaluate.")


def _is_comment(line: str) -> bool:
    return line.startswith("#")
