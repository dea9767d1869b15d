"""One moment of a day as an image, pasted together from small images of buses and words."""

import functools
import math
from collections.abc import Collection, Sequence

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from busgym.plots.spans import (
    DELAYS,
    RESTING,
    RESTS,
    Activity,
    Bay,
    clock,
    during,
    rest_bays,
    status,
)
from busgym.plots.street import (
    BUS_HEIGHT,
    BUS_WIDTH,
    DOT_SIZE,
    ROAD,
    ROAD_WIDTH,
    TEXT_SIZE,
    Spot,
    Street,
    lay_out_street,
    place_buses,
)
from busgym.plots.style import (
    ANY_LINE,
    GRID,
    INK,
    MUTED,
    USUAL_FAMILY,
    font_families,
    line_color,
    note_missing_letters,
    policy_styles,
    shorten,
)
from busgym.scenario import Scenario, service

LegendItem = tuple[str, Activity, str]  # a colour, an activity and their name
_HEADER, _PANEL_HEADER, _LEGEND, _MARGIN = 34, 30, 50, 12
_STATUS_INSETS = (560, 460, 360, 170, 0)  # fixed, so that words stand still while numbers change
_OVERSAMPLING = 8  # Pillow draws shapes without antialiasing
_LINE_HEIGHT = 1.5


