"""How an environment draws itself."""

from typing import Any

from busgym.control.batch import Batch

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 10}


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
