"""Any policy in the usual `reset` and `step` loop."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from busgym.control.batch import Batch
from busgym.errors import InputError
from busgym.policies import protocol
from busgym.policies.lookup import PolicyLike, make_policy

_ROOMY_HOLD_S = 4096.0
_REMEDY = "make the environment with gym.make(id, **busgym.env_options(policy))"


def env_options(policy: PolicyLike) -> dict[str, Any]:
    """Arguments for `gym.make` under which the policy acts as it does in `evaluate`."""
    chosen = make_policy(policy)
    declared = protocol.declared_options(chosen)
    # The route ids have other defaults, so what the policy reads is always named.
    options = declared.model_dump(exclude_defaults=True)
    options |= declared.model_dump(include=_options_read(chosen))
    if points := protocol.carried_points(chosen):
        options["overrides"] = {"control_points": points}
    if "hold" in declared.levers:
        options |= {"action": "hold", "max_hold_s": _ROOMY_HOLD_S}
    return options


def _options_read(policy: protocol.Policy) -> set[str]:
    """The options that change what the policy is told."""
    if protocol.observes(policy):
        return {"forecast", "observation"}
    return {"forecast"} if protocol.horizon_of(policy) > 0 else set()


def actor(policy: PolicyLike, env: Any) -> Callable[..., Any]:
    """A function that gives the policy's action for the bus now waiting in `env`.

    `env` is a busgym environment or a native batch, wrapped or not. The function accepts an
    observation, so that it fits where an agent would, but reads the environment itself. A hold that
    the environment's action cannot express is cut to that action's limits. The action must have an
    entry for each lever that the policy pulls, and any other entry is left neutral.
    """
    chosen, inner = make_policy(policy), getattr(env, "unwrapped", env)
    if not isinstance(getattr(inner, "batch", None), Batch):
        raise InputError(f"{inner} is neither a busgym environment nor a native batch of them")
    _check_fit(chosen, inner.batch)
    protocol.note_if_assumed(inner.batch.scenario, chosen)
    ask = protocol.asker(chosen)
    reset, last_time_s = protocol.reset_of(chosen), np.array(np.inf)

    def act(observation: Any = None) -> Any:
        nonlocal last_time_s
        batch, horizon = inner.batch, protocol.horizon_of(chosen)
        if batch.forecasts_s.shape[1] != horizon:
            batch.look_ahead(horizon)
        if not batch.episodes["decision"]["headway_s"].all():
            raise gymnasium.error.ResetNeeded("call reset() before asking for an action")
        decisions = batch.decisions(protocol.observes(chosen), protocol.views(chosen))
        if reset is not None and (decisions.time_s < last_time_s).all():  # a new day
            reset()
        last_time_s = decisions.time_s.copy()
        actions = batch.action_mode.from_orders(ask(decisions), decisions)
        return actions if hasattr(inner, "num_envs") else actions[0]

    return act


def _check_fit(policy: protocol.Policy, batch: Batch) -> None:
    protocol.check_levers(policy, batch.options.levers, _REMEDY)
    declared, names = protocol.declared_options(policy), ["lanes"]
    if batch.scenario.control_points is None:
        names.append("control_point")
    names += sorted(_options_read(policy))
    needs = [(name, getattr(declared, name), getattr(batch.options, name)) for name in names]
    if points := protocol.carried_names(batch.scenario, policy):
        needs.append(("control_points", points, list(batch.scenario.control_points or ())))
    for name, wanted, found in needs:
        if wanted != found:
            raise InputError(
                f"policy {protocol.name_of(policy)} needs {name}={wanted!r}; {_REMEDY}"
            )
    protocol.check_observation(policy, batch.observation_names)
