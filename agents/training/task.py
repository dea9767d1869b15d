"""What a run is to learn: its corridors, and the cost of a day on one."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np

from agents.agent import env_id_of
from agents.training.settings import RANDOM, RANDOM_ROUTE, Settings
from busgym.control.batch import Batch, draw_keys
from busgym.control.options import EnvOptions
from busgym.control.rewards import MINUTE_S
from busgym.engine.measures import Measures
from busgym.envs.arguments import open_corridors
from busgym.envs.registration import RANDOM_ID, RANDOM_ROUTE_ID
from busgym.errors import InputError
from busgym.evaluation.seeds import seed_for
from busgym.ids import MEASURE_OF_REWARD
from busgym.scenario import Scenario, load_scenario, random_corridor, random_route, service
from busgym.scenario.files import validate_table
from busgym.scenario.overrides import Overrides, apply_override, as_mapping

Days = tuple[Scenario, np.ndarray]
"""A corridor, and the keys of some days on it."""

_GENERATORS = {RANDOM: random_corridor, RANDOM_ROUTE: random_route}
_ID_OF_RANDOM = {RANDOM: RANDOM_ID, RANDOM_ROUTE: RANDOM_ROUTE_ID}
_SMALL_COST_S = 20.0
_MIXED_SHARE, _MIXED_DEMANDS = 0.2, (0.65, 1.12)
# Few random routes are short rings with few control points, which bunch worst and cost little.
_RING_SHARE = 0.25
_RINGS = {"stops": (10, 26), "stops_per_point": (4, 12), "fleet": "when_ready"}


@dataclasses.dataclass(frozen=True)
class Cost:
    """The environment's penalty for a whole day, in seconds, from that day's measures.

    Attributes:
        holding_rebate: The share of `holding_s` that is taken off it.
    """

    options: EnvOptions
    holding_rebate: float = 0.0

    def __call__(self, days: Measures) -> np.ndarray:
        name = MEASURE_OF_REWARD[self.options.reward]
        irregularity = np.nan_to_num(days["headway_cv"]) ** 2
        delay_s = np.nan_to_num(days[name]) - self.holding_rebate * np.nan_to_num(days["holding_s"])
        return delay_s + MINUTE_S * self.options.regularity_weight * irregularity

    def compressed(self, days: Measures) -> np.ndarray:
        """Like the cost's logarithm, so that no bad day rules, but straight through 0."""
        return np.arcsinh(self(days) / _SMALL_COST_S)


class Task:
    """One corridor, or an endless supply of random ones.

    Attributes:
        example: The one corridor, or any of the random ones.
        env_id: The environment that plays them.
        probe: A batch on `example`, which tells the observation's names and a day's size.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._mixed = None if settings.mix is None else load_scenario(settings.mix)
        if settings.is_random:
            self.example = self._draw_random(np.random.default_rng(0))
            self.env_id = _ID_OF_RANDOM[settings.scenario]
        else:
            self.example = load_scenario(settings.scenario, settings.overrides)
            self.env_id = env_id_of(self.example)
        if settings.control_points is not None:
            self.example = load_scenario(self.example, {"control_points": settings.control_points})
        if service.is_route(self.example):
            self.settings = settings.for_route()
        self.options = self.settings.env_options
        self.cost = Cost(self.options)
        corridors, _ = open_corridors(self.example, None, None, self.options.model_dump())
        self.probe: Batch = corridors.example

    @property
    def action_per_headway(self) -> float:
        """About the change of an action that moves a release by one headway."""
        return 0.5 if self.options.action == "hold" else 1 / self.options.slot_range

    def _draw_random(self, rng: np.random.Generator, **ranges: Any) -> Scenario:
        return _changed(_GENERATORS[self.settings.scenario](rng, **ranges), self.settings.overrides)

    def _draw_scenario(self, rng: np.random.Generator) -> Scenario:
        if self.settings.scenario == RANDOM_ROUTE and rng.random() < _RING_SHARE:
            return self._draw_random(rng, **_RINGS)
        if self._mixed is None or rng.random() >= _MIXED_SHARE:
            return self._draw_random(rng)
        changes = {
            "demand_scale": self._mixed.demand_scale * rng.uniform(*_MIXED_DEMANDS),
            "common_line_share": rng.uniform(0, 1),
        }
        return _changed(_changed(self._mixed, changes), self.settings.overrides)

    def generator(
        self, purpose: Literal["selection", "training"], *path: int
    ) -> np.random.Generator:
        """A stream that no other purpose, path or run shares."""
        seed = seed_for(purpose, self.settings.seed)
        return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=path))

    def draw_days(self, rng: np.random.Generator, days: int, per_corridor: int) -> list[Days]:
        """New days. If corridors are random, each serves for about `per_corridor` of them."""
        keys = draw_keys(rng, days)
        if not self.settings.is_random:
            return [(self.example, keys)]
        return [
            (self._draw_scenario(rng), own)
            for own in np.array_split(keys, math.ceil(days / per_corridor))
        ]


def _changed(scenario: Scenario, overrides: Overrides) -> Scenario:
    """Unlike `load_scenario` this gives no notes, of which each draw would have new ones."""
    if not overrides:
        return scenario
    table = scenario.model_dump(mode="json")
    for key, value in as_mapping(overrides).items():
        try:
            apply_override(table, key, value)
        except InputError as error:
            raise InputError(f"{scenario.name}: cannot set {key}: {error}") from None
    return validate_table(table, scenario.name)
