"""Delimited tables as people save them, and the account of the rows that an import drops.

Every cell is read as text, so that `007` stays `007`. A file is read in pieces, whatever its
encoding and line ends, and a zip archive as a stream: nothing is ever unpacked to disk.
"""

import collections
import csv
import dataclasses
import difflib
import functools
import io
import itertools
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import polars as pl

from busgym.errors import InputError, argument, counted
from busgym.files import marked_encoding
from busgym.importers.draft import Kind, Warnings

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError)
"""What reading a damaged file or archive can raise."""

PIECE_CHARS = 2**22
Columns = Mapping[str, Sequence[str]]
"""For each field, the headings that it may have, best first."""


_MAX_RATIO = 300  # timetables shrink 5 to 50 times
_RATIO_FREE_BYTES = 64 * 2**20
_ENCRYPTED = 0x1
_MAX_LINE_CHARS = 2**20
_END_MARK = "\x1a"
"""Old Windows tools end a file with this. No piece holds it."""

_MOST_LINES_IN_A_CELL = 100
_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 50
_MOST_COLUMNS = 2000
_MOST_HEADINGS_LISTED = 40
_NUMBER_OR_TIME = re.compile(r"[-+]?\d[-+\d\s.,:/TZ]*")
_SURE_FIELDS = 3
_MOST_LINES_NAMED = 3


@dataclasses.dataclass(frozen=True)
class Limits:
    size_bytes: int
    rows: int


@dataclasses.dataclass(frozen=True)
class TextFile:
    """A text file, on disk or in an archive. `name` is how messages call it."""

    name: str
    open: Callable[[], IO[bytes]]
    size_bytes: int
    limits: Limits
    encoding: str | None
    warnings: Warnings


@dataclasses.dataclass(frozen=True)
class Header:
    line: int
    separator: str
    headings: list[str]
    places: dict[str, int]
    """The position of each field that the table has."""


def read_header(file: TextFile, columns: Columns) -> Header:
    """Find the line that names the most fields, below any title."""
    lines = next(pieces(file), "").split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    if not any(line.strip() for line in lines):
        raise InputError(f"{file.name}: is empty")
    spellings = collections.defaultdict(list)
    for field, names in columns.items():
        for rank, name in enumerate(names):
            spellings[plain(name)].append((rank, field, name))
    headers = []
    for index, separator in itertools.product(range(len(lines)), _SEPARATORS):
        reader = _reader(_first_row(lines[index:]), separator)
        headings = [" ".join(cell.split()) for cell in next(reader, [])[:_MOST_COLUMNS]]
        matches = _matches(headings, spellings)
        places = {field: matches[field][0] for field in columns if field in matches}
        headers.append((Header(index + reader.line_num, separator, headings, places), matches))
    header, matches = max(headers, key=lambda one: _header_rank(one[0]))
    for place, *others in matches.values():
        if others:
            raise InputError(f"{file.name}: two columns are called {header.headings[place]!r}")
    return header


def _first_row(lines: list[str]) -> str:
    """The first line, and those that a heading wrapped inside its quotes runs on to."""
    quotes = itertools.accumulate(line.count('"') for line in lines)
    last = next((index for index, count in enumerate(quotes) if count % 2 == 0), 0)
    return "\n".join(lines[: last + 1])[: csv.field_size_limit()]


def _matches(
    headings: list[str], spellings: Mapping[str, list[tuple[int, str, str]]]
) -> dict[str, list[int]]:
    """The places of each field's best heading. An exact one tells `Load` from `Load %`."""
    alike = collections.defaultdict(list)
    for place, heading in enumerate(headings):
        if spelling := plain(heading[:200]):
            alike[spelling].append(place)
    matches: dict[str, list[int]] = {}
    for _, field, name in sorted(one for key in alike for one in spellings.get(key, ())):
        places = alike[plain(name)]
        exact = [place for place in places if headings[place].casefold() == name.casefold()]
        matches.setdefault(field, exact or places)
    return matches


