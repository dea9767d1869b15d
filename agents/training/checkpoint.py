"""Where a run stands. With the learner's arrays, this is all that `--resume` needs."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from agents.agent import Whole
from agents.network import Architecture
from agents.training.settings import Settings
from baselines.rules import RULES
from busgym.errors import check_choice
from busgym.policies.lookup import make_policy
from busgym.scenario.keys import Amount

CHECKPOINT_FILE = "checkpoint.npz"
Count = Annotated[Whole, Field(le=10**18)]
Finite = Annotated[float, Field(strict=True, allow_inf_nan=False)]


def _rule_only(name: str) -> str:
    """Other kinds of policy could import code."""
    check_choice("rule", name.partition(":")[0], RULES)
    make_policy(name)
    return name


RuleName = Annotated[str, AfterValidator(_rule_only)]


class Point(BaseModel):
    """One row of the learning curve: when an evaluation took place, and its `Score`."""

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
        rules: The opponent on each selection corridor.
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


Standing = Checkpoint  # as the first release called it
