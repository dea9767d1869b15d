"""From an environment's arguments to its batch and its spaces."""

from typing import Any

import numpy as np
from gymnasium import spaces

from busgym.control.batch import Batch
from busgym.control.observations.default import BOUND
from busgym.control.options import parse_options
from busgym.envs.screen import METADATA
from busgym.errors import InputError, check_choice
from busgym.scenario import ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides

RESET_FIRST = "no day is under way; call reset() first"


def open_batch(
    scenario: ScenarioLike,
    overrides: Overrides | None,
    render_mode: str | None,
    options: dict[str, Any],
    size: int = 1,
    threads: int = 1,
) -> Batch:
    if render_mode is not None:
        check_choice("render_mode", render_mode, METADATA["render_modes"])
    corridor = load_scenario(scenario, overrides)
    batch = Batch(
        corridor, parse_options(options), size, record=render_mode is not None, threads=threads
    )
    if batch.template.decisions == 0:
        raise InputError(
            f"{corridor.name}: no rush bus of a held line passes a control point, "
            "so an agent would have nothing to decide"
        )
    return batch


def observation_space(batch: Batch) -> spaces.Box:
    return spaces.Box(-BOUND, BOUND, (len(batch.observation_names),), np.float32)


def refuse_reset_options(options: dict[str, Any] | None) -> None:
    if options:
        raise InputError(f"reset takes no option {next(iter(options))!r}; pass settings to make")