@functools.lru_cache(maxsize=2**15)
def plain(heading: str) -> str:
    """A heading without what people vary: letter case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def _header_rank(header: Header) -> tuple[int, int]:
    """A row of data may hold a word that is also a heading, but it has numbers or times too."""
    fields = len(header.places)
    numeric = sum(bool(_NUMBER_OR_TIME.fullmatch(cell)) for cell in header.headings)
    is_data = fields < _SURE_FIELDS and numeric >= fields
    return 0 if is_data else fields, sum(map(bool, header.headings)) - numeric


def missing_column(file: TextFile, header: Header, name: str) -> str:
    headings = [heading[:40] for heading in header.headings if heading.isprintable() and heading]
    unused = set(headings) - {header.headings[place] for place in header.places.values()}
    nearest = difflib.get_close_matches(name, sorted(unused), n=1, cutoff=0.7)
    hint = f" (is it {nearest[0]!r}?)" if nearest else ""
    listed = ", ".join(headings[:_MOST_HEADINGS_LISTED])
    return f"{file.name}: the column {name!r} is missing{hint}; line {header.line} has {listed}"


def read_batches(
    file: TextFile, header: Header, fields: Collection[str], one_line_rows: bool = False
) -> Iterator[pl.DataFrame]:
    """The rows that are not empty, as trimmed text with null for a blank or absent cell.

    Two columns are added: the `line` in the file, and whether the row is `too_long` for the header.
    With `one_line_rows`, a quote that is left open spoils its own row and no other.
    """
    width, line = len(header.headings), 1
    places = sorted({*header.places.values(), width})
    for index, piece in enumerate(pieces(file)):
        if index == 0:
            piece = "".join(piece.split("\n", header.line)[header.line :])
            line += header.line
        if one_line_rows and '"' in piece:
            rows = piece.split("\n")
            piece = "\n".join(row.replace('"', "'") if row.count('"') % 2 else row for row in rows)
        cells = _split(file, piece, header.separator, places, line)
        line += piece.count("\n")
        yield (
            cells.with_columns(pl.exclude("line").str.strip_chars().replace("", None))
            .filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
            .select(
                "line",
                too_long=pl.col(str(width)).is_not_null(),
                **{
                    field: pl.col(str(header.places[field]))
                    if field in header.places
                    else pl.lit(None, pl.String)
                    for field in fields
                },
            )
        )


def _split(
    file: TextFile, piece: str, separator: str, places: list[int], line: int
) -> pl.DataFrame:
    if f'{separator} "' not in piece:  # polars would take such a quote for part of the cell
        try:
            cells = (
                pl.scan_csv(
                    # A first blank row sets the width, and cannot be taken for compressed data.
                    f"{separator * places[-1]}\n{piece}".encode(),
                    has_header=False,
                    separator=separator,
                    schema={str(place): pl.String for place in range(places[-1] + 1)},
                    truncate_ragged_lines=True,
                )
                .select(map(str, places))
                .collect()
            )
            # Rows stand for lines only where no cell has a line break in it.
            if len(cells) == 1 + piece.count("\n") + (not piece.endswith("\n")):
                return cells.with_row_index("line", line - 1)
        except pl.exceptions.PolarsError:
            pass
    return _split_leniently(file, piece, separator, places, line)


def _split_leniently(
    file: TextFile, piece: str, separator: str, places: list[int], first_line: int
) -> pl.DataFrame:
    """The slow way, which copes with stray quotes and with line breaks in cells."""
    reader, line = _reader(f"{piece}\n{_END_MARK}", separator), first_line
    rows, cells = [], [""]
    try:
        for cells in reader:
            rows.append([line, *(cells[place] if place < len(cells) else "" for place in places)])
            line = first_line + reader.line_num
    except csv.Error:
        rows.append([line])
    if cells != [_END_MARK]:
        raise InputError(f"{file.name}: line {rows[-1][0]}: a quote is never closed")
    schema = {"line": pl.UInt32, **{str(place): pl.String for place in places}}
    return pl.DataFrame(rows[:-1], schema=schema, orient="row")


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def pieces(file: TextFile) -> Iterator[str]:
    """The text in pieces of whole rows, so that a large file never sits in memory."""
    check_size(file.name, file.size_bytes, file.limits.size_bytes)
    rows = chars = 0
    try:
        with file.open() as stream:
            encoding = marked_encoding(stream.read(4)) or file.encoding or "utf-8"
        with file.open() as stream, _decoder(stream, encoding) as text:
            while piece := _next_piece(file, text):
                rows, chars = rows + piece.count("\n"), chars + len(piece)
                _check_rows(file, rows, chars)
                yield _repaired(file, piece).replace(_END_MARK, "")
    except DAMAGE as error:
        cause = getattr(error, "strerror", None) or f"it is damaged ({error})"
        raise InputError(f"{file.name}: cannot be read: {cause}") from None
    except UnicodeError as error:
        raise InputError(
            f"{file.name}: cannot be decoded ({error}); check {argument('encoding')}"
        ) from None


def _decoder(stream: IO[bytes], encoding: str) -> io.TextIOWrapper:
    errors = "surrogateescape" if encoding == "utf-8" else "strict"
    try:
        return io.TextIOWrapper(stream, encoding=encoding, errors=errors)
    except LookupError:
        raise InputError(
            f"{argument('encoding')} {encoding!r:.40}: unknown; try utf-8 or cp1250"
        ) from None


def _next_piece(file: TextFile, text: io.TextIOWrapper) -> str:
    parts = [text.read(PIECE_CHARS)]
    quotes = parts[0].count('"')
    for _ in range(_MOST_LINES_IN_A_CELL):
        parts.append(text.readline(_MAX_LINE_CHARS))
        if len(parts[-1]) == _MAX_LINE_CHARS:
            raise InputError(f"{file.name}: has a line of over {_MAX_LINE_CHARS:,} characters")
        quotes += parts[-1].count('"')
        if quotes % 2 == 0:
            break
    return "".join(parts)


def _check_rows(file: TextFile, rows: int, chars: int) -> None:
    # Going by the rows so far refuses at once; a character may take two bytes, so allow for it.
    foreseen = rows * file.size_bytes / chars / 2
    if max(rows, foreseen) > file.limits.rows:
        raise InputError(f"{file.name}: has more rows than the limit of {file.limits.rows:,}")


def _repaired(file: TextFile, piece: str) -> str:
    """Read as Windows-1252 what is not UTF-8, as an unmarked file most often is."""
    if "\0" in piece:
        raise InputError(f"{file.name}: is not a text table; it holds binary data")
    try:
        piece.encode()
    except UnicodeEncodeError:
        file.warnings.add(
            lambda: (
                f"{file.name} is not UTF-8, and was read as Windows-1252. "
                f"If names look wrong, pass {argument('encoding')}."
            ),
            Kind.REMARK,
        )
        return piece.encode(errors="surrogateescape").decode("cp1252", errors="replace")
    return piece


def open_archive(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (*DAMAGE, ValueError) as error:
        raise InputError(f"{path}: not a readable zip archive ({error})") from None


def check_member(place: str, member: zipfile.ZipInfo) -> None:
    """Refuse, from the archive's directory alone, a member that cannot safely be read."""
    if member.flag_bits & _ENCRYPTED:
        raise InputError(f"{place}: is protected by a password; unpack the archive first")
    # Only with these methods does zipfile stop at the size that the directory states.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise InputError(f"{place}: is not compressed with deflate; unpack the archive first")
    if member.file_size > max(_RATIO_FREE_BYTES, _MAX_RATIO * member.compress_size):
        raise InputError(
            f"{place}: unpacks to {member.file_size / 1e9:.2f} GB, which is beyond the limit of "
            f"{_MAX_RATIO} times its packed size"
        )


