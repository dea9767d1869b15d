"""What a measurement becomes: a target's row in benchmarks/README.md, or a row of the manual."""

from typing import NamedTuple


class Table(NamedTuple):
    """A table of docs/speed.md, whose first `labels` columns hold words."""

    mark: str
    headings: tuple[str, ...]
    labels: int = 1


THROUGHPUT = Table("throughput", ("Figure", "Guangzhou corridor", "Chicago route"))
WAITS = Table("waits", ("Command", "Seconds"))
RATIOS = Table("ratios", ("This", "Compared with", "Time", "Memory"), labels=2)
TRAINING = Table("training", ("Training seed", "Agent's delay ÷ that of `schedule`"))
TABLES = (THROUGHPUT, WAITS, RATIOS, TRAINING)


class Reading(NamedTuple):
    """A row of one of the manual's tables."""

    table: Table
    cells: list[str]


class Target(NamedTuple):
    """A measured value, and the limit that it should stay below, or above if `is_floor`."""

    label: str
    limit: float
    value: float
    detail: str = ""
    is_floor: bool = False

    def cells(self) -> list[str]:
        is_met = self.value >= self.limit if self.is_floor else self.value <= self.limit
        value = rounded(self.value) if is_met else f"{rounded(self.value)} (missed)"
        return [self.label, f"{'≥' if self.is_floor else '≤'} {self.limit:g}", value]


Row = Target | Reading


def rounded(value: float) -> str:
    return f"{value:.{3 if value < 1 else 2}f}"


def ratio_reading(this: str, other: str, time: float, size: float | None = None) -> Reading:
    """How many times as long `this` takes as `other`, and how many times its bytes."""
    sizes = "" if size is None else f"{rounded(size)} ×"
    return Reading(RATIOS, [this, other, f"{rounded(time)} ×", sizes])
