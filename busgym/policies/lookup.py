"""From a policy's name, such as `headway:eta=0.9`, to the policy."""

import functools
import importlib
import inspect
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, NamedTuple, cast

from pydantic import ValidationError

from busgym.errors import InputError, check_choice, explain, unknown_name
from busgym.policies.function import FunctionPolicy, own_env_options
from busgym.policies.join import Join
from busgym.policies.layers import Layers
from busgym.policies.protocol import OrderingPolicy, Policy, carried_points, is_policy, name_of
from busgym.policies.setting import with_corridor_defaults

PolicyLike = str | Policy | OrderingPolicy | Callable[..., Any]
Policies = Iterable[PolicyLike] | Mapping[str, PolicyLike] | PolicyLike
DEFAULT_POLICIES = ("none", "headway", "schedule")
_Factory = Callable[..., Policy]
_ENTRY_POINT_GROUP = "busgym.policies"  # each entry point is one policy's class
_TABLE_GROUP = "busgym.policy_tables"  # each entry point is a dict from names to classes
_NAME_AFTER_PLUS = re.compile(r"\+\s*([A-Za-z][\w-]*)\s*(?=[:+]|$)")


class NamedPolicy(NamedTuple):
    """A policy, what results call it, and how it was given."""

    name: str
    policy: Policy
    given: PolicyLike


def make_policy(policy: PolicyLike) -> Policy:
    """Turn any way of giving a policy into a `Policy`.

    Args:
        policy: `name[:option=value,...]`, `agent:NAME`, `agent:PATH`, `python:module.attribute`,
            a `Policy`, a function or `torch.nn.Module` from an observation to an action, or a
            Stable-Baselines3 model. Texts for different levers join with `+`, as in
            `even-headway:alpha=1.2+drop-off`.
    """
    return policy_on(policy, None)


def policy_on(policy: PolicyLike, env_id: str | None) -> Policy:
    """`make_policy`, where a function or a model takes this id's options for any that it lacks."""
    if isinstance(policy, str):
        try:
            return _from_parts(part_texts(policy), env_id)
        except ValueError as error:
            raise InputError(f"policy {policy!r:.200}: {error}") from None
    if inspect.isclass(policy):
        _check_call(policy, "a class must need no arguments; give an instance")
        instance: Any = policy()
        return policy_on(instance, env_id)
    if isinstance(policy, FunctionPolicy) and env_id is not None:
        return policy.on_id(env_id)
    if is_policy(policy):
        return cast(Policy, policy)
    if hasattr(policy, "predict"):
        has_own_env = Layers.of_model(policy).batch is not None
        return FunctionPolicy(policy, None if has_own_env else env_id)
    if callable(policy):
        _check_call(policy, "a function must take one argument, the observation", None)
        return _from_function(policy, env_id)
    raise InputError(f"{policy!r:.60} is no policy: give a name, a function, or a Policy")


def _from_function(function: Callable[..., Any], env_id: str | None) -> Policy:
    """An agent's `act` is read under the agent's options, and holds at its control points."""
    if (options := own_env_options(function)) is None:
        return FunctionPolicy(function, env_id)
    policy = FunctionPolicy(function, **with_corridor_defaults(options))
    policy.control_points = carried_points(function.__self__)  # type: ignore[attr-defined]
    return policy


def policy_list(policies: Any) -> list[PolicyLike]:
    """One policy, several, or the values of a dict, as a list."""
    if isinstance(policies, str) or callable(policies) or not isinstance(policies, Iterable):
        return [policies]
    return list(policies.values() if isinstance(policies, Mapping) else policies)


def name_policies(
    policies: Policies, env_id: str | None = None, beside: Iterable[NamedPolicy] = ()
) -> list[NamedPolicy]:
    """Make each policy. It is called by its key in a dict, its text, or else its own name.

    Its own name gets a number if another has it, here or among those `beside` these.
    """
    given = policy_list(policies)
    if not given:
        raise InputError("give at least one policy")
    made = [policy_on(each, env_id) for each in given]
    if isinstance(policies, Mapping):
        return list(map(NamedPolicy, map(str, policies), made, given))
    others = list(beside)
    names: list[str] = []
    for each, policy in zip(given, made, strict=True):
        name, namesakes = each if isinstance(each, str) else name_of(policy), 1
        taken = {*names, *(other.name for other in others if other.given is not each)}
        while name in taken and not isinstance(each, str):  # two lambdas, or two PPO models
            namesakes += 1
            name = f"{name_of(policy)} ({namesakes})"
        names.append(name)
    return list(map(NamedPolicy, names, made, given))