def check_size(place: str, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise InputError(
            f"{place}: is {size_bytes / 1e9:.2f} GB unpacked; the limit is {limit_bytes / 1e9:g} GB"
        )


def refuse_rows(
    name: str, rows: pl.DataFrame, bad: pl.Expr | pl.Series, field: str, want: str
) -> None:
    """Raise if any row is bad, naming the first such line and its value."""
    for line, value in rows.filter(bad).select("line", field).head(1).rows():
        raise InputError(bad_cell(name, line, field, value, want))


def bad_cell(name: str, line: int, field: str, value: str | None, want: str) -> str:
    found = "is blank" if value is None else f"is {value!r:.60}"
    return f"{name}: line {line}: {field} {found}, but must be {want}"


class Dropped:
    """Rows that were dropped whole, and rows of which one value was ignored."""

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.figures: list[dict[str, Any]] = []

    def drop(self, rows: pl.DataFrame, bad: pl.Expr, reason: str) -> pl.DataFrame:
        bad = bad.fill_null(False)
        self.count(rows.filter(bad), reason)
        return rows.filter(~bad)

    def count(self, rows: pl.DataFrame, reason: str) -> None:
        """Note rows that the caller leaves out or merges."""
        _tally(self.rows, rows, reason)

    def ignore(self, rows: pl.DataFrame, bad: pl.Expr, reason: str, *columns: str) -> pl.DataFrame:
        """Blank these columns in the bad rows."""
        bad = bad.fill_null(False)
        _tally(self.figures, rows.filter(bad), reason)
        return rows.with_columns(pl.when(~bad).then(column) for column in columns)

    def sections(self) -> dict[str, list[str]]:
        return {
            "Rows dropped": describe_rows(self.rows) or ["none"],
            "Rows kept, but with a figure ignored": describe_rows(self.figures),
        }


def _tally(tallies: list[dict[str, Any]], rows: pl.DataFrame, reason: str) -> None:
    if rows.is_empty():
        return
    tally = next((tally for tally in tallies if tally["reason"] == reason), None)
    if tally is None:
        tallies.append(tally := {"reason": reason, "rows": 0, "first_lines": []})
    lines = {*tally["first_lines"], *rows["line"].unique().sort().head(_MOST_LINES_NAMED)}
    tally.update(rows=tally["rows"] + len(rows), first_lines=sorted(lines)[:_MOST_LINES_NAMED])


def describe_rows(tallies: list[dict[str, Any]], noun: str = "row") -> list[str]:
    return [
        f"{counted(tally['rows'], noun)}: {tally['reason']} "
        f"(line {', '.join(map(str, tally['first_lines']))}"
        f"{', ...' if tally['rows'] > _MOST_LINES_NAMED else ''})"
        for tally in tallies
    ]
