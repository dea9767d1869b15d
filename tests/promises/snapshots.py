"""What the promises are checked against. Run it to record additions; it changes no old entry."""

import enum
import importlib.metadata
import inspect
import json
from pathlib import Path

import click
import gymnasium as gym
import numpy as np

import agents
import busgym
from busgym.cli.main import cli

SURFACE = Path(__file__).with_name("surface.json")
TRAJECTORIES = Path(__file__).with_name("trajectories")
MODULES = (
    "busgym",
    "busgym.envs.multiagent",
    "busgym.envs.sb3",
    "busgym.importers",
    "busgym.plots",
    "baselines",
    "agents",
)
ENV_IDS = sorted(env_id for env_id in gym.registry if env_id.startswith("busgym/"))
BUILT_BY_PYTHON = (Exception, enum.Enum)  # their signatures change with its version
EVERY = 30  # steps between stored observations


def parameters(place, function):
    """An entry per parameter. A positional one keeps its position, and a default its value."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        has_default = parameter.default is not parameter.empty
        is_optional = has_default or parameter.kind.name.startswith("VAR")
        default = repr(parameter.default) if has_default else ""
        yield (
            f"{place}({parameter.name})",
            f"{position if is_positional else parameter.kind.name.lower()} "
            f"{'optional' if is_optional else 'required'} {default}".strip(),
        )


def python_entries(place, value):
    yield place, "name"
    if hasattr(value, "model_fields"):
        for name, field in value.model_fields.items():
            yield f"{place}({name})", "required" if field.is_required() else repr(field.default)
    elif callable(value) and not (inspect.isclass(value) and issubclass(value, BUILT_BY_PYTHON)):
        yield from parameters(place, value)
    for name, member in vars(value).items() if inspect.isclass(value) else ():
        if name.startswith(("_", "model_")):
            continue
        yield f"{place}.{name}", "name"
        if inspect.isfunction(member):
            yield from parameters(f"{place}.{name}", member)


def command_entries(place, command):
    yield place, "command"
    for parameter in command.params:
        for flag in parameter.opts:
            yield f"{place} {flag}", "required" if parameter.required else "optional"
            for choice in getattr(parameter.type, "choices", ()):
                yield f"{place} {flag} {choice}", "choice"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from command_entries(f"{place} {name}", command.get_command(context, name))


def surface():
    entries = dict(command_entries("$ busgym", cli))
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            entries.update(python_entries(f"{module.__name__}.{name}", getattr(module, name)))
    env_options = agents.load_agent("delay").description.env_options
    entries.update(python_entries("gym.make", type(env_options)))
    entries.update(dict.fromkeys(ENV_IDS, "id"))
    for entry in importlib.metadata.entry_points(group="busgym.policies"):
        entries[f"policy {entry.name}"] = "policy"
    riders = {"alighting": "explicit"}
    for measure in busgym.evaluate("uniform", ["none"], 1, overrides=riders).measures:
        entries[f"measure {measure}"] = "measure"
    return entries


def trajectory(env_id):
    """One day under actions that sweep their whole range. A full observation holds the default."""
    has_own = "observation" in gym.spec(env_id).kwargs
    env = gym.make(env_id, **{} if has_own or "Random" in env_id else {"observation": "full"})
    observations, rewards, terminated = [env.reset(seed=0)[0]], [], False
    while not terminated:
        strides = np.array([7, 5, 3, 11])[: env.action_space.shape[0]]
        action = ((len(rewards) * strides % 23) / 11 - 1).astype(np.float32)
        observation, reward, terminated, _, _ = env.step(action)
        observations.append(observation)
        rewards.append(reward)
    return {
        "names": list(env.unwrapped.observation_names),
        "observations": np.round(np.array(observations[::EVERY], float), 5).tolist(),
        "rewards": np.round(rewards, 9).tolist(),
    }


def trajectory_path(env_id):
    return TRAJECTORIES / f"{env_id.removeprefix('busgym/')}.json"


def read(path):
    return json.loads(path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    merged = surface() | (read(SURFACE) if SURFACE.exists() else {})
    SURFACE.write_text(json.dumps(merged, indent=0, sort_keys=True) + "\n", encoding="utf-8")
    TRAJECTORIES.mkdir(exist_ok=True)
    for new_id in (env_id for env_id in ENV_IDS if not trajectory_path(env_id).exists()):
        trajectory_path(new_id).write_text(json.dumps(trajectory(new_id)) + "\n", encoding="utf-8")
