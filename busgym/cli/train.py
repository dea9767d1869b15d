"""`busgym train`, apart from the others since its help needs the environment's options."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

import click
from click.core import ParameterSource

from busgym.cli import options
from busgym.cli.shell import command_line
from busgym.control.options import ROUTE_OPTIONS, EnvOptions
from busgym.ids import DEFAULTS, STREET_ID

if TYPE_CHECKING:
    from agents.training.checkpoint import Checkpoint


def _env_option(name: str, text: str) -> Any:
    field = EnvOptions.model_fields[name]
    on_routes = f"; on a route, {ROUTE_OPTIONS[name]}" if name in ROUTE_OPTIONS else ""
    if on_routes and (on_streets := DEFAULTS[STREET_ID][name]) != ROUTE_OPTIONS[name]:
        on_routes += f"; on a street, {on_streets}"
    return click.option(
        f"--{name.replace('_', '-')}",
        type=click.Choice(get_args(field.annotation)),
        help=f"{text}  [default: {field.default}{on_routes}]",
    )


@click.command("train")
@options.scenario
@click.option("--out", required=True, metavar="DIR", help="For the agent, curve and checkpoint.")
@click.option(
    "--algo",
    type=click.Choice(["ppo", "sac", "dqn", "es"]),
    help="es, an evolution strategy, needs no PyTorch.  [default: ppo]",
)
@click.option("--steps", type=int, help="Budget in decisions.  [default: by algorithm]")
@click.option("--minutes", type=float, help="Budget in time; with --steps, the first to run out.")
@options.seed
@options.overrides
@click.option("--mix", metavar="SCENARIO", help="Put variants of this among the random scenarios.")
@_env_option("observation", "full adds entries for each line and stop.")
@_env_option("forecast", "What the agent is told of buses to come.")
@_env_option("reward", "What to learn from; for sac and dqn, local by default.")
@click.option("--regularity-weight", type=float, help="Penalty for uneven headways.  [default: 0]")
@_env_option("action", "How an action becomes a hold.")
@click.option(
    "--levers",
    metavar="A,B",
    help="Among hold, speed, drop_off and priority.  [default: hold; on a street, all it allows]",
)
@click.option("--slot-range", type=float, help="Reach of a slot or midpoint action, in headways.")
@click.option("--max-hold-s", type=float, help="Reach of a hold action.")
@click.option("--hold-choices-s", metavar="A,B", help="The holds of a discrete action.")
@_env_option("lanes", "Whether a group's lines share a holding lane.")
@_env_option("control_point", "Where to hold, unless the scenario says.")
@click.option("--control-points", metavar="A,B", help="Hold here. The agent takes these along.")
@click.option("--start", metavar="POLICY", help="Imitate this at first.  [default: a rule]")
@click.option("--learning-rate", type=float, help="At the start; it falls to 0 over the budget.")
@click.option("--noise", type=float, help="Size of the exploration of es and ppo.")
@click.option("--hidden", type=int, help="Units in each hidden layer.")
@click.option(
    "--hyperparameter",
    "hyperparameters",
    multiple=True,
    metavar="NAME=VALUE",
    help="Any of the algorithm's, such as gamma=0.99 or policy_kwargs.net_arch=[64]. Repeatable.",
)
@click.option("--evaluations", type=int, help="How many.  [default: 10, up to 3 a minute]")
@click.option("--eval-episodes", type=int, help="Days in each evaluation.  [default: 256]")
@click.option("--tensorboard", is_flag=True, help="Also write TensorBoard logs.")
@click.option("--resume", is_flag=True, help="Continue from the checkpoint in DIR.")
@options.workers
@options.force
@click.pass_context
def train_command(
    context: click.Context, scenario: str, out: str, force: bool, **flags: Any
) -> None:
    """Train an agent, and keep the best one as agent:DIR.

    SCENARIO is a built-in name, such as guangzhou or chicago, a TOML file, an id, or a benchmark's
    task such as routes-v2/loop. With random, random-route or random-street, the agent meets ever
    new random corridors, routes or streets.
    """
    from agents.training.checkpoint import CHECKPOINT_FILE
    from agents.training.train import train

    given = {
        name: value
        for name, value in flags.items()
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    if "hyperparameters" in given:
        texts = options.pairs("--hyperparameter", "NAME=VALUE", given["hyperparameters"])
        given["hyperparameters"] = {
            name: None if text in ("None", "null") else options.value_of(text)
            for name, text in texts.items()
        }
    path = Path(out, CHECKPOINT_FILE)
    replaced = _identity(path) if force else None
    try:
        _, checkpoint = train(scenario, out, overwrite=force, progress=True, **given)
    except KeyboardInterrupt:
        if replaced and _identity(path) == replaced:
            click.echo(f"\n{out} still holds the earlier run.", err=True, nl=False)
        elif path.exists():
            again = command_line("train", scenario, "--out", out, "--resume")
            click.echo(f"\nTo continue: {again}", err=True, nl=False)
        raise
    click.echo(_summary(checkpoint, out))


def _identity(path: Path) -> tuple[int, int] | None:
    """Changes when the file is replaced."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _summary(checkpoint: "Checkpoint", out: str) -> str:
    from agents.training.checkpoint import opponent_name

    settings, best = checkpoint.settings, checkpoint.best
    test = command_line("evaluate", "SCENARIO", "--policy", f"agent:{out}")
    return (
        f"Trained {settings.algo} for {checkpoint.steps:,} steps in {checkpoint.elapsed_s:.0f} s, "
        f"and kept the agent of step {best.steps:,}.\n"
        f"On {settings.eval_episodes:,} selection days it costs {best.cost_s:.1f} s, against "
        f"{best.rule_cost_s:.1f} s for {opponent_name(checkpoint)}.\n"
        f"Those days chose it, so test it on others: {test}"
    )
