"""From bytes to pieces of text, whatever the encoding and the line ends."""

import dataclasses
import io
from collections.abc import Callable, Iterator
from typing import IO

from busgym.errors import InputError
from busgym.files import marked_encoding
from busgym.importers.archives import DAMAGE, check_size
from busgym.importers.draft import Remark

PIECE_CHARS = 2**22
MAX_LINE_CHARS = 2**20
END_MARK = "\x1a"
"""Old Windows tools end a file with this. No piece holds it."""

_MOST_LINES_IN_A_CELL = 100


@dataclasses.dataclass(frozen=True)
class Limits:
    size_bytes: int
    rows: int


@dataclasses.dataclass(frozen=True)
class Source:
    """A text file, on disk or in an archive. `name` is how messages call it."""

    name: str
    open: Callable[[], IO[bytes]]
    size_bytes: int
    limits: Limits
    encoding: str | None
    warnings: list[str]


def pieces(source: Source) -> Iterator[str]:
    """The text in pieces of whole rows, so that a large file never sits in memory."""
    check_size(source.name, source.size_bytes, source.limits.size_bytes)
    rows = chars = 0
    try:
        with source.open() as stream:
            encoding = marked_encoding(stream.read(4)) or source.encoding or "utf-8"
        with source.open() as stream, _decoder(stream, encoding) as text:
            while piece := _next_piece(source, text):
                rows, chars = rows + piece.count("\n"), chars + len(piece)
                _check_rows(source, rows, chars)
                yield _repaired(source, piece).replace(END_MARK, "")
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"{source.name}: cannot be read: {cause}") from None
    except UnicodeError as error:
        raise InputError(f"{source.name}: cannot be decoded ({error}); check --encoding") from None


def _decoder(stream: IO[bytes], encoding: str) -> io.TextIOWrapper:
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    try:
        return io.TextIOWrapper(stream, encoding=encoding, errors=errors)
    except LookupError:
        raise InputError(f"--encoding {encoding!r:.40}: unknown; try utf-8 or cp1250") from None


def _next_piece(source: Source, text: io.TextIOWrapper) -> str:
    parts = [text.read(PIECE_CHARS)]
    quotes = parts[0].count('"')
    for _ in range(_MOST_LINES_IN_A_CELL):
        parts.append(text.readline(MAX_LINE_CHARS))
        if len(parts[-1]) == MAX_LINE_CHARS:
            raise InputError(f"{source.name}: has a line of over {MAX_LINE_CHARS:,} characters")
        quotes += parts[-1].count('"')
        if quotes % 2 == 0:
            break
    return "".join(parts)


def _check_rows(source: Source, rows: int, chars: int) -> None:
    # Going by the rows so far refuses at once; a character may take two bytes, so allow for it.
    foreseen = rows * source.size_bytes / chars / 2
    if max(rows, foreseen) > source.limits.rows:
        raise InputError(f"{source.name}: has more rows than the limit of {source.limits.rows:,}")


def _repaired(source: Source, piece: str) -> str:
    """Read as Windows-1252 what is not UTF-8, as an unmarked file most often is."""
    if "\0" in piece:
        raise InputError(f"{source.name}: is not a text table; it holds binary data")
    try:
        piece.encode()
    except UnicodeEncodeError:
        warning = Remark(
            f"{source.name} is not UTF-8, and was read as Windows-1252. "
            "If names look wrong, pass --encoding."
        )
        if warning not in source.warnings:
            source.warnings.append(warning)
        return piece.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return piece
