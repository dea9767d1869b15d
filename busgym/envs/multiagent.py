"""One corridor as a PettingZoo `AECEnv`, with an agent for each line, control point or bus."""

import copy
import logging
import math
import operator
from collections.abc import Iterator
from typing import Any, Literal, Self, get_args

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from busgym.control.batch import Batch
from busgym.control.transitions import Transitions
from busgym.control.view import View
from busgym.engine.template import Template
from busgym.envs.adapter import Adapter
from busgym.envs.arguments import METADATA, RESET_FIRST, RESET_OPTIONS, Corridors, observation_space
from busgym.envs.infos import Info
from busgym.envs.single import CorridorEnv
from busgym.errors import InputError, check_choice, require_extra, unknown_name
from busgym.scenario import ScenarioLike, service
from busgym.scenario.overrides import Overrides

require_extra("multiagent", "CorridorAECEnv")

from pettingzoo import AECEnv  # noqa: E402

__all__ = ["CorridorAECEnv"]
AgentPer = Literal["line", "point", "bus"]
Credit = Literal["team", "own"]
_Member = tuple[tuple[int, ...], int, str]
"""The fields of a decision that call on an agent, its number, and what it is."""
_Shapes = dict[str, tuple[int, ...]]
_REWARD_PARTS = ("reward_delay", "reward_regularity")


class _Roster:
    """An agent for each line, control point or bus that may have something to decide.

    Attributes:
        names: What each agent is.
    """

    def __init__(self, template: Template, agent_per: AgentPer) -> None:
        check_choice("agent_per", agent_per, get_args(AgentPer))
        self._fields, members = _KINDS[agent_per]
        self._agents, self.names = {}, {}
        for key, number, name in members(template):
            self._agents[key] = agent = f"{agent_per}_{number}"
            self.names[agent] = name

    def deciding(self, batch: Batch) -> str:
        return self.owner_of(batch.episodes["decision"])

    def owner_of(self, decision: Any) -> str:
        """The agent of a decision, or of the transition that began with it."""
        return self._agents[tuple(decision[field].item() for field in self._fields)]


