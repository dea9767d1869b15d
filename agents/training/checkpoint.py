"""What a run records of itself: its checkpoint, and the learning curve inside that.

With the learner's arrays, the checkpoint is all that resuming needs. The curve is also written as
a table, a picture and TensorBoard logs.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from agents.agent import Whole
from agents.network import Architecture
from agents.training.settings import Settings
from baselines.rules import RULES
from busgym.errors import check_choice
from busgym.files import write_csv, writing_to
from busgym.policies.lookup import make_policy, part_texts
from busgym.scenario.keys import Amount

CHECKPOINT_FILE, PICTURE_FILE = "checkpoint.npz", "curve.png"
_TABLE_FILE, _LOG_FOLDER = "curve.csv", "tensorboard"
_Z_95 = 1.96
_STREET_RULES = ("passenger-cost", "convoy", "cruise", "drop-off", "priority")
Count = Annotated[Whole, Field(le=10**18)]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]


def _rule_only(name: str) -> str:
    """Other kinds of policy could import code."""
    for part in part_texts(name):
        check_choice("rule", part.partition(":")[0], RULES)
    make_policy(name)
    return name


RuleName = Annotated[str, AfterValidator(_rule_only)]


class Point(BaseModel):
    """One row of the learning curve: when an evaluation took place, and its score.

    The score is made of means over the selection days. `ratio` is the cost ÷ the rule's, averaged
    over their scenarios.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    steps: Count
    elapsed_s: Amount
    ratio: Finite
    cost_s: Finite
    rule_cost_s: Finite
    difference_se_s: Amount
    cumulative_delay_s: Amount
    holding_s: Amount
    headway_cv: Amount | None


class Checkpoint(BaseModel):
    """A run's settings and progress: the JSON part of its checkpoint file.

    Attributes:
        corridor_digest: Tells whether the scenario has changed since.
        architecture: That of the best network, whose arrays the checkpoint holds too.
        rules: The opponent on each scenario of the selection days.
    """

    model_config = ConfigDict(extra="forbid")

    settings: Settings
    corridor_digest: str
    observation_names: tuple[str, ...]
    architecture: Architecture
    rules: Annotated[tuple[RuleName, ...], Field(min_length=1)]
    rounds: Count = 0
    steps: Count = 0
    elapsed_s: Amount = 0
    cpu_s: Amount = 0
    curve: list[Point] = []

    @property
    def best(self) -> Point:
        return min(self.curve, key=lambda point: point.ratio)

    @property
    def needs_format_3(self) -> bool:
        """Whether it names newer settings or rules, even if its agent needs none."""
        keys = {part.partition(":")[0] for rule in self.rules for part in part_texts(rule)}
        return self.settings.uses_newer_keys or not keys.isdisjoint(_STREET_RULES)


Standing = Checkpoint  # as the first release called it


def picture_and_logs(folder: Path) -> list[Path]:
    """Those that a run has left in this folder."""
    return [*folder.glob(PICTURE_FILE), *(folder / _LOG_FOLDER).glob("events.out.tfevents.*")]


def write_curve(folder: Path, checkpoint: Checkpoint) -> None:
    rows = [list(point.model_dump().values()) for point in checkpoint.curve]
    write_csv(folder / _TABLE_FILE, list(Point.model_fields), rows)


def opponent_name(checkpoint: Checkpoint) -> str:
    return (
        "a rule chosen for each corridor" if checkpoint.settings.is_random else checkpoint.rules[0]
    )


def draw_curve(folder: Path, checkpoint: Checkpoint, scenario: str) -> None:
    from busgym.plots.figures import add_legend, new_figure, save_figure
    from busgym.plots.style import INK, MUTED, policy_style, shorten

    steps, ratio, se_s, rule_s = (
        np.array([getattr(point, name) for point in checkpoint.curve])
        for name in ("steps", "ratio", "difference_se_s", "rule_cost_s")
    )
    margin, style = _Z_95 * se_s / np.maximum(np.abs(rule_s), 1), policy_style("agent")
    figure, (axes,) = new_figure()
    axes.plot(steps, ratio, label=checkpoint.settings.algo, **style.keywords())
    axes.fill_between(steps, ratio - margin, ratio + margin, color=style.color, alpha=0.16, lw=0)
    axes.axhline(1, color=MUTED, linestyle="dashed", label=shorten(opponent_name(checkpoint), 56))
    best = checkpoint.best
    axes.plot(best.steps, best.ratio, "o", color=INK, fillstyle="none", ms=12, label="kept")
    axes.set(xlabel="Decisions trained on", ylabel="Cost ÷ the rule's")
    axes.set_title(f"{shorten(scenario, 40)}: {checkpoint.settings.eval_episodes} selection days")
    add_legend(figure)
    save_figure(figure, folder / PICTURE_FILE)


def log_to_tensorboard(folder: Path, point: Point, diagnostics: Mapping[str, float]) -> None:
    from torch.utils.tensorboard import SummaryWriter

    score = point.model_dump(exclude={"steps"}, exclude_none=True)
    scalars = {f"selection/{name}": value for name, value in score.items()} | dict(diagnostics)
    with writing_to(folder / _LOG_FOLDER), SummaryWriter(str(folder / _LOG_FOLDER)) as writer:
        for name, value in scalars.items():
            writer.add_scalar(name, value, point.steps)
