"""From all the visits of a file to those of one corridor and window."""

import dataclasses
from collections.abc import Mapping, Sequence

import polars as pl

from busgym.errors import InputError, counted
from busgym.importers.assumptions import Assumptions
from busgym.importers.corridor import StopIds, corridor_calls, drop_opposed, label, printable
from busgym.importers.draft import Draft, Remark, check_corridor_size
from busgym.importers.events import selection, turns
from busgym.importers.events.cells import EventFile
from busgym.importers.events.headways import Service
from busgym.importers.events.measuring import Survey
from busgym.importers.events.refining import corridor_of
from busgym.importers.events.runs import with_usual_times
from busgym.importers.events.times import ZoneGuess
from busgym.importers.tables import RowWarning
from busgym.importers.values import Window

_STEADY_S = 6 * 3600
_MANY_CANCELLED = 0.05
_ANY_TIME = Window(-float("inf"), float("inf"))


@dataclasses.dataclass(frozen=True)
class Request:
    """What the user has asked for. `ends` pairs each flag that names a stop with its value."""

    ends: Sequence[tuple[str, str | None]]
    window: Window | None
    direction: str | None
    round_trip: bool
    headways_s: Mapping[str, float]
    complete: bool
    assumptions: Assumptions

    def check_refinable(self) -> None:
        others = (("--headway", self.headways_s or None), ("--warmup-s", self.assumptions.warmup_s))
        for flag, value in (*self.ends, *others):
            if value is not None:
                raise InputError(
                    f"{flag}: has no use with --refine, which keeps stops and timetables"
                )


def make_survey(
    file: EventFile, visits: pl.DataFrame, base: Draft | None, request: Request
) -> Survey:
    directions = [] if request.direction is None else [request.direction]
    one_way = selection.select_ids(visits, "direction", directions)
    visits = visits if request.round_trip else one_way
    corridor: Sequence[str | None]
    if base is None:
        corridor, turn = _choose_stops(one_way, visits, request, file.warnings)
        calls = corridor_calls(visits, corridor)
    else:
        corridor = corridor_of(base, visits["stop"].unique().sort().to_list())
        calls = corridor_calls(visits, corridor)
        turn = turns.find_turn(calls, len(corridor))
    if calls.is_empty():
        raise InputError("no trip runs along the corridor")
    if turn is not None:
        calls = turns.join_turns(calls, turn, file.warnings)
    window = request.window or selection.whole_span(calls["start_s"])
    takes_all = calls.select(window.holds("start_s").all()).item()
    calls = drop_opposed(selection.on_window_days(calls, window), window, file.warnings)
    calls = with_usual_times(selection.drop_glancing(calls, window, file.dropped), len(corridor))
    window = selection.covered_window(calls, window, file.warnings)
    if base is None:
        names = [label(None, str(stop)) for stop in corridor]
        name = printable(file.paths[0].stem) or "corridor"
        base = Draft.blank(name, names, window.length_s, file.warnings)
    rush = calls.filter(window.holds("start_s"))
    file.warnings[:] = [_weighed(one, rush, takes_all) for one in file.warnings]
    ran = _shares_that_ran(file, visits, rush, window)
    told = Service(window, window == request.window, request.headways_s, request.complete, ran)
    _warn_of_mixing(base, rush["day"].unique(), None if request.window else window)
    visits = visits.filter(pl.col("route").is_in(rush["route"].unique().implode()))
    return Survey(base, corridor, turn, visits, calls, told, request.assumptions)


def _weighed(warning: str, rush: pl.DataFrame, takes_all: bool) -> str:
    """A warning on the file is a mere remark if the choice of corridor and window gets round it."""
    if isinstance(warning, RowWarning):
        bears = rush["line"].is_in(warning.lines.implode()).any()
        return str(warning) if bears else Remark(warning)
    return Remark(warning) if isinstance(warning, ZoneGuess) and takes_all else warning


def _shares_that_ran(
    file: EventFile, visits: pl.DataFrame, rush: pl.DataFrame, window: Window
) -> dict[str, float]:
    """For each route with many cancellations in the window, the share of its trips that ran."""
    if file.cancelled is None:
        return {}
    days, shares = rush["day"].unique().implode(), {}
    due = pl.col("day").is_in(days) & window.holds("start_s").fill_null(True)
    run = visits.group_by("trip", "route", "day").agg(start_s=pl.first("departure_s")).filter(due)
    for route in rush["route"].unique().sort():
        cancelled = len(file.cancelled.filter(due, route=route))
        trips = cancelled + len(run.filter(route=route))
        if trips > cancelled >= _MANY_CANCELLED * trips and cancelled:
            shares[route] = 1 - cancelled / trips
            file.warnings.append(
                f"Of route {route}'s {counted(trips, 'trip')} in the window, {cancelled:,} are "
                "marked as cancelled. They are left out, and their gaps count as bunching, though "
                "holding cannot make up for a missing bus."
            )
    return shares


def _choose_stops(
    one_way: pl.DataFrame, visits: pl.DataFrame, request: Request, warnings: list[str]
) -> tuple[StopIds, int | None]:
    """The corridor, and on a round trip the position of its last stop out."""
    window = request.window or _ANY_TIME
    out, back = selection.choose_corridor(one_way, request.ends, window, warnings), StopIds()
    if request.round_trip and len(set(out)) == len(out):
        back = turns.way_back(visits, out, window)
        if not back and not turns.come_straight_back(visits):
            raise InputError(
                f"--round-trip: no trip runs back from {out[-1]!r:.60}; give a file that has both "
                "directions, or one file for each"
            )
    check_corridor_size(len(out + back), 0)
    return out + back, len(out) - 1 if back else None


def _warn_of_mixing(draft: Draft, days: pl.Series, whole_span: Window | None) -> None:
    if selection.mixes_weekends(days):
        draft.warnings.append(
            "Weekdays and weekends are averaged together; see --weekdays and --date."
        )
    if whole_span and whole_span.length_s > min(_STEADY_S, 1.5 * draft.table["rush_s"]):
        draft.warnings.append(
            f"The events of {whole_span} are averaged together, though service changes through a "
            "day. Choose the rush with --window."
        )
