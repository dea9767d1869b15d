"""`render`: one day under several policies, written as a diagram, an animation or a table."""

import importlib.util
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from busgym.control.record import DayRecord
from busgym.errors import InputError, MissingExtraError
from busgym.files import PathLike, check_output_file, replacing, write_csv
from busgym.plots.conditions import ALERT_INK, Conditions
from busgym.plots.figures import FIGURE_SUFFIXES, save_figure
from busgym.plots.frames import LAMPS, Painter, bus_sprite, tint
from busgym.plots.spans import Activity, Excerpt
from busgym.plots.style import line_color
from busgym.plots.time_space import time_space_figure
from busgym.progress import progress_bar

_ANIMATION_SUFFIXES = (".gif", ".mp4")
_SUFFIXES = (*FIGURE_SUFFIXES, *_ANIMATION_SUFFIXES, ".csv")
_FPS = 10
_WIDTH, _PANEL_HEIGHT = 1200, 640
_USUAL_FRAMES = 360
_MOST_FRAMES = {".gif": 2_000, ".mp4": 50_000}  # a GIF's frames are all kept in memory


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
    """Draw the same day under each policy, and write it to a file.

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
    if step_s is not None and suffix not in _ANIMATION_SUFFIXES:
        raise InputError(f"{path}: only an animation (.gif or .mp4) has a step")
    if suffix == ".csv" and (start_s, length_s) != (None, None):
        raise InputError(f"{path}: a table holds the whole day, so it takes no start or length")
    excerpt = Excerpt(records, start_s, length_s)
    if suffix in _ANIMATION_SUFFIXES:
        _write_animation(excerpt, path, step_s, progress)
    elif suffix in FIGURE_SUFFIXES:
        save_figure(time_space_figure(excerpt, lines), path)
    else:
        _write_records(records, Path(path))


def check_render_path(path: PathLike, overwrite: bool = False) -> str:
    """Refuse a path that `render` could not write. Returns its suffix, which tells what to draw."""
    suffix = check_output_file(path, overwrite).suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in one of {', '.join(_SUFFIXES)}")
    return suffix


def _write_records(records: Mapping[str, DayRecord], path: Path) -> None:
    """A column that only some of the records have is blank for the others."""
    names = list(dict.fromkeys(name for record in records.values() for name in record.table))

    def rows() -> Iterator[tuple[object, ...]]:
        for policy, record in records.items():
            blank = np.full(len(record.table["bus"]), None)
            columns = (record.table.get(name, blank).tolist() for name in names)
            yield from ((policy, *row) for row in zip(*columns, strict=True))

    write_csv(path, ["policy", *names], rows())


def _write_animation(
    excerpt: Excerpt, path: PathLike, step_s: float | None, progress: bool
) -> None:
    """Write a frame for every `step_s` of the excerpt, with one policy above the other."""
    suffix = Path(path).suffix.lower()
    times_s = _frame_times_s(excerpt, step_s, _MOST_FRAMES[suffix])
    with progress_bar(progress, iterable=times_s, unit="frame") as bar, replacing(path) as scratch:
        frames = (frame for _, frame in zip(bar, _frames(excerpt, times_s), strict=True))
        if suffix == ".gif":
            _write_gif(scratch, frames, excerpt)
        else:
            _write_mp4(scratch, frames)


def _frame_times_s(excerpt: Excerpt, step_s: float | None, most: int) -> np.ndarray:
    length_s = excerpt.end_s - excerpt.start_s
    if step_s is None:
        step_s = math.ceil(length_s / _USUAL_FRAMES)
    if not 0 < step_s < math.inf:
        raise InputError(f"the step must be a number of seconds above 0, not {step_s:g}")
    if length_s > most * step_s:
        raise InputError(
            f"{length_s / 60:g} min in steps of {step_s:g} s pass the limit of {most:,} frames; "
            "take a longer step or fewer minutes"
        )
    return np.arange(excerpt.start_s, excerpt.end_s, step_s)


def _frames(excerpt: Excerpt, times_s: np.ndarray) -> Iterator[Image.Image]:
    painter = Painter(excerpt.records, (_WIDTH, _PANEL_HEIGHT * len(excerpt.records)))
    conditions = list(map(Conditions, excerpt.records.values()))
    waiting = np.stack([record.waiting(times_s) for record in excerpt.records.values()], axis=1)
    for time_s, patrons in zip(times_s, waiting, strict=True):
        yield painter.draw(time_s, excerpt.spans, patrons, conditions)


def _write_gif(path: Path, frames: Iterator[Image.Image], excerpt: Excerpt) -> None:
    """One palette for all frames lets each store only what has moved."""
    first = next(frames)
    palette = _palette(first, excerpt)
    indexed = (
        frame.quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in itertools.chain([first], frames)
    )
    next(indexed).save(path, save_all=True, append_images=indexed, duration=1000 // _FPS, loop=0)


def _palette(frame: Image.Image, excerpt: Excerpt) -> Image.Image:
    """The colours of this frame, and of each bus, signal and incident that a later one may show."""
    sample, lines = frame.copy(), len(excerpt.scenario.lines)
    if any(record.scenario.incidents for record in excerpt.records.values()):
        tint(sample, (frame.width // 2, 0), (frame.width // 3, frame.height))
        sample.paste(ALERT_INK, (0, 0, 100, 30))
    if any(stop.signals for stop in excerpt.scenario.stops):
        for left, color in zip((100, 200), LAMPS.values(), strict=True):
            sample.paste(color, (left, 0, left + 100, 30))
    looks = [each for each in Activity if each not in (Activity.AT_RED, Activity.STALLED)]
    for line, activity in itertools.product(range(min(lines, 30)), looks):
        sprite = bus_sprite(line_color(line), activity, 1)
        sample.paste(sprite, (line * sprite.width, 40 + activity * sprite.height), sprite)
    palette = sample.quantize(255)
    colors = np.reshape(palette.getpalette() or (), (-1, 3))
    colors[colors.min(axis=1) > 245] = 255  # Pillow's coarse lookup would turn white to off-white
    palette.putpalette(colors.ravel().tolist())
    return palette


def _write_mp4(path: Path, frames: Iterator[Image.Image]) -> None:
    if importlib.util.find_spec("imageio_ffmpeg") is None:
        raise MissingExtraError("an .mp4 needs: pip install imageio-ffmpeg. A .gif needs nothing.")
    ffmpeg, first = importlib.import_module("imageio_ffmpeg"), next(frames)
    writer = ffmpeg.write_frames(str(path), first.size, fps=_FPS, quality=7)
    writer.send(None)
    try:
        for frame in itertools.chain([first], frames):
            writer.send(frame.tobytes())
    finally:
        writer.close()