def part_texts(text: str) -> list[str]:
    """Split a join at each `+` that a policy's name follows, unless that is within a path."""
    pluses = [match.start() for match in _NAME_AFTER_PLUS.finditer(text) if match[1] in _names()]
    parts, start = [], 0
    while start <= len(text):
        ends = [*(plus for plus in pluses if plus >= start), len(text)]
        end = next((x for x in reversed(ends[1:]) if _names_a_path(text[start:x])), ends[0])
        parts.append(text[start:end].strip())
        start = end + 1
    return parts


def _names_a_path(text: str) -> bool:
    name, _, rest = text.strip().partition(":")
    try:
        return _takes_whole_text(_factory(name)) and Path(rest).expanduser().exists()
    except (OSError, RuntimeError):  # such as a name that is too long, or an unknown user's ~
        return False


def _takes_whole_text(factory: _Factory | None) -> bool:
    """A factory with a positional-only argument does, as that of `agent:PATH` must."""
    parameters = () if factory is None else inspect.signature(factory).parameters.values()
    return any(parameter.kind is parameter.POSITIONAL_ONLY for parameter in parameters)


def open_options(given: PolicyLike) -> list[str]:
    """The options that the text of one policy, or of one part of a join, could still set."""
    name, _, rest = given.strip().partition(":") if isinstance(given, str) else ("", "", "")
    if (factory := _factory(name)) is None or _takes_whole_text(factory):
        return []
    parameters = inspect.signature(factory).parameters.values()
    named = [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    return [option for option in named if option not in _parse_options(rest)]


def _check_call(function: Callable[..., Any], rule: str, *arguments: Any) -> None:
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise InputError(f"{function!r:.60} is no policy: {rule}") from None
    except ValueError:
        pass  # compiled functions may not tell their signature


@functools.cache
def _entry_points() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=_ENTRY_POINT_GROUP)}


@functools.cache
def _tables() -> Mapping[str, _Factory]:
    return ChainMap(*(point.load() for point in entry_points(group=_TABLE_GROUP)))


def _factory(name: str) -> _Factory | None:
    return _entry_points()[name].load() if name in _entry_points() else _tables().get(name)


def _names() -> list[str]:
    return [*_tables(), *_entry_points(), "python"]


def _from_parts(texts: list[str], env_id: str | None) -> Policy:
    parts = []
    for text in texts:
        try:
            parts.append(_from_text(text, env_id))
        except ValueError as error:
            # A misspelt name after a plus has left the text in one piece.
            if (after := _NAME_AFTER_PLUS.search(text)) and not _names_a_path(text):
                cause = unknown_name("policy", after[1], _names())
                raise InputError(f"{error} (after the +: {cause})") from None
            raise
    return parts[0] if len(parts) == 1 else cast(Policy, Join(parts, texts))


def _from_text(text: str, env_id: str | None) -> Policy:
    name, _, rest = text.partition(":")
    if name == "python":
        return policy_on(_import_attribute(rest), env_id)
    if (factory := _factory(name)) is None:
        raise InputError(unknown_name("policy", name, _names()))
    if _takes_whole_text(factory):
        return factory(rest)
    parameters, options = inspect.signature(factory).parameters, _parse_options(rest)
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options:
            check_choice("option", option, parameters)
    try:
        return factory(**options)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{first['loc'][0]}: {explain(first)}") from None


def _parse_options(text: str) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for item in filter(None, map(str.strip, text.split(","))):
        option, equals, value = map(str.strip, item.partition("="))
        if not equals:
            raise InputError(f"write {item!r:.60} as option=value")
        if option in options:
            raise InputError(f"option {option!r} is given twice")
        options[option] = _number_or_text(value)
    return options


def _number_or_text(value: str) -> int | float | str:
    try:
        number = float(value)
    except ValueError:
        return value
    # `int` is not simply tried, since Python drops a Ctrl-C that comes as it fails.
    is_whole = number.is_integer() and not set(value) & set(".eE")
    return int(value) if is_whole else number


def _import_attribute(path: str) -> Any:
    module_name, _, attribute = path.rpartition(".")
    if not module_name or not all(part.isidentifier() for part in path.split(".")):
        raise InputError("write it as python:module.attribute")
    try:
        module = importlib.import_module(module_name)
    except (ImportError, SyntaxError) as error:
        raise InputError(f"cannot import {module_name}: {error}") from None
    if not hasattr(module, attribute):
        public = [name for name in dir(module) if not name.startswith("_")]
        raise InputError(f"{module_name}: {unknown_name('attribute', attribute, public)}")
    return getattr(module, attribute)
