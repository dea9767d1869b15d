"""Delimited tables as people save them. Every cell is read as text, so that `007` stays `007`."""

import collections
import csv
import dataclasses
import difflib
import functools
import io
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from busgym.errors import InputError
from busgym.importers.text import END_MARK, Source, pieces

Columns = Mapping[str, Sequence[str]]
"""For each field, the headings that it may have, best first."""

_SEPARATORS = ",;\t|"
_MOST_TITLE_LINES = 50
_MOST_COLUMNS = 2000
_MOST_HEADINGS_LISTED = 40
_FIGURE = re.compile(r"[-+]?\d[-+\d\s.,:/TZ]*")
_SURE_FIELDS = 3


@dataclasses.dataclass(frozen=True)
class Header:
    line: int
    separator: str
    headings: list[str]
    places: dict[str, int]
    """The position of each field that the table has."""


@functools.lru_cache(maxsize=2**15)
def plain(heading: str) -> str:
    """A heading without what people vary: letter case, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", heading).casefold()))


def read_header(source: Source, columns: Columns) -> Header:
    """Find the line that names the most fields, below any title."""
    lines = next(pieces(source), "").split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    if not any(line.strip() for line in lines):
        raise InputError(f"{source.name}: is empty")
    spellings = collections.defaultdict(list)
    for field, names in columns.items():
        for rank, name in enumerate(names):
            spellings[plain(name)].append((rank, field, name))
    candidates = []
    for index, separator in itertools.product(range(len(lines)), _SEPARATORS):
        reader = _reader(_first_row(lines[index:]), separator)
        headings = [" ".join(cell.split()) for cell in next(reader, [])[:_MOST_COLUMNS]]
        matches = _matches(headings, spellings)
        places = {field: matches[field][0] for field in columns if field in matches}
        candidates.append((Header(index + reader.line_num, separator, headings, places), matches))
    header, matches = max(candidates, key=lambda one: _likeness(one[0]))
    for place, *others in matches.values():
        if others:
            raise InputError(f"{source.name}: two columns are called {header.headings[place]!r}")
    return header


def _likeness(header: Header) -> tuple[int, int]:
    """A row of data may hold a word that is also a heading, but it has numbers or times too."""
    fields = len(header.places)
    figures = sum(bool(_FIGURE.fullmatch(cell)) for cell in header.headings)
    is_data = fields < _SURE_FIELDS and figures >= fields
    return 0 if is_data else fields, sum(map(bool, header.headings)) - figures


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


def missing_column(source: Source, header: Header, name: str) -> str:
    headings = [heading[:40] for heading in header.headings if heading.isprintable() and heading]
    unused = set(headings) - {header.headings[place] for place in header.places.values()}
    nearest = difflib.get_close_matches(name, sorted(unused), n=1, cutoff=0.7)
    hint = f" (is it {nearest[0]!r}?)" if nearest else ""
    listed = ", ".join(headings[:_MOST_HEADINGS_LISTED])
    return f"{source.name}: the column {name!r} is missing{hint}; line {header.line} has {listed}"


def read_batches(
    source: Source, header: Header, fields: Collection[str], one_line_rows: bool = False
) -> Iterator[pl.DataFrame]:
    """The rows that are not empty, as trimmed text with null for a blank or absent cell.

    Two columns are added: the `line` in the file, and whether the row is `too_long` for the header.
    With `one_line_rows`, a quote that is left open spoils its own row and no other.
    """
    width, line = len(header.headings), 1
    places = sorted({*header.places.values(), width})
    for index, piece in enumerate(pieces(source)):
        if index == 0:
            piece = "".join(piece.split("\n", header.line)[header.line :])
            line += header.line
        if one_line_rows and '"' in piece:
            piece = _without_open_quotes(piece)
        cells = _split(source, piece, header.separator, places, line)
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


def _without_open_quotes(piece: str) -> str:
    lines = piece.split("\n")
    return "\n".join(line.replace('"', "'") if line.count('"') % 2 else line for line in lines)


def _split(
    source: Source, piece: str, separator: str, places: list[int], line: int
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
    return _split_leniently(source, piece, separator, places, line)


def _split_leniently(
    source: Source, piece: str, separator: str, places: list[int], first_line: int
) -> pl.DataFrame:
    """The slow way, which copes with stray quotes and with line breaks in cells."""
    reader, line = _reader(f"{piece}\n{END_MARK}", separator), first_line
    rows, cells = [], [""]
    try:
        for cells in reader:
            rows.append([line, *(cells[place] if place < len(cells) else "" for place in places)])
            line = first_line + reader.line_num
    except csv.Error:
        rows.append([line])
    if cells != [END_MARK]:
        raise InputError(f"{source.name}: line {rows[-1][0]}: a quote is never closed")
    schema = {"line": pl.UInt32, **{str(place): pl.String for place in places}}
    return pl.DataFrame(rows[:-1], schema=schema, orient="row")


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def refuse_rows(
    name: str, rows: pl.DataFrame, bad: pl.Expr | pl.Series, field: str, want: str
) -> None:
    """Raise if any row is bad, naming the first such line and its value."""
    for line, value in rows.filter(bad).select("line", field).head(1).rows():
        raise InputError(bad_cell(name, line, field, value, want))


def bad_cell(name: str, line: int, field: str, value: str | None, want: str) -> str:
    found = "is blank" if value is None else f"is {value!r:.60}"
    return f"{name}: line {line}: {field} {found}, but must be {want}"
