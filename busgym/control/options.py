"""The arguments that every busgym environment takes."""

import functools
import operator
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from busgym.errors import InputError, explain
from busgym.scenario import notes
from busgym.scenario.keys import Amount, Seconds
from busgym.scenario.schema import Scenario

MAX_HOLD_S = 86_400.0
ROUTE_OPTIONS: dict[str, Any] = {
    "action": "midpoint",
    "observation": "route",
    "forecast": "live",
    "reward": "patron_delay",
}
"""The defaults on whole routes."""
HOLD_ONLY: tuple[Literal["hold"]] = ("hold",)
REWARD_OPTIONS = {"reward", "regularity_weight"}
ACTIONS_OF_OPTION = {
    "slot_range": ("slot", "midpoint"),
    "max_hold_s": ("hold",),
    "hold_choices_s": ("discrete",),
}


def _lever_names(given: Any) -> Any:
    """Also from text such as `hold,speed`, and with the rule's spelling of `drop-off`."""
    names = given.split(",") if isinstance(given, str) else given
    if isinstance(names, set | frozenset):
        raise InputError("must be in the order of the action's entries, which a set lacks")
    if not isinstance(names, list | tuple):
        return given
    return tuple(x.strip().replace("-", "_") if isinstance(x, str) else x for x in names)


Levers = Annotated[
    tuple[Literal["hold", "speed", "drop_off", "priority"], ...],
    BeforeValidator(_lever_names),
    Field(min_length=1),
]
Reward = Literal["delay", "patron_time", "patron_delay", "person_delay", "dense_delay", "local"]


class EnvOptions(BaseModel):
    """What an agent sees, does and is rewarded for. The environment page explains each."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    action: Literal["slot", "hold", "discrete", "midpoint"] = "slot"
    slot_range: Annotated[Amount, Field(gt=0, le=100)] = 0.5
    max_hold_s: Annotated[Seconds, Field(gt=0)] = 600.0
    hold_choices_s: Annotated[tuple[Seconds, ...], Field(min_length=1, max_length=1000)] = (
        0.0, 20.0, 40.0, 60.0, 90.0, 120.0, 180.0, 240.0,
    )  # fmt: skip
    observation: Literal["default", "full", "route", "street", "slot"] = "default"
    forecast: Literal["schedule", "perfect", "live"] = "schedule"
    reward: Reward = "delay"
    regularity_weight: Annotated[Amount, Field(le=1e6)] = 0.0
    control_point: Literal["entry", "first_stop"] = "entry"
    lanes: Literal["line", "group"] = "line"
    # It is not stored at its default, so that earlier releases read what has no other lever.
    levers: Levers = Field(HOLD_ONLY, exclude_if=functools.partial(operator.eq, HOLD_ONLY))

    @model_validator(mode="after")
    def _nothing_is_ignored(self) -> Self:
        for option, actions in ACTIONS_OF_OPTION.items():
            if self.action not in actions and option in self.model_dump(exclude_defaults=True):
                raise InputError(f'{option} has no effect unless action="{actions[0]}"')
        if len(set(self.levers)) < len(self.levers):
            raise InputError(f"levers names one lever twice: {self.levers}")
        if self.action == "discrete" and self.levers != HOLD_ONLY:
            raise InputError('action="discrete" only chooses a hold; add levers=("hold",)')
        return self

    def __getstate__(self) -> dict[Any, Any]:
        """Sweeps store a digest of this, which a default `levers` must leave as it was."""
        state = super().__getstate__()
        if self.levers == HOLD_ONLY:
            state["__dict__"] = {x: value for x, value in vars(self).items() if x != "levers"}
        return state

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        vars(self).setdefault("levers", HOLD_ONLY)

    @property
    def is_for_streets(self) -> bool:
        """Whether any option is one that was made for streets."""
        is_hold_only = self.levers == HOLD_ONLY
        return not is_hold_only or self.observation == "street" or self.reward == "person_delay"

    @property
    def uses_newer_values(self) -> bool:
        """Whether any option has a value that format 2 of agents lacks."""
        is_dense = self.observation == "slot" or self.reward in ("local", "dense_delay")
        return is_dense or self.is_for_streets


def true_reward(options: EnvOptions, scenario: Scenario) -> str:
    """The reward whose return is the measure that this one stands for."""
    if options.reward == "dense_delay":
        return "delay"
    if options.reward != "local":
        return options.reward
    if options.observation not in ("route", "street") and not notes.is_ordinary_route(scenario):
        return "delay"
    return "person_delay" if options.is_for_streets else "patron_delay"


def assumed_options(options: EnvOptions) -> list[str]:
    """The options that were left unstated, and that a route id would have set otherwise."""
    names = ["action", "observation"]
    if options.observation != "default" or options.action == "midpoint":
        names.append("forecast")  # else the other two are a corridor's, and so it will be too
    return [name for name in names if name not in options.model_fields_set]


def spelt(options: EnvOptions, names: Iterable[str]) -> str:
    """Such as `action="slot", forecast="schedule"`."""
    values = ((name, getattr(options, name)) for name in names)
    return ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in values)


def parse_options(options: dict[str, Any]) -> EnvOptions:
    """Validate keyword arguments, with a plain message for the first that is wrong."""
    if key := next((key for key in options if key in Scenario.model_fields), None):
        raise InputError(f'{key} is a key of the scenario; pass overrides={{"{key}": ...}}')
    try:
        return EnvOptions(**options)
    except ValidationError as error:
        first = error.errors()[0]
        place = f" {first['loc'][0]}" if first["loc"] else "s"
        raise InputError(
            f"environment option{place}: {explain(first, EnvOptions.model_fields)}"
        ) from None