class Painter:
    """Draws frames of one corridor. The scenery is drawn once, and buses are pasted onto it.

    Args:
        scenario: The corridor.
        bays: Where buses wait beside the road.
        titles: The policy of each panel, from the top.
        size: The frame's width and height in pixels; without `fill`, its greatest height.
        fill: Whether to enlarge a short corridor and to keep the full height.
    """

    def __init__(
        self,
        scenario: Scenario,
        bays: Collection[Bay],
        titles: Sequence[str],
        size: tuple[int, int],
        fill: bool = False,
    ) -> None:
        self._scenario, (width, height) = scenario, size
        room = (height - _HEADER - _LEGEND) // len(titles) - _PANEL_HEADER
        self._street = _fit_street(scenario, bays, width / (1.5 if fill else 1), room / width)
        self._scale = width / self._street.width
        used = math.ceil(self._street.height * self._scale)
        panel = _PANEL_HEADER + (room if fill else used)
        self._tops = [_HEADER + index * panel for index in range(len(titles))]
        self._street_top = _PANEL_HEADER + (panel - _PANEL_HEADER - used) // 2
        if not fill:
            height = 16 * math.ceil((self._tops[-1] + panel + _LEGEND) / 16)  # as video codecs like
        self._backdrop = Image.new("RGB", (width, height), "white")
        self._draw_backdrop(titles)
        lines = [line.name for line in scenario.lines]
        note_missing_letters([*titles, scenario.name, *service.stop_names(scenario), *lines])

    def draw(
        self, time_s: float, spans: Sequence[np.ndarray], waiting: Sequence[np.ndarray]
    ) -> Image.Image:
        """The frame at `time_s`, given each panel's spans and its patrons waiting by stop."""
        image = self._backdrop.copy()
        right = image.width - _MARGIN
        _write(image, text_mask(clock(self._scenario, time_s), 16), (right, _HEADER / 2), INK, 1)
        for top, own, patrons in zip(self._tops, spans, waiting, strict=True):
            for phrase, inset in zip(status(own, time_s, patrons), _STATUS_INSETS, strict=True):
                at = (right - inset, top + _PANEL_HEADER / 2)
                _write(image, text_mask(phrase, 14), at, INK, 1)
            self._draw_buses(image, top, during(own, time_s, time_s), time_s)
            self._draw_patrons(image, top, patrons)
        return image

    def _at(self, top: int, spot: Spot) -> tuple[int, int]:
        return round(spot[0] * self._scale), round(top + self._street_top + spot[1] * self._scale)

    def _fill(self, image: Image.Image, top: int, spot: Spot, size: Spot, color: str) -> None:
        x, y = self._at(top, spot)
        width, height = (max(1, round(length * self._scale)) for length in size)
        image.paste(color, (x, y, x + width, y + height))

    def _draw_buses(self, image: Image.Image, top: int, spans: np.ndarray, time_s: float) -> None:
        buses, overflows = place_buses(self._street, spans, time_s)
        for spot, line, activity in buses:
            sprite = bus_sprite(line_color(line), activity, self._scale)
            image.paste(sprite, self._at(top, spot), sprite)
        for spot, count in overflows:
            _write(image, text_mask(str(count), TEXT_SIZE * self._scale), self._at(top, spot), INK)

    def _draw_patrons(self, image: Image.Image, top: int, waiting: np.ndarray) -> None:
        for site, count in zip(self._street.sites, waiting.tolist(), strict=True):
            for spot in site.crowd.spots[: math.ceil(count / self._street.patrons_per_dot)]:
                self._fill(image, top, spot, (DOT_SIZE, DOT_SIZE), MUTED)
            number = text_mask(str(count), (TEXT_SIZE - 2) * self._scale)
            _write(image, number, self._at(top, site.crowd.count_at), MUTED)

    def _draw_backdrop(self, titles: Sequence[str]) -> None:
        image, styles = self._backdrop, policy_styles(titles)
        name = text_mask(self._scenario.name, 16, image.width * 0.7, bold=True)
        _write(image, name, (_MARGIN, _HEADER / 2), INK, 0)
        for top, title in zip(self._tops, titles, strict=True):
            image.paste(GRID, (_MARGIN, top, image.width - _MARGIN, top + 1))
            if title:
                image.paste(styles[title].color, (_MARGIN, top + 7, _MARGIN + 5, top + 23))
                words = text_mask(title, 15, image.width * 0.36, bold=True)
                _write(image, words, (_MARGIN + 10, top + _PANEL_HEADER / 2), INK, 0)
            self._draw_scenery(top)
        lines, marks = legend_items(self._scenario)
        crowd = f"Below each stop: patrons waiting, {self._street.patrons_per_dot:,} to a dot."
        _draw_legend(image, image.height - _LEGEND + 14, lines, "")
        _draw_legend(image, image.height - _LEGEND + 36, marks, crowd)

    def _draw_scenery(self, top: int) -> None:
        image, scale = self._backdrop, self._scale
        to_middle = np.array([BUS_WIDTH, BUS_HEIGHT]) / 2
        for bend in self._street.bends:
            points = [self._at(top, spot + to_middle) for spot in bend]
            width = round(ROAD_WIDTH * scale)
            ImageDraw.Draw(image).line(points, ROAD, width, "curve")
        for x, y, length, height, color in self._street.boxes:
            self._fill(image, top, (x, y), (length, height), color)
        for x, y, left, right, text in self._street.labels:
            words = text_mask(text, TEXT_SIZE * scale, (right - left) * scale)
            half = words.width / scale / 2
            _write(image, words, self._at(top, (min(max(x, left + half), right - half), y)), INK)


def _fit_street(scenario: Scenario, bays: Collection[Bay], width: float, aspect: float) -> Street:
    """Widen the street, which shrinks its picture, until it is flat enough."""
    while True:
        street = lay_out_street(scenario, bays, width)
        if street.height <= aspect * street.width:
            return street
        width = 1.05 * street.width


