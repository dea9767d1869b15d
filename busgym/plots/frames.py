"""One moment of a day as an image, pasted together from small images of buses and words."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from busgym.plots.conditions import ALERT, ALERT_INK, Conditions
from busgym.plots.spans import (
    DELAYS,
    ORDER_WORDS,
    RESTING,
    RESTS,
    Activity,
    Order,
    bays_of,
    berth_waits_of,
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
    SIGNAL_HEAD,
    SIGNAL_HEIGHT,
    SIGNAL_WIDTH,
    STALL_NOTICE,
    TEXT_SIZE,
    Notice,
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

if TYPE_CHECKING:  # importing it would load the simulator
    from busgym.control.record import DayRecord

LegendItem = tuple[Image.Image, str]
NOTICE_OPACITY = 0.2
LAMPS = {True: "#ff5340", False: "#3ddc97"}
_LETTERS = {Order.SLOWED: "S", Order.SPED_UP: "F", Order.DROP_OFF: "D", Order.PRIORITY: "P"}
_HEADER, _PANEL_HEADER, _LEGEND_ROW, _MARGIN = 34, 30, 22, 12
_STATUS_INSETS = (560, 460, 360, 170, 0)  # fixed, so that words stand still while numbers change
_OVERSAMPLING = 8  # Pillow draws shapes without antialiasing
_LINE_HEIGHT = 1.5


class Painter:
    """Draws frames of one corridor. The scenery is drawn once, and buses are pasted onto it.

    Args:
        records: A day of each panel, from the top, by the name of its policy.
        size: The frame's width and height in pixels; without `fill`, its greatest height.
        fill: Whether to enlarge a short corridor and to keep the full height.
    """

    def __init__(
        self, records: Mapping[str, DayRecord], size: tuple[int, int], fill: bool = False
    ) -> None:
        titles, days, (width, height) = list(records), list(records.values()), size
        self._scenario = scenario = days[0].scenario
        self._legend = legend_items([day.scenario for day in days], 1.2)
        legend = _LEGEND_ROW * len(self._legend) + 6
        room = (height - _HEADER - legend) // len(titles) - _PANEL_HEADER
        self._street = _fit_street(days, width / (1.5 if fill else 1), room / width)
        self._scale = width / self._street.width
        used = math.ceil(self._street.height * self._scale)
        panel = _PANEL_HEADER + (room if fill else used)
        self._tops = [_HEADER + index * panel for index in range(len(titles))]
        self._street_top = _PANEL_HEADER + (panel - _PANEL_HEADER - used) // 2
        if not fill:
            height = 16 * math.ceil((self._tops[-1] + panel + legend) / 16)  # as video codecs like
        self._backdrop = Image.new("RGB", (width, height), "white")
        self._draw_backdrop(titles)
        lines = [line.name for line in scenario.lines]
        note_missing_letters([*titles, scenario.name, *service.stop_names(scenario), *lines])

    def draw(
        self,
        time_s: float,
        spans: Sequence[np.ndarray],
        waiting: Sequence[np.ndarray],
        conditions: Sequence[Conditions],
    ) -> Image.Image:
        """The frame at `time_s`, given each panel's spans, patrons waiting by stop and street."""
        image = self._backdrop.copy()
        right = image.width - _MARGIN
        _write(image, text_mask(clock(self._scenario, time_s), 16), (right, _HEADER / 2), INK, 1)
        for top, own, patrons, street in zip(self._tops, spans, waiting, conditions, strict=True):
            for phrase, inset in zip(status(own, time_s, patrons), _STATUS_INSETS, strict=True):
                at = (right - inset, top + _PANEL_HEADER / 2)
                _write(image, text_mask(phrase, 14), at, INK, 1)
            for kind, stop, *_ in street.during(time_s, time_s):
                self._draw_notice(image, top, self._street.sites[stop].notices[kind])
            self._draw_buses(image, top, during(own, time_s, time_s), time_s)
            self._draw_signals(image, top, street.are_red(time_s))
            self._draw_patrons(image, top, patrons)
        return image

    def _at(self, top: int, spot: Spot) -> tuple[int, int]:
        return round(spot[0] * self._scale), round(top + self._street_top + spot[1] * self._scale)

    def _fill(self, image: Image.Image, top: int, spot: Spot, size: Spot, color: str) -> None:
        x, y = self._at(top, spot)
        width, height = (max(1, round(length * self._scale)) for length in size)
        image.paste(color, (x, y, x + width, y + height))

    def _draw_signals(self, image: Image.Image, top: int, are_red: np.ndarray) -> None:
        for spot, is_red in zip(self._street.signals, are_red.tolist(), strict=True):
            sprite = signal_sprite(is_red, self._scale)
            image.paste(sprite, self._at(top, spot), sprite)

    def _draw_notice(
        self, image: Image.Image, top: int, notice: Notice, origin: Spot = (0, 0)
    ) -> None:
        x, y, width, height = origin[0] + notice.x, origin[1] + notice.y, *notice[2:4]
        size = round(width * self._scale), round(height * self._scale)
        tint(image, self._at(top, (x, y)), size)
        words = text_mask(notice.word, (TEXT_SIZE - 2) * self._scale, bold=True)
        _write(image, words, self._at(top, (x + width / 2, y + 7)), ALERT_INK)

    def _draw_buses(self, image: Image.Image, top: int, spans: np.ndarray, time_s: float) -> None:
        buses, overflows = place_buses(self._street, spans, time_s)
        for spot, line, activity, orders in buses:
            if activity == Activity.STALLED:
                self._draw_notice(image, top, STALL_NOTICE, spot)
            sprite = bus_sprite(line_color(line), activity, self._scale, orders)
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
        crowd = f"Below each stop: patrons waiting, {self._street.patrons_per_dot:,} to a dot."
        for row, items in enumerate(self._legend):
            y = image.height + 8 - _LEGEND_ROW * (len(self._legend) - row)
            _draw_legend(image, y, items, crowd if row == 1 else "")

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


