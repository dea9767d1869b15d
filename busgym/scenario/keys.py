"""The keys of a scenario. Each description is also the key's comment in a written file."""

import functools
import itertools
import operator
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    model_validator,
)

from busgym.errors import InputError
from busgym.scenario.validation import refusing_plainly

FORMAT = 3
MAX_STOPS = 500
MAX_LINES = 200
MAX_BERTHS = 50
MAX_SIGNALS = 20  # on one link
MAX_INCIDENTS = 100
MAX_SENTENCE_CHARS = 2000
DAY_S = 86_400
ALL_POINTS = "all"  # in place of a list of control_points
# The top-level keys that were made for whole routes.
ROUTE_KEYS = ("patrons_start", "pace_sd", "compliance", "wait_weight")
# Those that say how buses are held, and which other orders they can be given.
STREET_KEYS = (
    "hold_at", "hold_limit_s", "forecast_sd", "min_speed", "max_speed", "drop_off_only",
    "priority_s",
)  # fmt: skip
_MOST_ITEMS = 5_000_000  # more than any file can hold
_PLAIN_TYPES = frozenset({str, int, float, bool, list})


@functools.lru_cache(4096)  # random scenarios use the same names again and again
def _printable(name: str) -> str:
    has_controls = not name.isprintable() and {"Cc", "Cs"} & set(map(unicodedata.category, name))
    if has_controls or not name.strip():
        raise InputError(f"must be printable text, not {name!r}")
    return composed(name)


def composed(name: str) -> str:
    """One spelling for names that look alike: "é" may be typed as one character or as two."""
    return unicodedata.normalize("NFC", name)


def on_one_line(text: str) -> str:
    """With a space for each line break, and for any other character that cannot be printed."""
    return "".join(char if char.isprintable() else " " for char in text)


Name = Annotated[str, Field(max_length=200), AfterValidator(_printable)]
Amount = Annotated[float, Field(strict=True, ge=0, allow_inf_nan=False)]
Seconds = Annotated[Amount, Field(le=DAY_S)]
Factor = Annotated[Amount, Field(le=1000)]
Flow = Annotated[Amount, Field(le=1_000_000)]
Deviation = Annotated[float, Field(strict=True, ge=-DAY_S, le=DAY_S, allow_inf_nan=False)]
Count = Annotated[int, Field(strict=True, ge=1, le=1_000_000)]
Switch = Annotated[bool, Field(strict=True)]
_SERIES = Field(min_length=1, fail_fast=True)  # a million bad entries would take long to list
Overtaking = Literal["none", "limited", "free"]
ArrivalDistribution = Literal["normal", "lognormal", "gamma", "poisson"]
LinkDistribution = Literal["lognormal", "normal", "gamma"]
Sentence = Annotated[str, Field(max_length=MAX_SENTENCE_CHARS), AfterValidator(_printable)]
# A table in a file, and pairs here, which cannot be changed.
Sources = Annotated[
    tuple[tuple[Sentence, Literal["measured", "fitted", "assumed"]], ...],
    BeforeValidator(lambda value: tuple(value.items()) if isinstance(value, Mapping) else value),
    PlainSerializer(dict),
]


def _newer(default: object, description: str) -> Any:
    """A key of a later format. It is not stored at its default, so older files stay as they are.

    No Python code may run in a dump, where pydantic would turn Ctrl-C into an error of its own.
    """
    is_default = functools.partial(operator.eq, default)
    return Field(default, description=description, exclude_if=is_default)


@refusing_plainly
class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)
    FORMAT_2_KEYS: ClassVar[tuple[str, ...]] = ()
    FORMAT_3_KEYS: ClassVar[tuple[str, ...]] = ()

    def newer_keys(self) -> list[str]:
        """The keys of format 2 that are not at their defaults."""
        return self._in_use(self.FORMAT_2_KEYS)

    def idle_newer_keys(self) -> set[str]:
        """The keys of formats 2 and 3 that are at their defaults, and so are never stored."""
        keys = self.FORMAT_2_KEYS + self.FORMAT_3_KEYS
        return set(keys).difference(self._in_use(keys))

    def _in_use(self, keys: tuple[str, ...]) -> list[str]:
        if self.model_fields_set.isdisjoint(keys):
            return []
        fields = type(self).model_fields
        return [key for key in keys if getattr(self, key) != fields[key].default]

    @model_validator(mode="before")
    @classmethod
    def _from_numpy(cls, table: Any) -> Any:
        if not isinstance(table, dict) or _PLAIN_TYPES.issuperset(map(type, table.values())):
            return table
        return {key: _plain(key, value) for key, value in table.items()}


def _plain(key: str, value: Any) -> Any:
    """pydantic would make room for all of a vast range, and read an endless iterator for ever."""
    if isinstance(value, range | Iterator):
        value = list(itertools.islice(value, _MOST_ITEMS + 1))
        if len(value) > _MOST_ITEMS:
            raise InputError(f"{key}: has more than the limit of {_MOST_ITEMS:,} entries")
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


