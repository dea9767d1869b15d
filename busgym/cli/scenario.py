"""`busgym scenario`."""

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

    SCENARIO is a built-in name such as guangzhou, an id such as busgym/Chicago-v0, or a TOML
    file.
    """
    from busgym.scenario.files import load_scenario, read_credit, scenario_text
    from busgym.scenario.summary import summary_text

    corridor = load_scenario(scenario, overrides)
    if out is not None:
        write_text(check_output_file(out, force), scenario_text(corridor, read_credit(scenario)))
    click.echo(summary_text(corridor))
    if out:
        click.echo(f"\nWrote {out}. Edit it, then pass it to busgym evaluate.")
