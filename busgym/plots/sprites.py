"""The small images that frames are pasted together from: buses and words."""

import functools
import math

from matplotlib import font_manager
from PIL import Image, ImageDraw, ImageFont

from busgym.plots.fonts import USUAL_FAMILY, font_families
from busgym.plots.scenery import BUS_HEIGHT, BUS_WIDTH
from busgym.plots.spans import DELAYS, RESTING, RESTS, Phase, rest_bays
from busgym.plots.style import ANY_LINE, INK, line_color, shorten
from busgym.scenario import Scenario

KeyEntry = tuple[str, Phase, str]  # a colour, a phase and their name
_OVERSAMPLING = 8  # Pillow draws shapes without antialiasing
_LINE_HEIGHT = 1.5


@functools.lru_cache(1024)
def bus_sprite(color: str, phase: int, scale: float) -> Image.Image:
    """A bus seen from the side. Its mark, and not its colour, tells what keeps it waiting."""
    unit = _OVERSAMPLING
    image = Image.new("RGBA", (BUS_WIDTH * unit, BUS_HEIGHT * unit), f"{color}00")
    pen = ImageDraw.Draw(image)

    def scaled(*lengths: float) -> list[float]:
        return [length * unit for length in lengths]

    outline = INK if phase in (Phase.QUEUED, Phase.BLOCKED) else None
    body = (0, 0, image.width - 1, image.height - 1)
    pen.rounded_rectangle(body, 2.5 * unit, color, outline, round(1.3 * unit))
    if phase == Phase.HELD:
        for x in (5, 9):
            pen.rectangle(scaled(x, 2, x + 2, 8), "white")
    elif phase in RESTS:
        pen.rectangle(scaled(4, 4, 12, 6), "white")
    elif phase == Phase.BLOCKED:
        for x in (5, 11):
            pen.line(scaled(x, 2.3, BUS_WIDTH - x, 7.7), "white", round(1.6 * unit))
    elif phase != Phase.QUEUED:
        for left in (2, 6.5, 11):
            pen.rectangle(scaled(left, 2, left + 3, 4.5), "white")
    size = (math.ceil(BUS_WIDTH * scale), math.ceil(BUS_HEIGHT * scale))
    return image.resize(size, Image.Resampling.BOX)


def key_entries(scenario: Scenario) -> tuple[list[KeyEntry], list[KeyEntry]]:
    """The key to the buses: each line, and each way of being kept waiting."""
    names = ["line " * (len(scenario.lines) == 1) + line.name for line in scenario.lines]
    lines = [(line_color(index), Phase.DRIVING, name) for index, name in enumerate(names)]
    marks = [(ANY_LINE, phase, phase.name.lower()) for phase in DELAYS]
    return lines, marks + [(ANY_LINE, Phase.RESTING, RESTING)] * bool(rest_bays(scenario))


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
