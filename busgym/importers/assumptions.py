"""The parameters that an import must assume where its files are silent.

`busgym import --help` reads them, so this module must not import polars.
"""

import dataclasses
import math
import numbers
from typing import Any

from busgym.errors import InputError, argument, check_choice, check_count
from busgym.ids import USUAL_STREET

LATENESS_SD_S = 120
LEAST_BERTHS = 2
HOLD_PLACES = ("stop", "lane")


def _parameter(usual: float | str, meaning: str, most: float, shown: str | None = None) -> Any:
    metadata = {"usual": usual, "meaning": meaning, "most": most, "shown": shown or usual}
    return dataclasses.field(default=None, metadata=metadata)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Assumptions:
    """Figures to use in place of the usual assumptions, and of any that the data would give."""

    berths: int | None = _parameter(
        f"{LEAST_BERTHS}, or more at a busy stop", "Buses that can dwell at a stop at once", 50
    )
    boardings_per_bus: float | None = _parameter(
        2, "Patrons who board a bus at each stop", 200, "2, or up to 5 on a short route"
    )
    alightings_per_bus: float | None = _parameter(
        2, "Patrons who leave a bus at each stop", 200, "as follows from --ride-stops"
    )
    ride_stops: float | None = _parameter(12, "Stops that a patron rides, on average", 100)
    lost_time_s: float | None = _parameter(8, "Dwell before the first patron is served", 600)
    boarding_s: float | None = _parameter(3, "Time per boarding patron", 60)
    alighting_s: float | None = _parameter(1.5, "Time per alighting patron", 60)
    arrival_spread: float | None = _parameter(
        f"{LATENESS_SD_S} s, and at most one headway", "Sd of arrivals, in headways", 10
    )
    link_cv: float | None = _parameter(0.25, "Sd of a link time against its mean", 10)
    min_link_s: float | None = _parameter(5, "Floor for a link once dwell is subtracted", 3600)
    common_line_share: float | None = _parameter(0, "Patrons who take any bus of a group", 1)
    warmup_s: float | None = _parameter(3600, "Service simulated before the window", 43_200)
    hold_at: str | None = _parameter(
        USUAL_STREET["hold_at"], "Where buses are held: at the stop, or in a lane beside it", 0
    )
    hold_limit_s: float | None = _parameter(
        USUAL_STREET["hold_limit_s"], "Longest hold allowed, or inf for no limit", 86_400
    )
    compliance: float | None = _parameter(
        USUAL_STREET["compliance"], "Share of drivers who obey a hold", 1
    )
    forecast_sd: float | None = _parameter(
        USUAL_STREET["forecast_sd"], "Error of live forecasts, against the time to go", 10
    )

    def __post_init__(self) -> None:
        for name, field in _FIELDS.items():
            value, most = getattr(self, name), field.metadata["most"]
            if value is None or (name, value) == ("hold_limit_s", math.inf):
                continue
            if name == "hold_at":
                check_choice(argument(name), value, HOLD_PLACES)
            elif name == "berths":
                check_count(argument(name), value, 1, most)
            elif not isinstance(value, numbers.Real) or not 0 <= float(value) <= most:
                raise InputError(
                    f"{argument(name)} must be a number from 0 to {most:,}, not {value!r}"
                )

    def given(self, name: str) -> bool:
        return getattr(self, name) is not None

    def value(self, name: str) -> float:
        """The value that was given, or else the usual one."""
        return float(getattr(self, name) if self.given(name) else _FIELDS[name].metadata["usual"])


_FIELDS = {field.name: field for field in dataclasses.fields(Assumptions)}


def flag(name: str) -> str:
    """The option of the command line, which is also what a scenario's comments name."""
    return "--" + name.replace("_", "-")
