"""The settings of a training run. They are the flags of `busgym train`."""

import json
import math
import operator
import shlex
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from agents.training.hyperparameters import Hyperparameters
from busgym.control.actions import action_mode
from busgym.control.options import (
    ACTIONS_OF_OPTION,
    ROUTE_OPTIONS,
    EnvOptions,
    Levers,
    parse_options,
)
from busgym.errors import InputError, argument
from busgym.evaluation.seeds import MAX_EPISODES, MAX_SEED
from busgym.ids import ID_OF_GENERATOR, STREET_ID, options_of

RANDOM, RANDOM_ROUTE, RANDOM_STREET = "random", "random-route", "random-street"
BUDGETS = ("steps", "minutes")
Positive = Annotated[float, Field(gt=0, le=1e9, allow_inf_nan=False)]

_ALGORITHM_DEFAULTS: dict[str, dict[str, Any]] = {
    "es": {"steps": 30_000_000, "learning_rate": 0.02, "noise": 0.15, "hidden": 12},
    "ppo": {"steps": 4_000_000, "learning_rate": 4e-4, "noise": 0.12, "hidden": 32},
    "sac": {"steps": 1_000_000, "learning_rate": 3e-4, "hidden": 32},
    "dqn": {"steps": 1_500_000, "learning_rate": 5e-4, "hidden": 32},
}
# Holds on a route are a smaller share of a headway, and so are the changes worth trying.
_ROUTE_DEFAULTS: dict[str, dict[str, Any]] = {
    "es": {"noise": 0.08, "learning_rate": 0.015},
    "ppo": {"learning_rate": 1.2e-3, "steps": 7_000_000},
}
_EVALUATIONS, _EVALUATIONS_PER_MINUTE = 10, 3
_BRIEF_MINUTES, _BRIEF_STEPS = 1, 1_000_000
# Wide, so that a late bus can be held too; but SAC and DQN explore all of it, so theirs is narrow.
_SLOT_RANGES = {"es": 1.0, "ppo": 1.0, "sac": 0.25, "dqn": 0.25}
# SAC and DQN learn only from the local reward, and then can take a wider range and larger steps.
_LOCAL_SLOT_RANGES, _LOCAL_LEARNING_RATE = {"sac": 0.5, "dqn": 0.35}, 1e-3
_NEWER = ("levers", "lanes", "max_hold_s", "hold_choices_s", "hyperparameters")


def _is_unset(value: Any) -> bool:
    return value is None


def _split(given: Any) -> Any:
    return given.split(",") if isinstance(given, str) else given


Choices = Annotated[tuple[float, ...], BeforeValidator(_split)]


