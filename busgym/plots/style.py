"""What every picture shares: colours that keep their meaning, and labels in any script.

The font is Matplotlib's own, and then whatever the machine has for other letters.
"""

import contextlib
import functools
import unicodedata
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import matplotlib
from matplotlib import font_manager

from busgym.scenario.notes import log_once

INK = "#1f2933"
MUTED = "#616e7c"
GRID = "#e4e7eb"
ANY_LINE = "#9aa5b1"
USUAL_FAMILY = "DejaVu Sans"

# From the palettes of Okabe and Ito and of Paul Tol, made for colour-blind readers.
_RULES = {
    "none": ("#555555", "o"),
    "headway": ("#0072b2", "s"),
    "schedule": ("#e69f00", "^"),
    "daganzo": ("#56b4e9", "v"),
    "xuan": ("#009e73", "D"),
    "daganzo-pilachowski": ("#cc79a7", "<"),
    "bartholdi": ("#999933", ">"),
    "berrebi": ("#332288", "p"),
    "even-headway": ("#117733", "h"),
    "fu-yang": ("#88ccee", "8"),
    "passenger-cost": ("#44aa99", "*"),
    "blend": ("#aa4499", "d"),
    "convoy": ("#661100", "H"),
    "cruise": ("#6699cc", "1"),
    "drop-off": ("#7b3294", "x"),
    "priority": ("#00875a", "+"),
    "agent": ("#d55e00", "X"),
}
_OTHER_RULE = ("#882255", "P")
_LINES = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9"),
    *("#d55e00", "#332288", "#999933", "#882255", "#777777"),
)
# Spelling out a default does not make another policy.
_DEFAULT_OPTIONS = {
    *("eta=0.9", "by=line", "alpha=0.5", "horizon=5", "since=arrival", "forecast=schedule"),
    "delay",
}
_VARIANTS = (  # shade, dashes, marker fill
    (0.0, "solid", "full"),
    (-0.25, (0, (4, 1.5)), "none"),
    (0.3, (0, (1, 1.2)), "left"),
    (-0.2, (0, (5, 1.2, 1, 1.2)), "top"),
    (0.15, (0, (2, 2)), "right"),
    (-0.3, (0, (8, 2)), "bottom"),
    (0.4, (0, (4, 1.2, 1, 1.2, 1, 1.2)), "full"),
    (-0.15, (0, (1, 2)), "none"),
)
_PLACEHOLDERS = "Last Resort"  # has a box for every letter
_MOST_LETTERS_NAMED = 8


class PolicyStyle(NamedTuple):
    """A rule's hue and marker, in the shade, dashes and fill of one of its variants."""

    color: str
    marker: str
    linestyle: Any
    fillstyle: str

    def keywords(self, **changes: Any) -> dict[str, Any]:
        """For `Axes.plot` and `Axes.errorbar`."""
        return self._asdict() | {"markerfacecoloralt": "white", "markersize": 5.5, **changes}


def policy_style(name: str) -> PolicyStyle:
    """How a policy looks, given a name such as `headway:eta=1`."""
    return policy_styles([name])[name]


def policy_styles(names: Iterable[str]) -> dict[str, PolicyStyle]:
    """The look of each policy of one picture. A variant gives way only if two would look alike."""
    parsed = {name: _rule_and_options(name) for name in names}
    looks: dict[tuple[tuple[str, str], str], int] = {}
    for rule, options in sorted(set(parsed.values())):
        taken = {variant for (other, _), variant in looks.items() if other == rule}
        checksum = zlib.crc32(options.encode(errors="replace"))
        first = 1 + checksum % (len(_VARIANTS) - 1) if options else 0
        order = [*range(first, len(_VARIANTS)), *range(first)]
        looks[rule, options] = next((each for each in order if each not in taken), order[0])
    styles = {}
    for name, ((color, marker), options) in parsed.items():
        amount, dashes, fill = _VARIANTS[looks[(color, marker), options]]
        styles[name] = PolicyStyle(shade(color, amount), marker, dashes, fill)
    return styles


def _rule_and_options(name: str) -> tuple[tuple[str, str], str]:
    """A join is a variant of its first rule."""
    first, plus, others = name.replace(" ", "").partition("+")
    rule, _, rest = first.partition(":")
    rest += plus + others
    if rule not in _RULES:
        return _OTHER_RULE, name
    options = {option.removesuffix(".0") for option in rest.split(",")} - _DEFAULT_OPTIONS
    return _RULES[rule], ",".join(sorted(options))


def line_color(index: int) -> str:
    """The colour of the scenario's line at this position. Past ten lines, hues return paler."""
    lap, place = divmod(index, len(_LINES))
    return shade(_LINES[place], (0.0, 0.45, -0.45)[lap % 3])


def shade(color: str, amount: float) -> str:
    """Mix a `#rrggbb` colour with white, or for a negative amount with black."""
    target = 255 if amount > 0 else 0
    mixed = (round(part + abs(amount) * (target - part)) for part in bytes.fromhex(color[1:]))
    return f"#{bytes(mixed).hex()}"


def printable(text: str) -> str:
    """Users' text on one line, without the control codes that terminals obey and XML forbids."""
    return "".join(
        " " if unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") else letter
        for letter in text
    )


def shorten(text: str, most: int = 24) -> str:
    """A printable label of at most `most` letters. The middle goes, since names differ at ends."""
    text = printable(text)
    if len(text) <= most:
        return text
    tail = (most - 1) // 3
    return f"{text[: most - 1 - tail]}…{text[len(text) - tail :]}"


def text_columns(text: str) -> int:
    """A text's width in a terminal, where a Chinese character takes two columns."""
    return sum(
        1 + (unicodedata.east_asian_width(letter) in "WF")
        for letter in text
        if not unicodedata.combining(letter)
    )


def font_families(text: str) -> list[str]:
    """The usual family, and then those that the text's other letters need."""
    needed = filter(None, map(_family_with, text))
    return list(dict.fromkeys([USUAL_FAMILY, *needed]))


def note_missing_letters(texts: Iterable[str]) -> None:
    """Say which letters of these texts no font can draw, if any."""
    letters = dict.fromkeys("".join(texts))
    missing = [each for each in letters if each.isprintable() and not _family_with(each)]
    if missing:
        log_once(
            "A font is missing: none here has letters such as "
            f"{''.join(missing[:_MOST_LETTERS_NAMED])}, so pictures show boxes. "
            "Install one (Noto Sans has a font for each script, such as Noto Sans CJK), and delete "
            f"the fontlist file in {matplotlib.get_cachedir()} so that it is found."
        )


@functools.cache
def _family_with(letter: str) -> str | None:
    for family, path in _installed().items():
        with contextlib.suppress(OSError):  # matplotlib's list outlives a font that is removed
            font = font_manager.get_font(path)
            if font.scalable and font.get_char_index(ord(letter)):
                return family
    return None


@functools.cache
def _installed() -> dict[str, str]:
    """One font of each family, the best suited first."""
    paths: dict[str, str] = {}
    for font in sorted(font_manager.fontManager.ttflist, key=_preference):
        if _PLACEHOLDERS not in font.name:
            paths.setdefault(font.name, font.fname)
    return paths


def _preference(font: font_manager.FontEntry) -> tuple[bool, ...]:
    is_regular = (font.style, font.weight, font.stretch) == ("normal", 400, "normal")
    return font.name != USUAL_FAMILY, not is_regular, "Sans" not in font.name
