"""An excerpt of a day as a GIF or an MP4 video, with one policy above the other."""

import importlib.util
import itertools
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from busgym.errors import InputError, MissingExtraError, check_choice
from busgym.files import PathLike, replacing
from busgym.plots.excerpt import Excerpt
from busgym.plots.frames import Painter
from busgym.plots.spans import Phase
from busgym.plots.sprites import bus_sprite
from busgym.plots.style import line_color
from busgym.progress import progress_bar

ANIMATION_SUFFIXES = (".gif", ".mp4")
_FPS = 10
_WIDTH, _PANEL_HEIGHT = 1200, 640
_USUAL_FRAMES = 360
_MOST_FRAMES = {".gif": 2_000, ".mp4": 50_000}  # a GIF's frames are all kept in memory


def save_animation(
    excerpt: Excerpt, path: PathLike, step_s: float | None = None, progress: bool = False
) -> None:
    """Write a frame for every `step_s` of the excerpt, to be played at ten a second."""
    suffix = Path(path).suffix.lower()
    check_choice("kind of animation", suffix, ANIMATION_SUFFIXES)
    times_s = _frame_times_s(excerpt, step_s, _MOST_FRAMES[suffix])
    with (
        progress_bar(progress, iterable=times_s, unit="frame") as bar,
        replacing(path) as scratch,
    ):
        frames = (frame for _, frame in zip(bar, _frames(excerpt, times_s), strict=True))
        if suffix == ".gif":
            _write_gif(scratch, frames, len(excerpt.scenario.lines))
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
    policies = list(excerpt.records)
    size = (_WIDTH, _PANEL_HEIGHT * len(policies))
    painter = Painter(excerpt.scenario, excerpt.bays, policies, size)
    waiting = np.stack([record.waiting(times_s) for record in excerpt.records.values()], axis=1)
    for time_s, patrons in zip(times_s, waiting, strict=True):
        yield painter.draw(time_s, excerpt.spans, patrons)


def _write_gif(path: Path, frames: Iterator[Image.Image], lines: int) -> None:
    """One palette for all frames lets each store only what has moved."""
    first = next(frames)
    palette = _palette(first, lines)
    indexed = (
        frame.quantize(palette=palette, dither=Image.Dither.NONE)
        for frame in itertools.chain([first], frames)
    )
    next(indexed).save(path, save_all=True, append_images=indexed, duration=1000 // _FPS, loop=0)


def _palette(frame: Image.Image, lines: int) -> Image.Image:
    """The colours of this frame, and of every bus that a later one may show."""
    sample = frame.copy()
    for line, phase in itertools.product(range(min(lines, 30)), Phase):
        sprite = bus_sprite(line_color(line), phase, 1)
        sample.paste(sprite, (line * sprite.width, 40 + phase * sprite.height), sprite)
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
