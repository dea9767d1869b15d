"""Matplotlib figures: making, labelling and saving them, with no pyplot or global settings.

Labels keep clear of each other, whether they name stops along an axis or stand beside points.
"""

import io
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from busgym.files import PathLike, replacing
from busgym.plots.style import (
    GRID,
    INK,
    MUTED,
    font_families,
    note_missing_letters,
    shorten,
    text_columns,
)

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
_NO_DATE: dict[str, Any] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_RANDOM_ID = re.compile(rb'(?:(?<=id=")|(?<=#))[mp][0-9a-f]{10}\b')
_LETTER_PT = 6.3
_ROW_PT = 11.5
_REACHES_PT = (7, 16, 28, 42, 58, 76, 96, 120)
_BEARINGS = np.radians([45, 315, 135, 225, 0, 180, 90, 270, 20, 340, 160, 200, 70, 290, 110, 250])


class _LiteralFigure(Figure):
    """Draws any text as it is written, in whichever font has its letters."""

    def draw(self, renderer: Any) -> None:
        for text in self.findobj(Text):
            text.set_fontfamily(font_families(text.get_text()))
            if "$" in text.get_text() and not text.get_text().startswith(r"$\mathdefault{"):
                text.set_parse_math(False)
        with warnings.catch_warnings():  # `figure_bytes` gives one note for all letters
            warnings.filterwarnings("ignore", "Glyph .* missing from font|Matplotlib currently")
            super().draw(renderer)


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] | None = None, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure and its axes, row by row. `size` is in inches; the rest goes to `subplots`."""
    size = size or (1.6 + 4.8 * columns, 0.8 + 3.4 * rows)
    figure = _LiteralFigure(size, dpi=150, layout="constrained", facecolor="white")
    FigureCanvasAgg(figure)
    panels = list(figure.subplots(rows, columns, squeeze=False, **sharing).flat)
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(MUTED)
        axes.tick_params(color=MUTED, labelcolor=INK, labelsize=9)
        axes.grid(axis="y", color=GRID)
        axes.set_axisbelow(True)
    return figure, panels


def add_legend(figure: Figure, handles: Iterable[Any] | None = None) -> None:
    """One legend below the figure: of `handles`, or of every labelled series, each label once."""
    if handles is None:
        handles = [item for axes in figure.axes for item in (*axes.lines, *axes.containers)]
        handles = [item for item in handles if not _is_unlabelled(item.get_label())]
    by_label = {item.get_label(): item for item in handles}
    if not by_label:
        return
    item_inches = 0.75 + 0.075 * max(map(len, by_label))
    figure.legend(
        by_label.values(),
        by_label.keys(),
        loc="outside lower center",
        ncols=max(1, int(figure.get_figwidth() / item_inches)),
        frameon=False,
        fontsize=9,
        handlelength=2.8,
    )


def _is_unlabelled(label: Any) -> bool:
    return not label or label.startswith(("_child", "_nolegend", "_container"))


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write a PNG, SVG or PDF file atomically. Check the path first with `check_output_file`."""
    with replacing(path) as scratch:
        scratch.write_bytes(figure_bytes(figure, scratch.suffix.lower()))


def figure_bytes(figure: Figure, suffix: str) -> bytes:
    """The content of a file with this suffix. The same figure gives the same bytes."""
    content = io.BytesIO()
    figure.savefig(content, format=suffix[1:], metadata=_NO_DATE.get(suffix))
    note_missing_letters(text.get_text() for text in figure.findobj(Text))
    if suffix != ".svg":
        return content.getvalue()
    ids: dict[bytes, bytes] = {}
    return _RANDOM_ID.sub(lambda old: ids.setdefault(old[0], b"i%d" % len(ids)), content.getvalue())


