"""Labels that keep clear of each other: stops along an axis, and names beside points."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation, Text
from matplotlib.transforms import Bbox

from busgym.plots.style import INK, MUTED, shorten, text_columns

_LETTER_PT = 6.3
_ROW_PT = 11.5
_REACHES_PT = (7, 16, 28, 42, 58, 76, 96, 120)
_BEARINGS = np.radians([45, 315, 135, 225, 0, 180, 90, 270, 20, 340, 160, 200, 70, 290, 110, 250])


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
    ruler.set_tick_params(labelrotation=90 * is_turned)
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


def label_points(axes: Axes, names: Sequence[str], points: Sequence[tuple[float, float]]) -> None:
    """Write each name near its point, clear of all points and of the other names."""
    leader = {"arrowstyle": "-", "color": MUTED, "linewidth": 0.5, "shrinkA": 1, "shrinkB": 4}
    notes = [
        axes.annotate(
            shorten(name, 40),
            point,
            (0, 0),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=8.5,
            color=INK,
            in_layout=False,
            arrowprops=leader,
        )
        for name, point in zip(names, points, strict=True)
    ]
    axes.add_artist(_Placer(notes))


class _Placer(Artist):
    """Moves the notes just before they are drawn, when the axes have their final size."""

    def __init__(self, notes: Sequence[Annotation]) -> None:
        super().__init__()
        self._notes = notes
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        assert self.axes is not None
        px = renderer.points_to_pixels(1)
        points = [self.axes.transData.transform(note.xy) for note in self._notes]
        taken = [Bbox([point, point]).padded(4.5 * px) for point in points]
        for note, point in zip(self._notes, points, strict=True):
            size = Text.get_window_extent(note, renderer).size + 2 * px
            options = list(_boxes_around(point, size, px))
            reach_pt, box = min(options, key=lambda option: self._clashes(option[1], taken))
            taken.append(box)
            note.xyann = tuple((box.get_points().mean(axis=0) - point) / px)
            assert note.arrow_patch is not None
            note.arrow_patch.set_visible(reach_pt > _REACHES_PT[0])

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
