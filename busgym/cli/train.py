"""`busgym train`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from busgym.cli import options
from busgym.cli.quoting import command_line

if TYPE_CHECKING:
    from agents.training.checkpoint import Standing


def _choice(flag: str, choices: list[str], text: str) -> Any:
    return click.option(flag, type=click.Choice(choices), help=f"{text}  [default: {choices[0]}]")


@click.command("train")
@options.scenario
@click.option("--out", required=True, metavar="DIR", help="For the agent, curve and checkpoint.")
@_choice("--algo", ["ppo", "sac", "dqn", "es"], "es, an evolution strategy, needs no PyTorch.")
@click.option("--steps", type=int, help="Budget in decisions.  [default: by algorithm]")
@click.option("--minutes", type=float, help="Budget in time; with --steps, the first to run out.")
@options.seed
@options.overrides
@_choice("--observation", ["default", "full"], "full adds entries for each line and stop.")
@_choice("--forecast", ["schedule", "perfect"], "What the agent is told of buses to come.")
@_choice("--reward", ["delay", "patron_time"], "What to minimise.")
@click.option("--regularity-weight", type=float, help="Penalty for uneven headways.  [default: 0]")
@_choice("--action", ["slot", "hold", "discrete"], "How an action becomes a hold.")
@click.option("--slot-range", type=float, help="Reach of a slot action, in headways.")
@_choice("--control-point", ["entry", "first_stop"], "Where to hold, unless the scenario says.")
@click.option("--start", metavar="POLICY", help="Imitate this at first, not a blend of rules.")
@click.option("--learning-rate", type=float, help="At the start; it falls to 0 over the budget.")
@click.option("--noise", type=float, help="Size of the exploration of es and ppo.")
@click.option("--hidden", type=int, help="Units in each hidden layer.")
@click.option("--evaluations", type=int, help="How many, spread over the budget.  [default: 10]")
@click.option("--eval-episodes", type=int, help="Days in each evaluation.  [default: 256]")
@click.option("--tensorboard", is_flag=True, help="Also write TensorBoard logs.")
@click.option("--resume", is_flag=True, help="Continue from the checkpoint in DIR.")
@options.jobs
@options.scheduler
@options.force
@click.pass_context
def command(context: click.Context, scenario: str, out: str, force: bool, **flags: Any) -> None:
    """Train an agent, and keep the best one as agent:DIR.

    SCENARIO is guangzhou, chengdu, uniform, a TOML file, or random for ever new random corridors.
    """
    from agents.training.checkpoint import CHECKPOINT_FILE
    from agents.training.train import train

    given = {
        name: value
        for name, value in flags.items()
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    try:
        _, standing = train(scenario, out, overwrite=force, progress=True, **given)
    except KeyboardInterrupt:
        if Path(out, CHECKPOINT_FILE).exists():
            again = command_line("train", scenario, "--out", out, "--resume")
            click.echo(f"\nTo continue: {again}", err=True, nl=False)
        raise
    click.echo(_summary(standing, out))


def _summary(standing: "Standing", out: str) -> str:
    from agents.training.curve import opponent_name

    settings, best = standing.settings, standing.best
    test = command_line("evaluate", "SCENARIO", "--policy", f"agent:{out}")
    return (
        f"Trained {settings.algo} for {standing.steps:,} steps in {standing.elapsed_s:.0f} s, "
        f"and kept the agent of step {best.steps:,}.\n"
        f"On {settings.eval_episodes:,} selection days it costs {best.cost_s:.1f} s, against "
        f"{best.rule_cost_s:.1f} s for {opponent_name(standing)}.\n"
        f"Those days chose it, so test it on others: {test}"
    )
