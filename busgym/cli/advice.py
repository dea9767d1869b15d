"""Whether holding pays: `busgym plan` prints the verdict, and `busgym report` writes its page."""

import json
from typing import Any

import click
from click.core import ParameterSource

from busgym.cli import options
from busgym.cli.shell import evaluate_line
from busgym.errors import InputError
from busgym.files import check_output_file, write_text
from busgym.ids import DEFAULT_PLAN_MEASURE

_REPORT_DAYS = 200
# After the plan, the page plays the usual rules for comparison, and then it is drawn.
_PLAN_SHARE, _DRAWING_S, _LEAST_PLAN_SHARE = 0.85, 5.0, 0.25
# These reach a command under the names of `baselines.plan`'s arguments.
_search_flags = options.together(
    click.option(
        "--at",
        "places",
        multiple=True,
        callback=lambda _, __, places: places or None,
        metavar="PLACE",
        help="Allow control points only here: entry, or a stop to hold after. Repeatable.",
    ),
    click.option("--max-points", type=int, metavar="N", help="Allow at most N control points."),
    click.option(
        "--hold-limit",
        "hold_limit_s",
        type=float,
        metavar="SECONDS",
        help="The longest hold allowed.  [default: the scenario's]",
    ),
    click.option(
        "--simple",
        is_flag=True,
        help="Allow only rules that a person can apply with a clock and the last departure.",
    ),
    click.option(
        "--measure",
        type=click.Choice(["bus_delay_s", "patron_delay_s", "person_delay_s", "patron_time_s"]),
        callback=lambda _, __, measure: measure or DEFAULT_PLAN_MEASURE,
        help="What to minimise.  [default: a route id's, or bus_delay_s, which answers for patrons "
        "too]",
    ),
    click.option("--line", metavar="NAME", help="Answer for this line's patrons."),
    click.option(
        "--min-gain",
        "min_gain_s",
        type=float,
        default=5.0,
        show_default=True,
        metavar="SECONDS",
        help="The least saving for which holding is advised.",
    ),
    click.option(
        "--selection-episodes",
        type=int,
        help="The most days spent on one plan.  [default: 192, fewer on a large corridor]",
    ),
    click.option(
        "--time-limit",
        "time_limit_s",
        type=float,
        default=300.0,
        show_default=True,
        metavar="SECONDS",
        help="For the whole command. The answer says what was left out to keep it.",
    ),
)


@click.command("plan")
@options.scenario
@_search_flags
@click.option("--episodes", type=int, help="Test days.  [default: 400, fewer on a large corridor]")
@options.seed
@options.overrides
@options.as_json
@click.option(
    "--out", metavar="FILE.toml", help="Write the scenario with --measure's winner in place."
)
@options.workers
@options.force
def plan_command(
    scenario: str,
    episodes: int | None,
    seed: int,
    overrides: tuple[str, ...],
    as_json: bool,
    out: str | None,
    force: bool,
    **flags: Any,
) -> None:
    """Find out whether holding pays, where, for which lines and by which rule.

    It answers first for patrons and then for buses. It searches control points, held lines,
    groupings and rules, confirms the best on fresh days, and varies the assumed figures to see
    where the advice flips.
    """
    from baselines.planning import Advice, Option, plan
    from busgym.scenario.files import load_scenario, read_credit, scenario_text

    if out is not None:
        check_output_file(out, force)
        credit = read_credit(scenario)
    advice = plan(scenario, episodes, seed, overrides=overrides, progress=True, **flags)

    def rerun(option: Option) -> str:
        own = [f"{key}={value}" for key, value in option.overrides.items()]
        return evaluate_line(scenario, [*overrides, *own], [option.policy], advice.episodes, seed)

    def add_commands(summary: dict, found: Advice) -> None:
        summary["command"] = rerun(found.winner)
        for row, option in zip(summary["options"], found.options, strict=True):
            row["command"] = rerun(option)
        if found.patrons is not None:
            add_commands(summary["patrons"], found.patrons)

    if out is not None:
        planned = load_scenario(advice.scenario, advice.winner.overrides)
        header = [f"Planned for --policy {advice.winner.policy}", *credit]
        write_text(out, scenario_text(planned, header))
    if as_json:
        summary = advice.to_dict()
        add_commands(summary, advice)
        click.echo(json.dumps(summary, allow_nan=False))
        return
    click.echo(advice)
    for found in filter(None, (advice.patrons, advice)):
        click.echo(f"\nTo play the test days of the best plan for the {found.answer.party} again:")
        best = found.best or found.winner
        click.echo(f"  {rerun(best)}")
        if best.plan is not None and best.plan.drops_timepoints:
            click.echo(
                f"Its none has no timepoints. Today's practice:\n  {rerun(found.options[0])}"
            )
    if out is not None and advice.patrons is not None:
        click.echo(f"\n{out} has the buses' winner. --measure patron_delay_s writes the patrons'.")


@click.command("report")
@options.scenario
@options.policies
@click.option(
    "--out", default="report.html", show_default=True, metavar="FILE.html", help="The page."
)
@_search_flags
@click.option(
    "--episodes", type=int, help=f"Days.  [default: as plan; {_REPORT_DAYS} with --policy]"
)
@options.seed
@options.overrides
@options.workers
@options.force
def report_command(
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

    It leads with what to do, what that gains and how sure it is, and sets holding beside other
    remedies. All that plan prints is in its appendix.
    With --policy there is no search, and the verdict is on the best of those policies, which may
    give other orders than holds.
    """
    from baselines.planning import plan
    from baselines.planning.planner import hold_limit
    from busgym.plots.report import check_report, write_report
    from busgym.policies.lookup import DEFAULT_POLICIES
    from busgym.scenario import load_scenario, service

    source_of = click.get_current_context().get_parameter_source
    if policies:  # a limit needs no search
        limit = hold_limit(search.pop("hold_limit_s"))
        overrides = (*overrides, *(f"{key}={value}" for key, value in limit.items()))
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
    days = _REPORT_DAYS if episodes is None else episodes
    answer = write_report(
        scenario, policies, out, days, seed, brief=brief, overwrite=force, **running
    )
    click.echo(f"{answer}\n\nWrote {out}")
