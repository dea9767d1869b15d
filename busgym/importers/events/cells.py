"""A file of stop events, and its cells as text."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import polars as pl

from busgym.importers.events.sources import open_table
from busgym.importers.events.times import Spelling
from busgym.importers.tables import Columns, Dropped, Header, TextFile, read_batches

TRIP_IDS = ("route_id", "trip_id_performed", "direction_id")
TRIP_KEY = ("day", *TRIP_IDS)
NAMES = ("route_id", "trip_id_performed", "stop_id")
BLANKS = ["na", "nan", "n/a", "#n/a", "<na>", "nat", "null", "none", "\\n"]
"""How tools spell a missing value."""


@dataclasses.dataclass
class EventFile:
    """One file, or several that count as one, and how to read it. Reading fills in the rest."""

    paths: Sequence[Path]
    mappings: Mapping[str, str]
    trips: Path | None
    sheet: str | None
    encoding: str | None
    spelling: Spelling
    date: str | None
    row_count: int = 0
    headings: dict[str, str] = dataclasses.field(default_factory=dict)
    dropped: Dropped = dataclasses.field(default_factory=Dropped)
    warnings: list[str] = dataclasses.field(default_factory=list)
    cancelled: pl.DataFrame | None = None
    """The `route`, `day` and `start_s` of each cancelled trip."""
    is_gtfs: bool = False
    """It has no dates, and only columns that GTFS's stop_times.txt has."""
    is_suspect: bool = False
    """Its times may not be observed ones, so that a model which matches them proves nothing."""

    @property
    def name(self) -> str:
        return " and ".join(map(str, self.paths))

    def suspect(self, warning: str) -> None:
        self.is_suspect = True
        self.warnings.append(warning)

    def open(self, path: Path, columns: Columns, sheet: str | None) -> tuple[TextFile, Header]:
        return open_table(path, columns, sheet, self.encoding, self.warnings)


def plain_id(text: pl.Expr) -> pl.Expr:
    """An id without the `.0` of a column of floats, or the apostrophe that guards a formula."""
    return text.str.replace(r"^(\d+)[.,]0+$", "${1}").str.replace(r"^'([=+@-])", "${1}")


def read_cells(source: TextFile, header: Header, fields: Collection[str]) -> pl.DataFrame:
    rows = pl.concat(read_batches(source, header, fields))
    # A stop, trip or route may be called NA; in any other column that is a blank.
    blanks = {field: [*BLANKS, "-"] for field in header.places if field not in NAMES}
    blanks["direction_id"] = BLANKS
    return rows.with_columns(
        pl.when(~pl.col(field).str.to_lowercase().is_in(spellings)).then(field)
        for field, spellings in blanks.items()
    ).with_columns(plain_id(pl.col(field)) for field in fields if "_id" in field)
