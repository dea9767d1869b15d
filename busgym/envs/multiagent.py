"""One corridor as a PettingZoo `AECEnv`, with an agent for each line or control point."""

from typing import Any, Literal

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded

from busgym.control import actions
from busgym.envs import opening
from busgym.envs.screen import METADATA
from busgym.envs.single import CorridorEnv
from busgym.errors import check_choice, require_extra
from busgym.scenario import ScenarioLike, service
from busgym.scenario.overrides import Overrides

require_extra("multiagent", "CorridorAECEnv")

from pettingzoo import AECEnv  # noqa: E402

__all__ = ["CorridorAECEnv"]


class CorridorAECEnv(AECEnv):
    """Agents take turns as their buses reach a control point, and all share one reward.

    The days, observations, actions and rewards are those of the single environment.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        overrides: Scenario keys to change, such as `{"demand_scale": 1}`.
        render_mode: `"rgb_array"`, `"human"`, `"ansi"` or None.
        agent_per: `"line"` or `"point"`. One that has nothing to decide gets no agent.
        options: As for the single environment.

    Attributes:
        agent_names: The name of each agent's line, or of its control point.
    """

    metadata = METADATA | {"name": "busgym_corridor_v0", "is_parallelizable": False}

    def __init__(
        self,
        scenario: ScenarioLike = "uniform",
        overrides: Overrides | None = None,
        render_mode: str | None = None,
        agent_per: Literal["line", "point"] = "line",
        **options: Any,
    ) -> None:
        super().__init__()
        check_choice("agent_per", agent_per, ("line", "point"))
        self._env = env = CorridorEnv(scenario, overrides, render_mode, **options)
        self.batch, self.scenario, self.render_mode = env.batch, env.scenario, render_mode
        self.observation_names, self._agent_per = env.observation_names, agent_per
        self.agent_names = self._name_agents()
        self.possible_agents = list(self.agent_names)
        self.agents: list[str] = []
        self.observation_spaces = {
            agent: opening.observation_space(env.batch) for agent in self.possible_agents
        }
        self.action_spaces = {
            agent: actions.action_space(env.batch.options) for agent in self.possible_agents
        }
        self._observations: dict[str, np.ndarray] = {}

    def _name_agents(self) -> dict[str, str]:
        template, stops = self.batch.template, self.scenario.stops
        decisions = template.is_held_at * template.rush_buses  # by point and line
        if self._agent_per == "line":
            names, counts = [line.name for line in self.scenario.lines], decisions.sum(axis=0)
        else:
            names = ["entry" if at == service.ENTRY else stops[at].name for at in template.places]
            counts = decisions.sum(axis=1)
        return {f"{self._agent_per}_{index}": names[index] for index in np.flatnonzero(counts)}

    def observation_space(self, agent: str) -> spaces.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        """Start a day. There are no `options`, but PettingZoo requires that any be accepted."""
        observation, info = self._env.reset(seed=seed)
        self.agents = agents = self.possible_agents.copy()
        self.rewards = dict.fromkeys(agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(agents, 0.0)
        self.terminations = dict.fromkeys(agents, False)
        self.truncations = dict.fromkeys(agents, False)
        self.infos = {agent: info.copy() for agent in agents}
        self._observations = dict.fromkeys(agents, np.zeros_like(observation))
        self._skip_agent_selection = None
        self._call_on_next_agent(observation)

    def observe(self, agent: str) -> np.ndarray:
        """What the agent saw at its latest turn; zeros before its first."""
        if not self._observations:
            raise ResetNeeded(opening.RESET_FIRST)
        return self._observations[agent].copy()

    def step(self, action: Any) -> None:
        if not self.agents:
            raise ResetNeeded(opening.RESET_FIRST)
        if self.terminations[self.agent_selection]:
            self._was_dead_step(action)
            return
        observation, reward, terminated, _, info = self._env.step(action)
        self._cumulative_rewards[self.agent_selection] = 0.0
        self.rewards = dict.fromkeys(self.agents, reward)
        self._accumulate_rewards()
        self.infos = {agent: info.copy() for agent in self.agents}
        if terminated:
            self.terminations = dict.fromkeys(self.agents, True)
        else:
            self._call_on_next_agent(observation)

    def _call_on_next_agent(self, observation: np.ndarray) -> None:
        index = self.batch.episodes["decision"][self._agent_per].item()
        self.agent_selection = f"{self._agent_per}_{index}"
        self._observations[self.agent_selection] = observation

    def render(self) -> Any:
        return self._env.render()

    def close(self) -> None:
        self._env.close()
