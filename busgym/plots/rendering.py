"""`render`: one day under several policies, as a diagram, an animation or a table."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from busgym.control.day_record import DayRecord
from busgym.errors import InputError
from busgym.files import PathLike, check_output_file, write_csv
from busgym.plots.animation import ANIMATION_SUFFIXES, save_animation
from busgym.plots.excerpt import Excerpt
from busgym.plots.figures import FIGURE_SUFFIXES, save_figure
from busgym.plots.time_space import time_space_figure

_SUFFIXES = (*FIGURE_SUFFIXES, *ANIMATION_SUFFIXES, ".csv")


def check_render_path(path: PathLike, overwrite: bool = False) -> str:
    """Refuse a path that `render` could not write. Returns its suffix, which tells what to draw."""
    suffix = check_output_file(path, overwrite).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    return suffix


def render(
    records: Mapping[str, DayRecord],
    path: PathLike,
    *,
    start_s: float | None = None,
    length_s: float | None = None,
    step_s: float | None = None,
    lines: Sequence[str] = (),
    overwrite: bool = False,
    progress: bool = False,
) -> None:
    """Write one day under each policy.

    Args:
        records: What `record_day` returns, by the policy's name.
        path: A `.png`, `.svg` or `.pdf` gets a time-space diagram, a `.gif` or `.mp4` an
            animation, and a `.csv` the whole records.
        start_s: When a picture starts. By default it ends with the rush.
        length_s: How much time it covers. By default an hour, or 1.5 times the driving time if
            that is longer, or 2.5 times with a fleet.
        step_s: The time from one frame of an animation to the next; by default, for about 360
            frames. A GIF takes at most 2,000 frames and an MP4 50,000, played at ten a second.
        lines: The lines that a diagram picks out.
        overwrite: Whether an existing file may be replaced.
        progress: Whether to show a progress bar on standard error.
    """
    suffix = check_render_path(path, overwrite)
    if lines and suffix not in FIGURE_SUFFIXES:
        raise InputError(f"{path}: only a diagram (.png, .svg or .pdf) picks out lines")
    if step_s is not None and suffix not in ANIMATION_SUFFIXES:
        raise InputError(f"{path}: only an animation (.gif or .mp4) has a step")
    if suffix == ".csv" and (start_s, length_s) != (None, None):
        raise InputError(f"{path}: a table holds the whole day, so it takes no start or length")
    excerpt = Excerpt(records, start_s, length_s)
    if suffix in ANIMATION_SUFFIXES:
        save_animation(excerpt, path, step_s, progress)
    elif suffix in FIGURE_SUFFIXES:
        save_figure(time_space_figure(excerpt, lines), path)
    else:
        _write_records(records, Path(path))


def _write_records(records: Mapping[str, DayRecord], path: Path) -> None:
    rows = (
        (policy, *row)
        for policy, record in records.items()
        for row in zip(*(column.tolist() for column in record.table.values()), strict=True)
    )
    write_csv(path, ["policy", *next(iter(records.values())).table], rows)