class Signal(_Table):
    """A traffic signal on a link."""

    cycle_s: Annotated[Seconds, Field(ge=1)] = Field(description="length of its cycle")
    green_s: Annotated[Seconds, Field(gt=0)] = Field(description="the buses' green in each cycle")
    at: Annotated[Amount, Field(le=1)] = Field(
        1, description="share of the link's time that lies before it"
    )
    offset_s: Deviation | None = Field(
        None, description="when a green starts; unset, it is drawn each day"
    )
    cross_per_h: Flow = Field(600, description="people on the cross street")


class Incident(_Table):
    """Something unplanned, which happens at most once a day."""

    kind: Literal["slow_link", "stall", "crowd"] = Field(description="slow_link, stall or crowd")
    duration_s: Annotated[Seconds, Field(gt=0)] = Field(description="how long it lasts")
    factor: Factor | None = Field(
        None, description="multiplies a slow link's time, or the rate of a crowd's patrons"
    )
    chance: Annotated[Amount, Field(le=1)] = Field(1, description="that it happens on a day")
    start_s: Annotated[Amount, Field(le=3 * DAY_S)] | None = Field(
        None, description="from the start of the warm-up; unset, a random moment of the rush"
    )
    stop: Name | None = Field(
        None, description="where, or on the link into which stop; unset, a random one"
    )


class Stop(_Table):
    """A stop, and the link that leads into it."""

    name: Name = Field(description="unique among the stops")
    berths: Annotated[int, Field(strict=True, ge=1, le=MAX_BERTHS)] = Field(
        description="buses that can dwell at once"
    )
    link_mean_s: Seconds | None = Field(None, description="mean time from the stop before")
    link_sd_s: Seconds | None = Field(None, description="its standard deviation")
    link_distribution: LinkDistribution | None = Field(None, description="this link's own shape")
    link_samples_s: Annotated[tuple[Seconds, ...], _SERIES] | None = Field(
        None, description="observed link times to draw from, in place of a mean and sd"
    )
    boarding_s: Seconds | None = Field(None, description="this stop's own time per boarding")
    alighting_s: Seconds | None = Field(None, description="this stop's own time per alighting")
    overtaking: Overtaking | None = Field(None, description="this stop's own discipline")
    layover_s: Seconds = _newer(0, "every bus that goes on rests this long after it")
    slack_s: Seconds = _newer(0, "spare time that the timetable gains here")
    timepoint: Switch = _newer(False, "whether buses wait after it for the timetable")
    signals: Annotated[tuple[Signal, ...], Field(max_length=MAX_SIGNALS)] = _newer(
        (), "traffic signals on the link into it"
    )

    FORMAT_2_KEYS = ("layover_s", "slack_s", "timepoint")
    FORMAT_3_KEYS = ("signals",)


class Line(_Table):
    """A bus line: its timetable, the stops it serves, and its patrons."""

    name: Name = Field(description="unique among the lines")
    headway_s: Annotated[Seconds, Field(ge=1)] | None = Field(
        None, description="scheduled time between buses"
    )
    timetable_s: Annotated[tuple[Annotated[Amount, Field(le=3 * DAY_S)], ...], _SERIES] | None = (
        Field(None, description="explicit slots, from the start of the warm-up")
    )
    offset_s: Seconds = Field(0, description="shifts every slot")
    arrival_spread: Annotated[Amount, Field(le=10)] | None = Field(
        None, description="sd of a bus's arrival about its slot, in headways"
    )
    arrival_distribution: ArrivalDistribution | None = Field(
        None, description="this line's own shape of arrivals"
    )
    arrival_samples_s: Annotated[tuple[Deviation, ...], _SERIES] | None = Field(
        None, description="observed lateness to draw from, in place of arrival_spread"
    )
    first_stop: Name | None = Field(None, description="where it joins")
    last_stop: Name | None = Field(None, description="where it leaves")
    skips: tuple[Name, ...] = Field((), description="stops that it passes without calling")
    held: Switch = Field(True, description="whether control points may hold it")
    group: Name | None = Field(None, description="lines of one group share common-line patrons")
    holding_group: Name | None = Field(
        None, description="lines that share a lane when held by group; unset, its group"
    )
    capacity: Count | None = Field(None, description="this line's own patrons per bus")
    initial_load: Flow | None = Field(
        None, description="patrons on a bus as it reaches the corridor, before demand_scale"
    )
    fleet: Count | None = _newer(None, "its vehicles; unset, each trip has its own")
    return_s: Seconds = _newer(0, "mean time from its last stop back to its first")
    return_sd_s: Seconds = _newer(0, "the standard deviation of that")
    layover_s: Seconds = _newer(0, "a vehicle's least rest before its next trip")
    dispatch: Literal["timetable", "when_ready"] = _newer(
        "timetable", "a trip starts by the timetable, or when its vehicle is ready"
    )
    boardings_per_h: tuple[Flow, ...] | None = Field(None, description="one per stop served")
    alightings_per_h: tuple[Flow, ...] | None = Field(None, description="one per stop served")
    od_per_h: tuple[tuple[Flow, ...], ...] | None = Field(
        None, description="trips from row to column; an extra last column rides past the corridor"
    )

    FORMAT_2_KEYS = ("fleet", "return_s", "return_sd_s", "layover_s", "dispatch")


