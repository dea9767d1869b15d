"""What an environment's `render` draws with."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from busgym.plots.ansi import draw_text
from busgym.plots.frames import Painter
from busgym.plots.spans import bays_of, day_spans
from busgym.plots.window import Window

if TYPE_CHECKING:
    from PIL import Image

    from busgym.control.day_record import DayRecord
    from busgym.scenario import Scenario

FRAME_SIZE = (960, 560)


class Viewer:
    """Shows moments of days in one of Gymnasium's render modes."""

    def __init__(self, render_mode: str, fps: float) -> None:
        self._render_mode = render_mode
        self._window = Window(fps) if render_mode == "human" else None
        self._painted: tuple[Scenario, Painter] | None = None

    def show(self, record: DayRecord, time_s: float) -> np.ndarray | str | None:
        """An RGB array for `"rgb_array"`, text for `"ansi"`, and None for `"human"`."""
        if self._render_mode == "ansi":
            spans, (waiting,) = day_spans(record), record.waiting(np.array([time_s]))
            return draw_text(record.scenario, bays_of(record), time_s, spans, waiting)
        if self._window is None:
            return np.array(self._frame(record, time_s))
        if self._window.is_open:
            self._window.show(self._frame(record, time_s))
        return None

    def _frame(self, record: DayRecord, time_s: float) -> Image.Image:
        if self._painted is None or self._painted[0] is not record.scenario:
            painter = Painter(record.scenario, bays_of(record), [""], FRAME_SIZE, fill=True)
            self._painted = record.scenario, painter
        (waiting,) = record.waiting(np.array([time_s]))
        return self._painted[1].draw(time_s, [day_spans(record)], [waiting])

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