def _draw_legend(image: Image.Image, y: int, items: Sequence[LegendItem], note: str) -> None:
    x = _MARGIN
    for index, (color, activity, name) in enumerate(items):
        sprite, words = bus_sprite(color, activity, 1.2), text_mask(name, 13, 150)
        if x + sprite.width + words.width > image.width - 110:
            note = f"and {len(items) - index} more"
            break
        image.paste(sprite, (x, y - sprite.height // 2), sprite)
        _write(image, words, (x + sprite.width + 4, y), INK, 0)
        x += sprite.width + words.width + 16
    _write(image, text_mask(note, 13), (x, y), MUTED, 0)


def _write(
    image: Image.Image, words: Image.Image, at: Spot, color: str, align: float = 0.5
) -> None:
    """Ink the words, with `at` on their left (0), in their middle, or on their right (1)."""
    x = min(max(at[0] - align * words.width, 0), image.width - words.width)
    image.paste(color, (round(x), round(at[1] - words.height / 2)), words)


@functools.lru_cache(1024)
def bus_sprite(color: str, activity: int, scale: float) -> Image.Image:
    """A bus seen from the side. Its mark, and not its colour, tells what keeps it waiting."""
    unit = _OVERSAMPLING
    image = Image.new("RGBA", (BUS_WIDTH * unit, BUS_HEIGHT * unit), f"{color}00")
    pen = ImageDraw.Draw(image)

    def scaled(*lengths: float) -> list[float]:
        return [length * unit for length in lengths]

    outline = INK if activity in (Activity.QUEUED, Activity.BLOCKED) else None
    body = (0, 0, image.width - 1, image.height - 1)
    pen.rounded_rectangle(body, 2.5 * unit, color, outline, round(1.3 * unit))
    if activity == Activity.HELD:
        for x in (5, 9):
            pen.rectangle(scaled(x, 2, x + 2, 8), "white")
    elif activity in RESTS:
        pen.rectangle(scaled(4, 4, 12, 6), "white")
    elif activity == Activity.BLOCKED:
        for x in (5, 11):
            pen.line(scaled(x, 2.3, BUS_WIDTH - x, 7.7), "white", round(1.6 * unit))
    elif activity != Activity.QUEUED:
        for left in (2, 6.5, 11):
            pen.rectangle(scaled(left, 2, left + 3, 4.5), "white")
    size = (math.ceil(BUS_WIDTH * scale), math.ceil(BUS_HEIGHT * scale))
    return image.resize(size, Image.Resampling.BOX)


def legend_items(scenario: Scenario) -> tuple[list[LegendItem], list[LegendItem]]:
    """The legend of the buses: each line, and each way of being kept waiting."""
    prefix = "line " if len(scenario.lines) == 1 else ""
    names = [prefix + line.name for line in scenario.lines]
    lines = [(line_color(index), Activity.DRIVING, name) for index, name in enumerate(names)]
    marks = [(ANY_LINE, activity, activity.name.lower()) for activity in DELAYS]
    if rest_bays(scenario):
        marks.append((ANY_LINE, Activity.RESTING, RESTING))
    return lines, marks


@functools.lru_cache(512)
def text_mask(text: str, size: float, room: float = math.inf, bold: bool = False) -> Image.Image:
    """The ink of a line of text, shortened until it fits into `room` pixels."""
    for most in range(max(len(text), 1), 0, -1):
        glyphs = [_glyph(letter, size, bold) for letter in shorten(text, most)]
        width = sum(advance for _, advance in glyphs)
        if width <= room:
            break
    mask, x = Image.new("L", (math.ceil(width) + 2, math.ceil(size * _LINE_HEIGHT))), 0.0
    for ink, advance in glyphs:
        mask.paste(255, (round(x), 0), ink)
        x += advance
    return mask


@functools.lru_cache(4096)
def _glyph(letter: str, size: float, bold: bool) -> tuple[Image.Image, float]:
    """A letter's ink and advance. Pillow has no font fallback, so each letter finds its font."""
    family = font_families(letter)[-1]
    weight = "bold" if bold and family == USUAL_FAMILY else "normal"
    path = font_manager.findfont(font_manager.FontProperties(family=[family], weight=weight))
    font = ImageFont.truetype(str(path), max(size, 1), getattr(path, "face_index", 0))
    ink = Image.new("L", (math.ceil(2 * size) + 1, math.ceil(size * _LINE_HEIGHT)))
    ImageDraw.Draw(ink).text((1, 1.1 * size), letter, 255, font, "ls")
    return ink, font.getlength(letter)
