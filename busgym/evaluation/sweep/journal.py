"""A sweep's stored state: JSON lines that are only ever added to, so a kill tears at most one.

The first line describes the sweep. Each later line holds a stretch of days of one case.
"""

import json
import os
from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from busgym.engine.measures import Measures
from busgym.errors import InputError, check_format, explain
from busgym.evaluation.seeds import MAX_EPISODES
from busgym.evaluation.sweep.grid import MAX_CASES, Cell
from busgym.files import replacing, replacing_together, without_nan, write_text, writing_to

FORMAT = 1
FILE_NAME = "days.jsonl"
_PARTS = {"grid": "another grid", "cells": "other policies", "scenario": "another scenario"}
_Index = Annotated[int, Field(ge=0)]
Played = Measures | str
"""A stretch's days, or why they could not be played."""


class Header(BaseModel):
    """What makes a sweep the same sweep, and a fingerprint of each policy."""

    format: int = FORMAT
    scenario: dict[str, Any]
    seed: _Index
    episodes: Annotated[int, Field(ge=1, le=MAX_EPISODES)]
    grid: Annotated[list[tuple[str, list[Any]]], Field(min_length=1)]
    cells: Annotated[list[Cell], Field(min_length=1, max_length=MAX_CASES)]
    fingerprints: dict[str, str] = {}
    measure: str = "cumulative_delay_s"  # what the results give by default
    first_days: dict[str, list[float]] = {}  # unused, but the format requires it

    def conflict(self, other: "Header") -> str | None:
        """Why the other sweep cannot go on from this one's days."""
        for field in ("seed", "episodes"):
            if getattr(self, field) != getattr(other, field):
                return f"with {field} {getattr(self, field)}"
        for field, noun in _PARTS.items():
            if getattr(self, field) != getattr(other, field):
                return f"with {noun}"
        return None


class Stretch(NamedTuple):
    """Days of one case that are played as one batch."""

    case: int
    first: int
    end: int


class _Row(BaseModel):
    case: _Index
    first_day: _Index
    days: dict[str, list[float | None]] = {}
    failure: str | None = None


class Journal:
    """The days played so far.

    Attributes:
        header: Which sweep they belong to.
        days: Each case's measures, a value for each day played. Cases play their days in order.
        stretches: The stretches in which those days were played.
        failures: Why a case could not be played, by its index.
        failed_from: The first day of the stretch in which each of those failed.
        outdated: Files that were made from earlier days. They go once a new day is stored.
    """

    def __init__(self, header: Header, path: Path | None) -> None:
        self.header, self._path = header, path
        self.days: list[Measures] = [{} for _ in header.cells]
        self.stretches: list[Stretch] = []
        self.failures: dict[int, str] = {}
        self.failed_from: dict[int, int] = {}
        self.outdated: list[Path] = []
        self._torn_at: int | None = None
        self._replaces_another = False

    @classmethod
    def start(cls, header: Header, path: Path | None) -> "Journal":
        """An empty journal. Without a path it stays in memory.

        Another sweep's file at that path stays until this one has days to store.
        """
        journal = cls(header, path)
        if path is not None and path.exists():
            journal._replaces_another = True
        elif path is not None:
            write_text(path, header.model_dump_json() + "\n")
        return journal

    @classmethod
    def read(cls, path: Path) -> "Journal":
        number = 1
        try:
            with path.open("rb") as file:
                first = json.loads(file.readline())
                check_format(first.get("format") if isinstance(first, dict) else None, FORMAT)
                journal = cls(Header.model_validate(first), path)
                for line in file:
                    number += 1
                    if line.endswith(b"\n"):
                        journal._take(_Row.model_validate_json(line))
                    else:
                        journal._torn_at = file.tell() - len(line)
        except OSError as error:
            raise InputError(f"{path}: cannot be read: {error.strerror}") from None
        except ValidationError as error:
            fault = error.errors()[0]
            cause = ": ".join((*map(str, fault["loc"][:1]), explain(fault)))
            raise InputError(f"{path}: line {number} is damaged: {cause}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: line {number}: {error}") from None
        return journal

    def played(self, case: int) -> int:
        """How many of a case's days are settled. A failure settles them all."""
        if case in self.failures:
            return self.header.episodes
        return len(next(iter(self.days[case].values()), ()))

    @property
    def days_played(self) -> int:
        return sum(map(self.played, range(len(self.days))))

    @property
    def days_left(self) -> int:
        return len(self.days) * self.header.episodes - self.days_played

    def days_of(self, stretch: Stretch) -> Measures:
        days = self.days[stretch.case]
        return {name: values[stretch.first : stretch.end] for name, values in days.items()}

    def renewed(self, header: Header, mended: Collection[int]) -> "Journal":
        """Under this header and without these cases' failures. The file is replaced in one step."""
        is_same = header.fingerprints == self.header.fingerprints
        is_same &= header.measure == self.header.measure
        if self._path is None or (is_same and not mended):
            return self
        with replacing(self._path) as scratch, scratch.open("wb") as new:
            new.write(header.model_dump_json().encode() + b"\n")
            with self._path.open("rb") as old:
                old.readline()
                whole = (line for line in old if line.endswith(b"\n"))
                new.writelines(line for line in whole if json.loads(line)["case"] not in mended)
        return Journal.read(self._path)

    def add(self, case: int, first_day: int, played: Played) -> None:
        """Keep a stretch of days, or the reason why it failed. It is on disk when this returns."""
        if isinstance(played, str):
            row = _Row(case=case, first_day=first_day, failure=played)
        else:
            days = {name: without_nan(values) for name, values in played.items()}
            row = _Row(case=case, first_day=first_day, days=days)
        if self._path is not None:
            self._store(self._path, row.model_dump_json(exclude_defaults=True) + "\n")
        self._take(row)

    def _store(self, path: Path, line: str) -> None:
        if self._replaces_another:
            with replacing_together(path.parent, self.outdated) as scratch:
                write_text(scratch / path.name, f"{self.header.model_dump_json()}\n{line}")
        else:
            for outdated in self.outdated:
                outdated.unlink(missing_ok=True)
            if self._torn_at is not None:
                os.truncate(path, self._torn_at)
            with writing_to(path), path.open("ab") as file:
                file.write(line.encode())
                file.flush()
                os.fsync(file.fileno())
        self.outdated, self._torn_at, self._replaces_another = [], None, False

    def _take(self, row: _Row) -> None:
        if row.case >= len(self.days) or row.first_day > self.played(row.case):
            raise InputError("does not follow from the lines before it")
        if row.first_day < self.played(row.case):
            return  # a failed case's later days, or days that two processes at once both played
        if row.failure is not None:
            self.failures[row.case], self.days[row.case] = row.failure, {}
            self.failed_from[row.case] = row.first_day
            self.stretches = [own for own in self.stretches if own.case != row.case]
            return
        known, counts = self.days[row.case], set(map(len, row.days.values()))
        fits = len(counts) == 1 and row.first_day + max(counts) <= self.header.episodes
        if not fits or (known and known.keys() != row.days.keys()):
            raise InputError("its days do not fit the sweep")
        self.stretches.append(Stretch(row.case, row.first_day, row.first_day + max(counts)))
        for name, values in row.days.items():
            known[name] = np.append(known.get(name, ()), np.array(values, float))
