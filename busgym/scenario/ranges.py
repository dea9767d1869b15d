"""The ranges from which random corridors and routes are drawn."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from busgym.errors import InputError, explain
from busgym.scenario.keys import MAX_BERTHS, MAX_LINES, MAX_STOPS


def _as_pair(value: Any) -> list[Any]:
    ends = np.array(value, object).reshape(-1).tolist()
    if len(ends) not in (1, 2):
        raise InputError(f"must be one number, or the least and the most, not {value!r:.60}")
    return [end.item() if isinstance(end, np.generic) else end for end in (ends[0], ends[-1])]


def _in_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise InputError(f"the least comes first, so write ({ends[1]:g}, {ends[0]:g})")
    return ends


def _range(kind: type, least: float, most: float) -> Any:
    end: Any = Annotated[kind, Field(strict=True, ge=least, le=most)]
    return Annotated[tuple[end, end], BeforeValidator(_as_pair), AfterValidator(_in_order)]


Stops: Any = _range(int, 2, MAX_STOPS)
Berths: Any = _range(int, 1, MAX_BERTHS)
Lines: Any = _range(int, 1, MAX_LINES)
Headways: Any = _range(int, 60, 3600)
Hours: Any = _range(int, 1, 24)
Shares: Any = _range(float, 0, 1)
Levels: Any = _range(float, 0, 2)
Spacings: Any = _range(int, 1, MAX_STOPS)
Fleets = Annotated[
    tuple[Literal["none", "timetable", "when_ready"], ...],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
    Field(min_length=1),
]


class Ranges(BaseModel):
    """Each field is the least and the most that a draw may give. The generators explain them."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @classmethod
    def parse(cls, ranges: Mapping[str, Any]) -> Self:
        if not isinstance(ranges, Mapping):
            raise InputError(f'ranges must be such as {{"stops": (5, 9)}}, not {ranges!r:.60}')
        try:
            return cls.model_validate(dict(ranges))
        except ValidationError as error:
            first = error.errors()[0]
            cause = explain(first, cls.model_fields)
            raise InputError(f"ranges: {first['loc'][0]}: {cause}") from None


class CorridorRanges(Ranges):
    stops: Stops = (4, 16)
    berths: Berths = (1, 4)
    lines: Lines | None = None
    group_size: Lines = (1, 3)
    rush_h: Hours = (2, 4)
    headway_s: Headways = (150, 480)
    arrival_spread: Levels = (0.15, 1.15)
    common_line_share: Shares = (0.0, 0.9)
    crowding: Levels = (0.45, 1.1)


class RouteRanges(Ranges):
    stops: Stops = (10, 70)
    stops_per_point: Spacings = (2, 12)
    rush_h: Hours = (2, 3)
    headway_s: Headways = (180, 600)
    arrival_spread: Levels = (0.1, 0.6)
    compliance: Shares = (0.7, 1.0)
    crowding: Levels = (0.15, 0.85)
    fleet: Fleets = ("none", "timetable", "when_ready")


def whole(rng: np.random.Generator, ends: tuple[int, int], step: int = 1) -> int:
    """A whole number in the range, some steps above its least."""
    return ends[0] + step * int(rng.integers((ends[1] - ends[0]) // step + 1))


def rounded(rng: np.random.Generator, ends: tuple[float, float], digits: int = 2) -> float:
    """A number in the range, short enough to read in a file."""
    return float(min(max(round(rng.uniform(*ends), digits), ends[0]), ends[1]))


def generator_of(seed: int | np.random.Generator | None) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number from 0, not {seed!r:.60}") from None