class ScenarioKeys(_Table):
    """The top-level keys, each checked by itself. `Scenario` checks them together."""

    format: Literal[1, 2, 3] = Field(1, description="version of this file format")
    name: Name = Field("corridor", description="what results call it")
    warmup_s: Seconds = Field(description="time before the rush; its buses are not measured")
    rush_s: Annotated[Amount, Field(gt=0, le=2 * DAY_S)] = Field(description="length of the rush")
    warmup_demand_share: Factor = Field(1, description="demand in the warm-up, against the rush")
    demand_scale: Factor = Field(1, description="multiplies every flow of patrons")
    demand_profile: Annotated[tuple[Factor, ...], Field(min_length=1, max_length=3000)] = Field(
        (1.0,), description="multiplies demand over equal parts of the rush; the last one lasts"
    )
    common_line_share: Annotated[Amount, Field(le=1)] = Field(
        0, description="share of patrons who take any bus of their line's group"
    )
    lost_time_s: Seconds = Field(description="dwell before the first patron is served")
    boarding_s: Seconds = Field(description="time per boarding patron")
    alighting_s: Seconds = Field(0, description="time per alighting patron")
    patron_arrivals: Literal["poisson", "even"] = Field("poisson", description="poisson or even")
    alighting: Literal["folded", "explicit"] = Field(
        "folded", description="folded into boarding, or explicit: patrons ride to a stop"
    )
    doors: Literal["sequential", "parallel"] = Field(
        "sequential", description="alighting then boarding (sequential), or both at once (parallel)"
    )
    capacity: Count | None = Field(None, description="patrons per bus")
    overtaking: Overtaking = Field("none", description="at stops: none, limited or free")
    link_passing: Switch = Field(True, description="whether buses may pass each other on links")
    pull_in_s: Seconds = Field(0, description="time to pull into a berth")
    pull_out_s: Seconds = Field(0, description="time to pull out, once the way is clear")
    arrival_distribution: ArrivalDistribution = Field(
        "normal", description="of bus arrivals: normal, lognormal, gamma or poisson"
    )
    link_distribution: LinkDistribution = Field(
        "lognormal", description="of link times: lognormal, normal or gamma"
    )
    control_points: Annotated[tuple[Name, ...], Field(min_length=1)] | None = Field(
        None, description='"entry", or a stop to hold after; unset, each policy has its usual place'
    )
    holding_places: Count | None = Field(None, description="buses that a control point can hold")
    holding_lanes: Literal["separate", "shared"] = Field(
        "separate", description="a lane per line (separate), or one for all (shared)"
    )
    patrons_start: Literal["zero", "first_bus"] = _newer(
        "zero", "patrons gather from time zero, or a headway before the first_bus"
    )
    pace_sd: Annotated[Amount, Field(le=1)] = _newer(
        0, "sd of the factor on all of a trip's link times"
    )
    compliance: Annotated[Amount, Field(le=1)] = _newer(
        1, "share of trips whose driver obeys holds"
    )
    wait_weight: Factor = _newer(2, "a second of waiting, in seconds of riding")
    hold_at: Literal["lane", "stop"] = _newer(
        "lane", "buses wait in a lane beside the road, or at the stop with open doors"
    )
    hold_limit_s: Seconds | None = _newer(None, "no hold lasts longer")
    forecast_sd: Annotated[Amount, Field(le=10)] = _newer(
        0, "sd of the factor on live forecasts' time to go"
    )
    min_speed: Annotated[Amount, Field(ge=0.01, le=1)] = _newer(
        1, "least speed that can be ordered, against the usual one"
    )
    max_speed: Annotated[Amount, Field(ge=1, le=10)] = _newer(
        1, "greatest speed that can be ordered"
    )
    drop_off_only: Switch = _newer(False, "whether a bus can be ordered to take nobody on")
    priority_s: Seconds = _newer(0, "most green that a bus with priority can take at a signal")
    rush_start_s: Annotated[Amount, Field(le=2 * DAY_S)] | None = _newer(
        None, "time of day at which the rush begins, for the clock times in reports"
    )
    warnings: tuple[Sentence, ...] = _newer((), "doubts that plan and report repeat")
    fit: tuple[Sentence, ...] = _newer((), "how well the import matched its data")
    sources: Sources = _newer((), "whether each figure is measured, fitted or assumed")
    stops: tuple[Stop, ...] = Field(min_length=1, max_length=MAX_STOPS)
    lines: tuple[Line, ...] = Field(min_length=1, max_length=MAX_LINES)
    incidents: Annotated[tuple[Incident, ...], Field(max_length=MAX_INCIDENTS)] = _newer(
        (), "what may go wrong on a day"
    )

    FORMAT_2_KEYS = (*ROUTE_KEYS, "warnings", "fit", "sources")
    FORMAT_3_KEYS = (*STREET_KEYS, "incidents", "rush_start_s")
