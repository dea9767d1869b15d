"""Making and saving matplotlib figures, with no pyplot and no change to global settings."""

import io
import re
import warnings
from collections.abc import Iterable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

from busgym.files import PathLike, replacing
from busgym.plots.fonts import font_families, note_missing_letters
from busgym.plots.style import GRID, INK, MUTED

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")
_NO_DATE: dict[str, Any] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}
_RANDOM_ID = re.compile(rb'(?:(?<=id=")|(?<=#))[mp][0-9a-f]{10}\b')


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
    entries = {item.get_label(): item for item in handles}
    if not entries:
        return
    entry_inches = 0.75 + 0.075 * max(map(len, entries))
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside lower center",
        ncols=max(1, int(figure.get_figwidth() / entry_inches)),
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
