"""The cases of a sweep: every combination of the grid's values, under every policy."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from busgym.errors import InputError, unknown_name
from busgym.evaluation.rollout import Case, make_batch
from busgym.policies.lookup import NamedPolicy, PolicyLike, make_policy, open_options, part_texts
from busgym.policies.protocol import Policy, declared_options, note_if_idle
from busgym.scenario import Incident, Scenario, ScenarioLike, Signal, load_scenario
from busgym.scenario.overrides import as_mapping

Grid = Mapping[str, Any] | Iterable[str]
_OPTION_PREFIX = "policy."
_SHARED_OPTION = "policy.forecast"  # the parts of a join must agree in it
MAX_CASES = 10_000
_MAX_DAYS = 20_000_000
_KEYS_OF_NAMES = ("control_points", "skips", "stop", "group", "name")
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?")
_PIECE = re.compile(r'"(?:[^"\\]|\\.)*"|.', re.DOTALL)


class Cell(NamedTuple):
    """What sets one case apart: its scenario keys, its policy, and that policy's options."""

    keys: dict[str, Any]
    policy: str
    options: dict[str, Any]

    @property
    def settings(self) -> dict[str, Any]:
        return self.keys | self.options

    def __str__(self) -> str:
        return " ".join(filter(None, (with_options(self.policy, self.options), spell(self.keys))))


def spell(settings: Mapping[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in settings.items())


def with_options(policy: str, options: Mapping[str, Any]) -> str:
    """A policy's name with more options, which are keyed as on the grid."""
    if not options:
        return policy
    parts, places = part_texts(policy), _option_places(policy)
    for key, value in options.items():
        # A policy that was given a name of its own has no parts to choose from.
        for index, option in places.get(key, [(-1, key.removeprefix(_OPTION_PREFIX))]):
            name, _, own = parts[index].partition(":")
            parts[index] = f"{name}:{own}{',' if own else ''}{option}={value}"
    return "+".join(parts)


def _option_places(policy: PolicyLike) -> dict[str, list[tuple[int, str]]]:
    """Each key that may vary an open option, with the parts of a join and the option it means."""
    places: dict[str, list[tuple[int, str]]] = {}
    for index, part in enumerate(part_texts(policy) if isinstance(policy, str) else ()):
        for option in open_options(part):
            for key in (option, f"{part.partition(':')[0]}.{option}"):
                places.setdefault(_OPTION_PREFIX + key, []).append((index, option))
    return places


def as_number(key: str, value: Any) -> float | None:
    """The number that a grid value spells. A stop called 43323 is no number."""
    is_number = re.fullmatch(_NUMBER, str(value)) and not key.endswith(_KEYS_OF_NAMES)
    return float(value) if is_number else None


def read_grid(grid: Grid) -> dict[str, list[Any]]:
    """Accept a mapping from keys to their values, or `key=values` texts as `--vary` takes them."""
    if isinstance(grid, Mapping):
        pairs = list(as_mapping(grid).items())
    else:
        texts = [grid] if isinstance(grid, str) else grid or ()
        pairs = [pair for text in texts for pair in as_mapping([text]).items()]
    if not pairs:
        raise InputError("give at least one key to vary, such as demand_scale=1,1.25,1.5")
    axes: dict[str, list[Any]] = {}
    for key, values in pairs:
        if key in axes:
            raise InputError(f"cannot vary {key}: it is given twice")
        try:
            axes[key] = _read_values(key, values)
        except InputError as error:
            raise InputError(f"cannot vary {key}: {error}") from None
    return axes


def _read_values(key: str, given: Any) -> list[Any]:
    if isinstance(given, str):
        given = [value for item in _split(given) for value in _expand(item)] if given else []
    if not isinstance(given, Iterable):
        raise InputError(f"give a list of values, not {given!r}")
    values = [_as_json(value) for value in itertools.islice(given, MAX_CASES + 1)]
    if not values:
        raise InputError("has no values")
    seen = set()
    for value in values:
        number = as_number(key, value)
        meaning = str(value) if number is None else number
        if meaning in seen:
            raise InputError(f"{value!r} is given twice")
        seen.add(meaning)
    return values


def _as_json(value: Any) -> Any:
    """The value as it comes back from JSON."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Signal | Incident):
        return value.model_dump(mode="json", exclude_defaults=True)
    if isinstance(value, Mapping):
        return {key: _as_json(own) for key, own in value.items()}
    return list(map(_as_json, value)) if isinstance(value, list | tuple) else value


def _split(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes."""
    items, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece == "[") - (piece == "]")
        if piece == "," and depth == 0:
            items.append("")
        else:
            items[-1] += piece
    if depth:
        raise InputError(f"the brackets of {text!r:.60} do not match")
    return [item.strip() for item in items]


