"""Where a scenario's parameters come from, as its `sources` table records it."""

import enum
import re
from collections.abc import Mapping

from busgym.errors import lines_text
from busgym.scenario import service
from busgym.scenario.overrides import TABLES
from busgym.scenario.schema import Scenario

POOR_FIT = "Poor fit"
"""A stored warning that doubts an import's fit begins with these words."""
AGAIN = " again"
"""An imported stop's name ends in this once for each earlier call of a loop there."""
TIMED_ARRIVALS_S = 900.0  # from this headway on, real patrons come by the timetable


class Source(enum.StrEnum):
    """How a parameter was obtained. A scenario file stores the value."""

    MEASURED = "measured"
    FITTED = "fitted"
    ASSUMED = "assumed"


def general_key(key: str) -> str:
    """With `*` in place of a stop's or a line's name."""
    table, _, rest = key.partition(".")
    return f"{table}.*.{rest.rpartition('.')[2]}" if table in TABLES and rest else key


def counted_fleets(sources: Mapping[str, str]) -> dict[str, int]:
    """By line, the vehicles that an import counted where its model had to be given more.

    Format 2 has no key for such a count, so `sources` holds it as an override:
    `"lines.20.fleet=6" = "measured"`.
    """
    found = (re.fullmatch(r"lines\.(.+)\.fleet=([0-9]{1,7})", key) for key in sources)
    return {one[1]: int(one[2]) for one in found if one and sources[one[0]] == Source.MEASURED}


def rare_buses(scenario: Scenario) -> list[str]:
    """A warning if buses are so rare that patrons would time their coming, or else none."""
    headways_s = {line.name: service.headway_s(line) for line in scenario.lines}
    rare = [name for name, headway_s in headways_s.items() if headway_s >= TIMED_ARRIVALS_S]
    if not rare:
        return []
    finding = f"Buses of {lines_text(rare)} are {TIMED_ARRIVALS_S / 60:g} minutes or more apart"
    if min(headways_s.values()) > TIMED_ARRIVALS_S:
        finding = f"Buses come less often than every {TIMED_ARRIVALS_S / 60:g} minutes"
    return [
        f"{finding}. Real patrons then come by the timetable, but the model's come at random, so "
        "it overstates their waits and the worth of even headways."
    ]