def label_stops(
    axes: Axes,
    names: Sequence[str],
    places: Any = None,
    axis: str = "x",
    bold: Sequence[int] = (),
    side_inches: float | None = None,
) -> None:
    """Name the stops at `places` (1, 2, ... by default), turned or thinned until they fit.

    Those whose index is in `bold` stand out, and are the last to go. `side_inches` is the
    length that the axis will have once it is laid out, if that is known.
    """
    places = np.arange(1, len(names) + 1) if places is None else np.asarray(places)
    labels = _tick_texts(names)
    side_px = axes.bbox.width if axis == "x" else axes.bbox.height
    side_pt = 72 * (side_inches or side_px / axes.figure.dpi)
    places_pt = places * side_pt * (1 - 1 / len(names)) / (np.ptp(places) or 1)
    widest_pt = _LETTER_PT * max(map(text_columns, labels)) + 2
    is_turned = axis == "x" and (np.diff(places_pt) < widest_pt).any()
    kept = _spaced(places_pt, _ROW_PT, bold)
    ruler = axes.xaxis if axis == "x" else axes.yaxis
    ruler.set_ticks(places[kept], [labels[index] for index in kept], parse_math=False)
    ruler.set_tick_params(labelrotation=90 if is_turned else 0)
    for index, label in zip(kept, ruler.get_ticklabels(), strict=True):
        label.set_fontweight("bold" if index in bold else "normal")


def turned_inches(names: Sequence[str]) -> float:
    """The height that `label_stops` takes if it turns these names."""
    return _LETTER_PT / 72 * max(map(text_columns, _tick_texts(names)))


def _tick_texts(names: Sequence[str]) -> list[str]:
    """Short names, numbered if shortening has made two alike."""
    texts = [shorten(name, 18 if text_columns(name) <= len(name) else 10) for name in names]
    if len(set(texts)) == len(set(names)):
        return texts
    return [f"{number}. {text}" for number, text in enumerate(texts, start=1)]


def _spaced(places: np.ndarray, least_gap: float, first: Sequence[int]) -> list[int]:
    """The indices of places that lie at least `least_gap` apart, trying `first` first."""
    kept: list[int] = []
    for index in (*first, 0, len(places) - 1, *range(len(places))):
        if (abs(places[kept] - places[index]) >= least_gap).all():
            kept.append(index)
    return sorted(kept)


def label_points(
    axes: Axes, names: Sequence[str], points: Sequence[tuple[float, float]], **look: Any
) -> None:
    """Write each name near its point, clear of all points and of the other names."""
    look.setdefault("color", INK)
    leader = {"arrowstyle": "-", "color": MUTED, "linewidth": 0.5, "shrinkA": 1, "shrinkB": 4}
    labels = [
        axes.annotate(
            shorten(name, 40),
            point,
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8.5,
            in_layout=False,
            arrowprops=leader,
            **look,
        )
        for name, point in zip(names, points, strict=True)
    ]
    axes.add_artist(_LabelPlacer(labels))


class _LabelPlacer(Artist):
    """Moves the labels just before they are drawn, when the axes have their final size."""

    def __init__(self, labels: Sequence[Annotation]) -> None:
        super().__init__()
        self._labels = labels
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        px = renderer.points_to_pixels(1)
        points = [self.axes.transData.transform(label.xy) for label in self._labels]
        taken = [Bbox([point, point]).padded(4.5 * px) for point in points]
        for label, point in zip(self._labels, points, strict=True):
            size = Text.get_window_extent(label, renderer).size + 2 * px
            options = list(_boxes_around(point, size, px))
            reach_pt, box = min(options, key=lambda option: self._clashes(option[1], taken))
            taken.append(box)
            label.xyann = tuple((box.get_points().mean(axis=0) - point) / px)
            assert label.arrow_patch is not None
            label.arrow_patch.set_visible(reach_pt > _REACHES_PT[0])

    def _clashes(self, box: Bbox, taken: Sequence[Bbox]) -> int:
        assert self.axes is not None
        outside = 4 - self.axes.bbox.count_contains(box.corners())
        return box.count_overlaps(taken) + 2 * outside


def _boxes_around(point: np.ndarray, size: np.ndarray, px: float) -> Iterator[tuple[int, Bbox]]:
    for reach_pt in _REACHES_PT:
        for bearing in _BEARINGS:
            direction = np.array([math.cos(bearing), math.sin(bearing)])
            centre = point + direction * reach_pt * px + np.sign(direction.round(6)) * size / 2
            yield reach_pt, Bbox([centre - size / 2, centre + size / 2])
