"""`busgym report`."""

from typing import Any

import click
from click.core import ParameterSource

from busgym.cli import options
from busgym.errors import InputError

_DAYS = 200
# The page plays the test days again under a few policies, and then it is drawn.
_PLAN_SHARE, _DRAWING_S, _LEAST_PLAN_SHARE = 0.85, 5.0, 0.25


@click.command("report")
@options.scenario
@options.policies
@click.option(
    "--out", default="report.html", show_default=True, metavar="FILE.html", help="The page."
)
@options.search
@click.option("--episodes", type=int, help=f"Days.  [default: as plan; {_DAYS} with --policy]")
@options.seed
@options.overrides
@options.jobs
@options.scheduler
@options.force
def command(
    scenario: str,
    policies: tuple[str, ...],
    out: str,
    episodes: int | None,
    seed: int,
    overrides: tuple[str, ...],
    jobs: int,
    scheduler: str | None,
    force: bool,
    **search: Any,
) -> None:
    """Write one offline page on whether holding pays, to hand on.

    It leads with the verdict of plan, the dispatcher's instruction, and what they rest on.
    With --policy there is no search, and the verdict is on the best of those policies.
    """
    from baselines.planning import plan
    from busgym.plots.report.page import check_report, write_report
    from busgym.policies.lookup import DEFAULT_POLICIES
    from busgym.scenario import load_scenario, service

    source_of = click.get_current_context().get_parameter_source
    is_steered = any(source_of(name) != ParameterSource.DEFAULT for name in search)
    if policies and is_steered:
        raise InputError("with --policy there is no search, so leave out --at, --line and the like")
    corridor, brief = load_scenario(scenario, overrides), None
    check_report(corridor, out, force)
    running: dict[str, Any] = {
        "overrides": overrides,
        "jobs": jobs,
        "scheduler": scheduler,
        "progress": True,
    }
    if episodes == 1 and not is_steered:  # too few for a search to be confirmed
        policies = policies or DEFAULT_POLICIES
    if not policies:
        if (limit_s := search["time_limit_s"]) > 0:
            search["time_limit_s"] = max(
                _PLAN_SHARE * limit_s - _DRAWING_S, _LEAST_PLAN_SHARE * limit_s
            )
        brief = plan(scenario, episodes, seed, **search, **running).brief
        policies = () if service.is_route(corridor) else DEFAULT_POLICIES
    days = _DAYS if episodes is None else episodes
    answer = write_report(
        scenario, policies, out, days, seed, brief=brief, overwrite=force, **running
    )
    click.echo(f"{answer}\n\nWrote {out}")