def _fit_street(days: Sequence[DayRecord], width: float, aspect: float) -> Street:
    """Widen the street, which shrinks its picture, until it is flat enough."""
    bays, berth_waits = (set().union(*map(find, days)) for find in (bays_of, berth_waits_of))
    while True:
        street = lay_out_street(days[0].scenario, bays, width, berth_waits)
        if street.height <= aspect * street.width:
            return street
        width = 1.05 * street.width


def _draw_legend(image: Image.Image, y: int, items: Sequence[LegendItem], note: str) -> None:
    x = _MARGIN
    for index, (sprite, name) in enumerate(items):
        words = text_mask(name, 13, 150)
        if x + sprite.width + words.width > image.width - 110:
            note = f"and {len(items) - index} more"
            break
        image.paste(sprite, (x, y - sprite.height // 2), sprite)
        _write(image, words, (x + sprite.width + 4, y), INK, 0)
        x += sprite.width + words.width + 16
    _write(image, text_mask(note, 13), (x, y), MUTED, 0)


def tint(image: Image.Image, corner: tuple[int, int], size: tuple[int, int]) -> None:
    """Mark the place of an incident."""
    image.paste(ALERT, corner, Image.new("L", size, round(255 * NOTICE_OPACITY)))


def _write(
    image: Image.Image, words: Image.Image, at: Spot, color: str, align: float = 0.5
) -> None:
    """Ink the words, with `at` on their left (0), in their middle, or on their right (1)."""
    x = min(max(at[0] - align * words.width, 0), image.width - words.width)
    image.paste(color, (round(x), round(at[1] - words.height / 2)), words)


@functools.lru_cache(1024)
def bus_sprite(color: str, activity: int, scale: float, orders: int = 0) -> Image.Image:
    """A bus seen from the side. Its mark, and not its colour, tells what keeps it waiting.

    A bus without such a mark bears a letter for each of its orders.
    """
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
    elif activity == Activity.STALLED:
        for y, height in ((1.5, 4.2), (7, 1.6)):
            pen.rectangle(scaled(7, y, 9, y + height), "white")
    elif orders:
        letters = "".join(letter for order, letter in _LETTERS.items() if orders & order)
        ink = text_mask(letters, 10 * unit, bold=True)
        ink = ink.crop(ink.getbbox())
        ink = ink.resize((min(ink.width, image.width - 2 * unit), ink.height))
        _write(image, ink, (image.width / 2, image.height / 2), "white")
    elif activity != Activity.QUEUED:
        for left in (2, 6.5, 11):
            pen.rectangle(scaled(left, 2, left + 3, 4.5), "white")
    size = (math.ceil(BUS_WIDTH * scale), math.ceil(BUS_HEIGHT * scale))
    return image.resize(size, Image.Resampling.BOX)


@functools.lru_cache(64)
def signal_sprite(is_red: bool, scale: float) -> Image.Image:
    """A traffic light above the road. At red its upper lamp is lit, and a bar closes the road."""
    unit = _OVERSAMPLING
    image = Image.new("RGBA", (SIGNAL_WIDTH * unit, SIGNAL_HEIGHT * unit), f"{INK}00")
    pen, middle = ImageDraw.Draw(image), image.width // 2
    pen.rounded_rectangle((0, 0, image.width - 1, SIGNAL_HEAD * unit), 2 * unit, INK)
    top = (1 if is_red else SIGNAL_HEAD - SIGNAL_WIDTH + 1) * unit
    lamp = (unit, top, image.width - unit, top + image.width - 2 * unit)
    pen.ellipse(lamp, LAMPS[is_red])
    if is_red:
        pen.rectangle((middle - unit, SIGNAL_HEAD * unit, middle + unit, image.height), LAMPS[True])
    size = (math.ceil(SIGNAL_WIDTH * scale), math.ceil(SIGNAL_HEIGHT * scale))
    return image.resize(size, Image.Resampling.BOX)


def legend_items(scenarios: Sequence[Scenario], scale: float) -> list[list[LegendItem]]:
    """The legend's rows: each line, each way of being kept waiting, and any signals and orders."""

    def bus(activity: Activity, orders: int = 0, color: str = ANY_LINE) -> Image.Image:
        return bus_sprite(color, activity, scale, orders)

    prefix = "line " if len(scenarios[0].lines) == 1 else ""
    lines = [
        (bus(Activity.DRIVING, color=line_color(index)), prefix + line.name)
        for index, line in enumerate(scenarios[0].lines)
    ]
    marks = [(bus(activity), activity.name.lower()) for activity in DELAYS]
    if any(map(rest_bays, scenarios)):
        marks.append((bus(Activity.RESTING), RESTING))
    street = []
    if any(stop.signals for stop in scenarios[0].stops):
        for is_red, name in ((True, "red light"), (False, "green light")):
            sprite = signal_sprite(is_red, scale)
            street.append((sprite.crop((0, 0, sprite.width, round(SIGNAL_HEAD * scale))), name))
    allowed = {order for scenario in scenarios for order in _allowed_orders(scenario)}
    street += [(bus(Activity.DRIVING, x, MUTED), ORDER_WORDS[x]) for x in Order if x in allowed]
    return [lines, marks, street] if street else [lines, marks]


def _allowed_orders(scenario: Scenario) -> list[Order]:
    allows = {
        Order.SLOWED: scenario.min_speed < 1,
        Order.SPED_UP: scenario.max_speed > 1,
        Order.DROP_OFF: scenario.drop_off_only,
        Order.PRIORITY: scenario.priority_s > 0,
    }
    return [order for order in Order if allows[order]]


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