def _expand(item: str) -> list[str]:
    """`START:STOP:STEP` takes in its end. Decimals keep 0.1 + 0.2 at 0.3."""
    match = _RANGE.fullmatch(item)
    if match is None:
        return [item]
    start, stop, step = map(Decimal, match.groups("1"))
    if step == 0 or (stop - start) / step < 0:
        raise InputError(f"the range {item} never reaches its end; write START:STOP:STEP")
    count = math.floor((stop - start) / step) + 1
    if count > MAX_CASES:
        raise InputError(f"the range {item} has {count:,} values; the limit is {MAX_CASES:,}")
    return [f"{(start + index * step).normalize():f}" for index in range(count)]


def make_cases(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any],
    grid: Mapping[str, Sequence[Any]],
    policies: Sequence[NamedPolicy],
    episodes: int,
) -> tuple[list[Cell], list[Case]]:
    """Every case, scenario by scenario. Raises for the first that is wrong, and plays none."""
    option_axes = {key: grid[key] for key in grid if key.startswith(_OPTION_PREFIX)}
    key_axes = {key: grid[key] for key in grid if key not in option_axes}
    for key in key_axes.keys() & overrides.keys():
        raise InputError(f"{key}: is both set and varied; drop one")
    _check_size(_size(key_axes) * _size(option_axes))
    variants = _variants(policies, option_axes)
    _check_size(count := _size(key_axes) * len(variants))
    if count * episodes > _MAX_DAYS:
        raise InputError(
            f"{count:,} cases of {episodes:,} days pass the limit of {_MAX_DAYS:,} days"
        )
    known = [key.rpartition(".")[2] for policy in policies for key in _option_places(policy.given)]
    for key, option in itertools.product(key_axes, known):
        if key.rpartition(".")[2] == option and "." not in key.rpartition(".")[0]:
            raise InputError(f"cannot vary {key}: write a policy's option as policy.{option}")
    cells, cases = [], []
    for keys in _combinations(key_axes):
        corridor = _corridor(scenario, overrides, keys, [policy for *_, policy in variants])
        cells += [Cell(keys, name, options) for name, options, _ in variants]
        cases += [(corridor, policy) for *_, policy in variants]
    return cells, cases


def _size(axes: Mapping[str, Sequence[Any]]) -> int:
    return math.prod(map(len, axes.values()))


def _check_size(cases: int) -> None:
    if cases > MAX_CASES:
        raise InputError(f"the grid has {cases:,} cases or more; the limit is {MAX_CASES:,}")


def _combinations(axes: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))


def _variants(
    policies: Sequence[NamedPolicy], axes: Mapping[str, Sequence[Any]]
) -> list[tuple[str, dict[str, Any], Policy]]:
    """Each policy under each combination of the varied options that it leaves open."""
    variants: list[tuple[str, dict[str, Any], Policy]] = []
    available: list[str] = []
    for name, policy, given in policies:
        declared_options(policy)
        if any(name == other for other, *_ in variants):
            raise InputError(f"policy {name!r} is given twice")
        available += (own := _option_places(given))
        for key in axes:
            if len(own.get(key, ())) > 1 and key != _SHARED_OPTION:
                full = [other for other, places in own.items() if places[0] in own[key]]
                full.remove(key)
                raise InputError(
                    f"cannot vary {key}: several parts of {name} have it; write {' or '.join(full)}"
                )
        for options in _combinations({key: axes[key] for key in axes if key in own}):
            varied = make_policy(with_options(str(given), options)) if options else policy
            variants.append((name, options, varied))
    for key in axes:
        if key not in available:
            hint = _who_sets(key, policies) or unknown_name("option", key, available)
            raise InputError(f"cannot vary {key}: none of the policies leaves it open: {hint}")
    return variants


def _who_sets(key: str, policies: Sequence[NamedPolicy]) -> str | None:
    """Which rule has this option, but sets it in its own text."""
    for text in (policy.given for policy in policies if isinstance(policy.given, str)):
        for part in part_texts(text):
            if key in _option_places(part.partition(":")[0]):
                return f"{part} already sets it"
    return None


def _corridor(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any],
    keys: Mapping[str, Any],
    policies: Sequence[Policy],
) -> Scenario:
    try:
        corridor = load_scenario(scenario, {**overrides, **keys})
        for policy in policies:
            note_if_idle(corridor, policy)
            if hasattr(policy, "check_observation"):
                make_batch(corridor, policy, 1)
    except InputError as error:
        raise InputError(f"{error} (at {spell(keys)})" if keys else str(error)) from None
    return corridor
