"""The part of the day that becomes the scenario's rush."""

import dataclasses
import re

import polars as pl

from busgym.errors import InputError
from busgym.scenario.keys import DAY_S

_CLOCK = r"\s*(\d{1,2})(?:[:.h]([0-5]\d)(?::([0-5]\d))?)?\s*"


@dataclasses.dataclass(frozen=True)
class Window:
    """Seconds after the service day's midnight. The start belongs to it, and the end does not."""

    start_s: float
    end_s: float

    @classmethod
    def parse(cls, text: str) -> "Window":
        match = re.fullmatch(f"{_CLOCK}(?:-|–|to){_CLOCK}", str(text))
        if not match:
            raise InputError(f"--window {text!r:.60}: write it as 07:00-09:00")
        parts = [int(part or 0) for part in match.groups()]
        start_s, end_s = (3600 * h + 60 * m + s for h, m, s in (parts[:3], parts[3:]))
        if start_s - end_s >= DAY_S / 2:  # 23:00-01:00 crosses midnight; 09:00-07:00 is a slip
            end_s += DAY_S
        if end_s <= start_s:
            raise InputError(f"--window {text}: its end must come after its start")
        if end_s - start_s > DAY_S or end_s > 2 * DAY_S:
            raise InputError(f"--window {text}: may last 24 hours, and must end by 48:00")
        return cls(start_s, end_s)

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s

    def holds(self, column: str) -> pl.Expr:
        return pl.col(column).is_between(self.start_s, self.end_s, closed="left")

    def with_warmup(self, warmup_s: float) -> "Window":
        return Window(self.start_s - warmup_s, self.end_s)

    def __str__(self) -> str:
        return f"{clock(self.start_s)}-{clock(self.end_s)}"


def clock(time_s: float) -> str:
    """A time of day as timetables write it, with seconds only where there are any."""
    minutes, seconds = divmod(round(time_s if time_s >= 0 else time_s % DAY_S), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}" + (f":{seconds:02}" if seconds else "")
