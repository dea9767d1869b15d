"""What the single, vector and multi-agent environments have in common."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from busgym.envs.batch import Batch
from busgym.envs.observations import BOUND
from busgym.envs.options import parse_options
from busgym.errors import check_choice
from busgym.scenario import ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 10}
RESET_FIRST = "no day is under way; call reset() first"


def make_batch(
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
        raise ValueError(
            f"{corridor.name}: no rush bus of a held line passes a control point, "
            "so an agent would have nothing to decide"
        )
    return batch


def observation_space(batch: Batch) -> spaces.Box:
    return spaces.Box(-BOUND, BOUND, (len(batch.observation_names),), np.float32)


def refuse_reset_options(options: dict[str, Any] | None) -> None:
    if options:
        raise ValueError(f"reset takes no option {next(iter(options))!r}; pass settings to make")


def final_metrics(batch: Batch, days: Any) -> list[dict[str, Any]]:
    """The measures of these finished days as plain numbers and lists, None where no data is."""
    columns = {
        name: without_nan(values)
        for name, values in batch.measures(days).items()
        if not name.startswith("line_")
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def without_nan(values: np.ndarray) -> Any:
    """An array as nested lists, with None for NaN."""
    if math.isnan(values.sum()):
        return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
    return values.tolist()


class Screen:
    """Draws days of a batch. The plotting code loads only once something is drawn."""

    def __init__(self, render_mode: str | None) -> None:
        self._render_mode = render_mode
        self._viewer: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Screen, (self._render_mode,)  # a window cannot be copied

    def draw(self, batch: Batch, day: int) -> Any:
        if self._render_mode is None:
            return None
        if self._viewer is None:
            from busgym.plots.viewer import Viewer

            self._viewer = Viewer(self._render_mode, METADATA["render_fps"])
        return self._viewer.show(batch.record(day), float(batch.time_s[day]))

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()
        self._viewer = None