class Settings(BaseModel):
    """The training page explains each. None stands for the algorithm's own default."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    scenario: str
    overrides: tuple[str, ...] = ()
    mix: str | None = None
    algo: Literal["ppo", "sac", "dqn", "es"] = "ppo"
    seed: Annotated[int, Field(ge=0, le=MAX_SEED)] = 0
    steps: Annotated[int, Field(ge=1, le=10**15)] | None = None
    minutes: Positive | None = None
    start: str | None = None
    learning_rate: Annotated[Positive, Field(le=10)] | None = None
    noise: Annotated[Positive, Field(le=10)] | None = None
    hidden: Annotated[int, Field(ge=1, le=512)] | None = None
    evaluations: Annotated[int, Field(ge=1, le=10_000)] = _EVALUATIONS
    eval_episodes: Annotated[int, Field(ge=2, le=MAX_EPISODES)] = 256
    action: str | None = None
    slot_range: float | None = None
    observation: str | None = None
    forecast: str | None = None
    reward: str | None = None
    regularity_weight: float | None = None
    control_point: str | None = None
    control_points: str | None = None
    # These are not stored unless they are set, so that earlier releases resume runs without them.
    levers: Levers | None = Field(None, exclude_if=_is_unset)
    lanes: str | None = Field(None, exclude_if=_is_unset)
    max_hold_s: float | None = Field(None, exclude_if=_is_unset)
    hold_choices_s: Choices | None = Field(None, exclude_if=_is_unset)
    hyperparameters: Hyperparameters = Field({}, exclude_if=operator.not_)

    @model_validator(mode="before")
    @classmethod
    def _few_evaluations_if_brief(cls, given: Any) -> Any:
        minutes = given.get("minutes") if isinstance(given, dict) else None
        if (
            isinstance(minutes, int | float)
            and 0 < minutes < _EVALUATIONS / _EVALUATIONS_PER_MINUTE
        ):
            return {"evaluations": math.ceil(minutes * _EVALUATIONS_PER_MINUTE)} | given
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        options = self.env_options
        is_discrete = action_mode(options).is_discrete
        if is_discrete and self.algo in ("sac", "es"):
            raise InputError(f"{self.algo} needs a continuous action; use slot, midpoint or hold")
        is_blank = self.algo in ("sac", "dqn") or is_discrete
        for name in ("start", "noise"):
            if is_blank and getattr(self, name) is not None:
                raise InputError(f"{name} has no effect except in es, and in ppo unless discrete")
        if self.algo == "es" and self.reward == "local":
            raise InputError("es learns from the measure of whole days, so local has no effect")
        if "learning_rate" in self.hyperparameters:
            raise InputError(f"give learning_rate as {argument('learning_rate')}")
        if self.is_random and options.observation == "full":
            raise InputError('observation="full" would change its size with every random corridor')
        if self.mix is not None and not (self.is_random and self.algo == "es"):
            raise InputError(f"mix has no effect except in es, on {', '.join(ID_OF_GENERATOR)}")
        if self.control_points is not None and (self.is_random or self.control_point):
            raise InputError("control_points needs one scenario, and replaces control_point")
        return self

    @property
    def is_random(self) -> bool:
        return self.scenario in ID_OF_GENERATOR

    @property
    def is_brief(self) -> bool:
        """Whether tuning the rules would take a good part of the budget."""
        steps, minutes = self.step_budget or math.inf, self.minutes or math.inf
        return steps < _BRIEF_STEPS or minutes < _BRIEF_MINUTES

    @property
    def uses_newer_keys(self) -> bool:
        """Whether a release that reads only format 2 could not resume it."""
        return any(getattr(self, name) for name in _NEWER) or self.env_options.uses_newer_values

    def with_local_reward(self, is_route: bool) -> Self:
        """With the options under which SAC and DQN learn, wherever none was asked for."""
        own = {"reward": "local", "learning_rate": _LOCAL_LEARNING_RATE}
        if self.action in (None, *ACTIONS_OF_OPTION["slot_range"]):
            own["slot_range"] = _LOCAL_SLOT_RANGES[self.algo]
        if not is_route and self.action in (None, "slot"):
            own["observation"] = "slot"
        return self._or_else(own)

    def for_route(self) -> Self:
        """With the defaults of a whole route wherever nothing else was asked for."""
        return self._or_else(ROUTE_OPTIONS | _ROUTE_DEFAULTS.get(self.algo, {}))

    def for_street(self, levers: Sequence[str]) -> Self:
        """The same for a street. Its observation comes with these levers beside the hold."""
        own = options_of(STREET_ID)
        street = self._or_else({name: own[name] for name in ROUTE_OPTIONS}).for_route()
        if street.observation != "street" or street.action == "discrete":
            return street
        return street._or_else({"levers": ("hold", *levers)})

    def _or_else(self, defaults: dict[str, Any]) -> Self:
        unset = {name: value for name, value in defaults.items() if getattr(self, name) is None}
        if self.minutes is not None:
            unset.pop("steps", None)
        return self.model_copy(update=unset)

    @property
    def env_options(self) -> EnvOptions:
        given = self.model_dump(include=set(EnvOptions.model_fields), exclude_none=True)
        if given.get("action", "slot") == "slot":
            given.setdefault("slot_range", _SLOT_RANGES[self.algo])
        return parse_options(given)

    @property
    def step_budget(self) -> int | None:
        """A time budget alone lifts the default limit on steps."""
        return self.steps if self.minutes is not None else self.value_of("steps")

    def value_of(self, name: str) -> Any:
        """A setting, or the algorithm's default for it."""
        value = getattr(self, name)
        return _ALGORITHM_DEFAULTS[self.algo][name] if value is None else value

    def command(self) -> str:
        """The command line that asks for these settings."""
        words = ["busgym", "train", self.scenario, "--algo", self.algo]
        apart = {"scenario", "algo", "overrides", "hyperparameters"}
        for override in self.overrides:
            words += ["--set", override]
        for name, value in self.model_dump(exclude_defaults=True, exclude=apart).items():
            values = value if isinstance(value, tuple) else (value,)
            text = ",".join(str(each).removesuffix(".0") for each in values)
            words += [f"--{name.replace('_', '-')}", text]
        for name, value in self.hyperparameters.items():
            words += ["--hyperparameter", f"{name}={json.dumps(value, separators=(',', ':'))}"]
        return shlex.join([*words, "--out", "DIR"])