class CorridorAECEnv(Adapter, AECEnv):
    """Agents take turns as their buses reach a control point.

    The days, observations and actions are those of the single environment. Turns have no fixed
    order, so there is no parallel form. `last()` gives the reward since the agent's previous turn,
    and all terminate together. An agent's info has the parts of that reward, and the `hold_s` of
    its own latest decision. An agent that a wrapper truncates leaves, and its buses then get no
    hold and neutral orders.

    Args:
        scenario: A built-in name, a path, a `Scenario`, or an id such as `"busgym/Loop-v0"`.
        overrides: Scenario keys to change, such as `{"demand_scale": 1}`.
        render_mode: `"rgb_array"`, `"human"`, `"ansi"` or None.
        agent_per: `"line"` (`line_0`, ... by index in the scenario), `"point"` (`point_0`, ...
            from upstream) or `"bus"` (`bus_0`, ... line by line: each vehicle of a fleet, or else
            each rush trip). A line or point that has nothing to decide gets no agent.
        credit: With `"team"`, all share the single environment's reward, so each agent's return is
            the day's. With `"own"`, each is charged the cost of its own buses and their patrons,
            and the agents' returns add up to the day's.
        options: As for the single environment.

    Attributes:
        agent_names: Which line, control point or bus each agent is.
    """

    metadata = METADATA | {"name": "busgym_corridor_v0", "is_parallelizable": False}

    def __init__(
        self,
        scenario: ScenarioLike = "uniform",
        overrides: Overrides | None = None,
        render_mode: str | None = None,
        agent_per: AgentPer = "line",
        *,
        credit: Credit = "team",
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice("credit", credit, get_args(Credit))
        self.credit = credit
        if credit == "own":
            options["transitions"] = True
        self._env = env = CorridorEnv(scenario, overrides, render_mode, **options)
        self.render_mode, self._agent_per = render_mode, agent_per
        self._roster = self._roster_of(env.corridors)
        self.agent_names = self._roster.names
        self.possible_agents = agents = list(self.agent_names)
        self.agents: list[str] = []
        self.observation_spaces = {agent: observation_space(env.batch) for agent in agents}
        self.action_spaces = {agent: env.batch.action_mode.space() for agent in agents}
        self._observations: dict[str, np.ndarray] = {}
        self._state_shapes: _Shapes | None = None  # settled when a state is first asked for

    @property
    def batch(self) -> Batch:  # type: ignore[override]
        return self._env.batch

    def _roster_of(self, corridors: Corridors) -> _Roster:
        if corridors.are_drawn:
            raise InputError(
                "the agents would change with every random corridor; "
                "draw one, as in scenario=busgym.random_route(0)"
            )
        return _Roster(corridors.example.template, self._agent_per)

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Start a day. Options may change the corridor, as long as it needs no new agents."""
        if options:
            self._change_corridor(options)
        observation, info = self._env.reset(seed=seed)
        self.agents = agents = list(self.agent_names)
        self.rewards = dict.fromkeys(agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(agents, 0.0)
        self.terminations = dict.fromkeys(agents, False)
        self.truncations = dict.fromkeys(agents, False)
        self.infos = {agent: info.copy() for agent in agents}
        self._observations = dict.fromkeys(self.possible_agents, np.zeros_like(observation))
        self._skip_agent_selection = None
        self._call_on_next_agent()

    def _change_corridor(self, options: dict[str, Any]) -> None:
        known = {key: options[key] for key in RESET_OPTIONS if key in options}
        for key in options.keys() - known.keys():  # PettingZoo requires that any be accepted
            cause = unknown_name("option", key, RESET_OPTIONS)
            logging.getLogger("busgym").warning("Note: reset ignores an %s", cause)
        corridors = self._env.corridors.changed(known)
        roster = self._roster_of(corridors)
        if new := [agent for agent in roster.names if agent not in self.action_spaces]:
            raise InputError(
                f"reset: that corridor needs the agent {new[0]}, which is not in possible_agents; "
                "make the environment with the corridor that has the most agents"
            )
        if self._state_shapes is not None:
            _check_state_fits(corridors.example, self._state_shapes)
        self._env.corridors, self._roster, self.agent_names = corridors, roster, roster.names

    def observe(self, agent: str) -> np.ndarray:
        """What the agent saw at its latest turn; zeros before its first."""
        if not self._observations:
            raise ResetNeeded(RESET_FIRST)
        return self._observations[agent].copy()

    def step(self, action: Any) -> None:
        if not self.agents:
            raise ResetNeeded(RESET_FIRST)
        if self._has_ended(self.agent_selection):
            self._was_dead_step(action)
        else:
            stepped = self._env.step(action)
            self._cumulative_rewards[self.agent_selection] = 0.0
            self._clear_rewards()
            self._share(self.agent_selection, *stepped[2:])
        while self.agents and not self._some_have_ended():
            if self._roster.deciding(self.batch) in self.agents:
                self._call_on_next_agent()
                return
            (no_hold,) = self.batch.action_mode.to_actions(np.zeros(1), self.batch.decisions())
            self._share(None, *self._env.step(no_hold)[2:])
        if self.agents and not self._has_ended(self.agent_selection):
            self._deads_step_first()

    def _has_ended(self, agent: str) -> bool:
        return self.terminations.get(agent, False) or self.truncations.get(agent, False)

    def _some_have_ended(self) -> bool:
        return any(self.terminations.values()) or any(self.truncations.values())

    def _share(self, decider: str | None, terminated: bool, truncated: bool, info: Info) -> None:
        infos, parts = {}, self._reward_parts(info)
        for agent in self.agents:
            infos[agent] = own = info | parts[agent]
            reward = sum(parts[agent].values())
            self.rewards[agent] += reward
            self._cumulative_rewards[agent] += reward
            if agent != decider:
                earlier = self.infos[agent]
                own["hold_s"] = earlier["hold_s"]
                for part in _REWARD_PARTS:
                    own[part] += earlier[part]
        self.infos = infos
        if terminated:
            self.terminations = dict.fromkeys(self.agents, True)
        if truncated:
            self.truncations = dict.fromkeys(self.agents, True)
        if terminated or truncated:  # it leaves last, so that a loop ends on the day's last info
            self.agents = sorted(self.agents, key=lambda agent: agent == decider)
            self.agent_selection = self.agents[0]

    def _reward_parts(self, info: Info) -> dict[str, Info]:
        """Each agent's parts of the latest step's reward."""
        if self.credit == "team":
            return {agent: {part: info[part] for part in _REWARD_PARTS} for agent in self.agents}
        assert self.batch.trips is not None
        parts = {agent: dict.fromkeys(_REWARD_PARTS, 0.0) for agent in self.agent_names}
        for ended in self.batch.trips.ended:
            own = parts[self._roster.owner_of(ended)]
            own["reward_delay"] += float(ended["own_reward"] - ended["own_regularity"])
            own["reward_regularity"] += float(ended["own_regularity"])
        return parts

    def transitions(self) -> Transitions:
        """As the single environment's. With `credit="own"`, the rewards are made of these."""
        return self._env.transitions()

    def _call_on_next_agent(self) -> None:
        self.agent_selection = self._roster.deciding(self.batch)
        self._observations[self.agent_selection] = self.batch.observations[0].copy()

    def view(self, *names: str) -> View:
        """As the single environment's: the present state, or only the arrays with these names."""
        return self._env.view(*names)

    def state(self) -> np.ndarray:
        """The view as one vector, for a central critic. It is not scaled.

        Its shape never changes. If a later corridor is smaller, each array is padded with zeros.
        """
        view, shapes = self.view(), self._shapes()
        return View(**{x: _padded(own, shapes[x]) for x, own in vars(view).items()}).flatten()

    @property
    def state_space(self) -> spaces.Box:
        size = sum(map(math.prod, self._shapes().values()))
        return spaces.Box(-np.inf, np.inf, (size,), np.float32)

    def _shapes(self) -> _Shapes:
        if self._state_shapes is None:
            self._state_shapes = _view_shapes(self._env.corridors.example)
        return self._state_shapes

    def fork(self, seed: int | None = None) -> Self:
        """As the single environment's: the same past, and a newly drawn future."""
        fork = copy.copy(self)
        for name, value in vars(self).items():
            if type(value) in (dict, list):
                setattr(fork, name, value.copy())
        fork._env = self._env.fork(seed)
        fork._call_on_next_agent()
        return fork

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()


def _view_shapes(batch: Batch) -> _Shapes:
    day = copy.copy(batch)
    day.start(slice(None), np.zeros(1, np.uint64))  # only a day that has begun has a view
    return {name: values.shape for name, values in vars(day.view()[0]).items()}


def _check_state_fits(batch: Batch, shapes: _Shapes) -> None:
    for name, shape in _view_shapes(batch).items():
        if any(map(operator.gt, shape, shapes[name])):
            raise InputError(
                f"reset: the state of {batch.scenario.name} does not fit state_space, since its "
                f"{name} has the shape {shape}, and there is room for {shapes[name]}; make the "
                "environment with the largest corridor, or make a new one"
            )


def _padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if values.shape == shape:
        return values
    return np.pad(values, [(0, room - own) for room, own in zip(shape, values.shape, strict=True)])


def _lines(template: Template) -> Iterator[_Member]:
    for index in np.flatnonzero(template.is_held * template.rush_buses).tolist():
        yield (index,), index, template.scenario.lines[index].name


def _points(template: Template) -> Iterator[_Member]:
    for index in np.flatnonzero(template.is_held_at @ template.rush_buses).tolist():
        place = template.places[index]
        name = "entry" if place == service.ENTRY else template.scenario.stops[place].name
        yield (index,), index, name


def _buses(template: Template) -> Iterator[_Member]:
    buses = []
    for _, index, name in _lines(template):
        fleet = template.scenario.lines[index].fleet
        is_rush = template.is_rush[template.bus_lines == index]
        if fleet and fleet < len(is_rush):
            kind, vehicles = "vehicle", list(range(1, fleet + 1))
        else:
            kind, vehicles = "trip", (1 + np.flatnonzero(is_rush)).tolist()
        buses += [((index, vehicle), f"{name}, {kind} {vehicle}") for vehicle in vehicles]
    return ((key, number, name) for number, (key, name) in enumerate(buses))


_KINDS = {
    "line": (("line",), _lines),
    "point": (("point",), _points),
    "bus": (("line", "vehicle"), _buses),
}
