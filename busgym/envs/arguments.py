"""From an environment's arguments to the corridors of its days, and their batches."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from busgym import ids
from busgym.control.batch import Batch
from busgym.control.observations.entries import BOUND
from busgym.control.options import EnvOptions, parse_options
from busgym.envs import cautions
from busgym.envs.infos import Infos
from busgym.errors import InputError, check_choice, unknown_name
from busgym.scenario import Scenario, ScenarioLike, load_scenario
from busgym.scenario.drawn import GENERATORS
from busgym.scenario.files import validate_table
from busgym.scenario.generators import Ranges
from busgym.scenario.overrides import Overrides, as_mapping

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 10}
RESET_FIRST = "no day is under way; call reset() first"
RESET_OPTIONS = ("scenario", "overrides", "ranges")
_ARGUMENTS = (
    *RESET_OPTIONS,
    "render_mode",
    "info",
    "env_id",
    "transitions",
    *EnvOptions.model_fields,
)


class UnknownArgumentError(InputError, TypeError):
    """Also a `TypeError` in Python's words, by which libraries learn what an environment takes."""


@dataclasses.dataclass(frozen=True, eq=False)
class Corridors:
    """Where an environment's coming days are played: on one corridor, or on a new one each.

    Attributes:
        source: The corridor, or the name of a generator.
        overrides: Those that came with `source`, and then those of the latest reset to give any.
        transitions: Whether their batches keep per-bus transitions.
        example: A batch of one day on the corridor, or on any that the generator draws.
    """

    options: EnvOptions
    record: bool
    source: Scenario | str
    overrides: tuple[dict[str, Any], dict[str, Any]]
    ranges: Ranges | None
    transitions: bool = False
    example: Batch = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        if self.are_drawn and self.options.observation == "full":
            raise InputError('observation="full" would change its size with every corridor')
        vars(self)["example"] = self._open(np.random.default_rng(0))

    @property
    def are_drawn(self) -> bool:
        return isinstance(self.source, str)

    def next_day(self, generator: np.random.Generator) -> Batch:
        """A batch of one day on the next corridor."""
        return self._open(generator) if self.are_drawn else self.example

    def _open(self, generator: np.random.Generator) -> Batch:
        if isinstance(self.source, str):
            table = GENERATORS[self.source].table(generator, self.ranges)
            scenario = validate_table(table, self.source)
        else:
            scenario = self.source
        for overrides in filter(None, self.overrides):
            scenario = load_scenario(scenario, overrides)
        batch = self.batch_on(scenario, 1)
        if batch.decisions_per_day == 0:
            raise InputError(
                f"{scenario.name}: no rush bus of a held line passes a control point, "
                "so an agent would have nothing to decide"
            )
        return batch

    def batch_on(self, scenario: Scenario, size: int, threads: int = 1) -> Batch:
        batch = Batch(
            scenario,
            self.options,
            size,
            record=self.record,
            threads=threads,
            transitions=self.transitions,
        )
        batch.truncates = True
        return batch

    def changed(self, reset_options: Mapping[str, Any] | None) -> Self:
        """What the options of a `reset` make of these. The spaces must stay the same."""
        given = _known(reset_options)
        if not given:
            return self
        changes: dict[str, Any] = {}
        if "scenario" in given:
            scenario = given["scenario"]
            if env_id := ids.id_in(scenario):
                scenario = ids.scenario_of(env_id)
            changes = _source(scenario, given.get("overrides"), given.get("ranges"))
        else:
            if "overrides" in given:
                changes["overrides"] = (self.overrides[0], _own_copy(given["overrides"]))
            if "ranges" in given:
                changes["ranges"] = _ranges(self.source, given["ranges"])
        changed = dataclasses.replace(self, **changes)
        before, after = (len(each.example.observation_names) for each in (self, changed))
        if after != before:
            raise InputError(
                f"reset: the observation space would change from {before} entries to {after}, "
                'since observation="full" has some for each line and stop; '
                "use another observation, or make a new environment"
            )
        cautions.note_change(changed.example, changed.ranges)
        return changed


def open_corridors(
    scenario: ScenarioLike,
    overrides: Overrides | None,
    render_mode: str | None,
    options: dict[str, Any],
) -> tuple[Corridors, Infos]:
    """Check an environment's arguments. An id, as `env_id` or `scenario`, brings its defaults."""
    options = dict(options)
    if (env_id := options.pop("env_id", None)) is not None:
        options = ids.options_of(ids.checked_id(env_id)) | options
    if env_id := ids.id_in(scenario):
        scenario, options = ids.scenario_of(env_id), ids.options_of(env_id) | options
    for name in options.keys() - {*_ARGUMENTS, *Scenario.model_fields}:
        cause = unknown_name("keyword argument", name, _ARGUMENTS)
        raise UnknownArgumentError(cause.replace("unknown", "unexpected", 1))
    if render_mode is not None:
        check_choice("render_mode", render_mode, METADATA["render_modes"])
    style, ranges = options.pop("info", "nested"), options.pop("ranges", None)
    if not isinstance(transitions := options.pop("transitions", False), bool | np.bool_):
        raise InputError(f"transitions must be True or False, not {transitions!r:.60}")
    parsed, source = parse_options(options), _source(scenario, overrides, ranges)
    corridors = Corridors(parsed, render_mode is not None, transitions=bool(transitions), **source)
    cautions.note_options(corridors.example, corridors.ranges)
    return corridors, Infos(style, corridors.example.scenario, corridors.options)


def observation_space(batch: Batch) -> spaces.Box:
    return spaces.Box(-BOUND, BOUND, (len(batch.observation_names),), np.float32)


def _source(scenario: ScenarioLike, overrides: Overrides | None, ranges: Any) -> dict[str, Any]:
    """The fields of `Corridors` that a scenario sets. A file is read once, here."""
    if isinstance(scenario, str) and scenario in GENERATORS:
        own: tuple[dict[str, Any], ...] = (_own_copy(overrides), {})
        return {"source": scenario, "overrides": own, "ranges": _ranges(scenario, ranges)}
    corridor = load_scenario(scenario, overrides)
    return {"source": corridor, "overrides": ({}, {}), "ranges": _ranges(corridor, ranges)}


def _ranges(source: Scenario | str, ranges: Any) -> Ranges | None:
    if isinstance(source, str):
        return GENERATORS[source].ranges.parse({} if ranges is None else ranges)
    if ranges:
        raise InputError(f"ranges has no effect: {source.name} is not drawn at random")
    return None


def _own_copy(overrides: Overrides | None) -> dict[str, Any]:
    return copy.deepcopy(as_mapping(overrides or {}))


def _known(reset_options: Mapping[str, Any] | None) -> dict[str, Any]:
    if reset_options is None:
        return {}
    if not isinstance(reset_options, Mapping):
        raise InputError(f"reset: options must be a dict, not {reset_options!r:.60}")
    # Minari's collector passes its own options on.
    given = {key: value for key, value in reset_options.items() if "minari_" not in str(key)}
    for key in given.keys() - RESET_OPTIONS:
        if key in Scenario.model_fields:
            raise InputError(f'reset: pass options={{"overrides": {{"{key}": ...}}}}')
        if key in _ARGUMENTS:
            raise InputError(f"reset: {key} is fixed when the environment is made")
        raise InputError(f"reset: {unknown_name('option', key, RESET_OPTIONS)}")
    return given
