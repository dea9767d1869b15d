"""The fonts of every picture: matplotlib's own, then what the machine has for other scripts."""

import contextlib
import functools
import logging
from collections.abc import Iterable

import matplotlib
from matplotlib import font_manager

USUAL_FAMILY = "DejaVu Sans"
_PLACEHOLDERS = "Last Resort"  # has a box for every letter
_MOST_LETTERS_NAMED = 8


def font_families(text: str) -> list[str]:
    """The usual family, and then those that the text's other letters need."""
    needed = filter(None, map(_family_with, text))
    return list(dict.fromkeys([USUAL_FAMILY, *needed]))


def note_missing_letters(texts: Iterable[str]) -> None:
    """Say which letters of these texts no font can draw, if any."""
    letters = dict.fromkeys("".join(texts))
    missing = [each for each in letters if each.isprintable() and not _family_with(each)]
    if missing:
        _note_once("".join(missing[:_MOST_LETTERS_NAMED]))


@functools.cache
def _note_once(letters: str) -> None:
    logging.getLogger("busgym").warning(
        f"A font is missing: none here has letters such as {letters}, so pictures show boxes. "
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
