"""Holding beside the other remedies, as the rows of one table."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from busgym.advice import plain
from busgym.advice.candidates import needs_software, scenario_under
from busgym.advice.remedies import Gain, Kind
from busgym.advice.verdict import Outcome
from busgym.advice.wording import NOTICEABLE_BUSES, verb_of
from busgym.errors import counted
from busgym.evaluation.estimates import table
from busgym.scenario import demand, service

HEADINGS = ("Remedy", "A rider waits", "A rider rides", "Buses on the road", "A whole trip takes")
_IN_FIGURES = (
    *("remedy", "waiting saved (min)", "riding saved (min)"),
    *("buses added", "trip added (min)"),
)


class Row(NamedTuple):
    """A remedy's `cells` under `HEADINGS`, and what the reader must know of it."""

    gain: Gain
    cells: Sequence[str]
    note: str


def as_text(rows: Sequence[Row]) -> str:
    """For a terminal, in figures."""
    return (
        table(([cells[0], *_figures(gain)] for gain, cells, _ in rows), _IN_FIGURES) if rows else ""
    )


def _figures(gain: Gain) -> list[str]:
    saved_min = (own.mean / 60 for own in (gain.waiting_saved_s, gain.riding_saved_s))
    figures = (*saved_min, gain.buses_added, gain.trip_added_s / 60)
    return ["-" if math.isnan(own) else f"{own:z.2f}" for own in figures]


def row(lead: Outcome, gain: Gain) -> Row:
    name, note = _name_and_note(lead, gain)
    if math.isnan(gain.trip_added_s):
        return Row(gain, [name, *["-"] * 4], "It cannot be simulated here.")
    waiting, riding, trip = (
        "-" if math.isnan(own_s) else plain.change(own_s).replace("as long as today", "no change")
        for own_s in (-gain.waiting_saved_s.mean, -gain.riding_saved_s.mean, gain.trip_added_s)
    )
    buses = f"{round(abs(gain.buses_added), 1):g} {'more' if gain.buses_added > 0 else 'fewer'}"
    buses = buses if abs(gain.buses_added) >= NOTICEABLE_BUSES else "no change"
    if gain.denied_added >= 1:
        note += f" Buses leave {counted(round(gain.denied_added), 'more rider')} behind a day."
    if gain.cross_delay_s > 0:
        lost_s = gain.cross_delay_s * demand.expected_patrons(lead.scenario).sum()
        note += f" People on the cross streets lose {plain.duration(lost_s)} a day between them."
    return Row(gain, [name, waiting, riding, buses, trip], note.strip())


def _name_and_note(lead: Outcome, gain: Gain) -> tuple[str, str]:
    scenario, (kind, option, base, line) = lead.scenario, gain.remedy
    do = verb_of(lead).do
    software = "It needs live software." if needs_software(option) else ""
    if kind is Kind.BEST:
        return f"{do}, by the best plan", software or "It needs no software."
    if kind is Kind.SIMPLE:
        return "Hold, by the best simple plan", "It needs no software."
    if kind is Kind.ON_TIME:
        note = "At best: every trip starts on time, unless its bus has not come back."
        return "Leave the terminal on time", note
    if kind is Kind.ON_TIME_AND_BEST:
        return f"Leave on time, and {do.lower()}", "Both together, with the same plan."
    if kind is Kind.EXTRA_BUS and line is not None:
        own, after = scenario.lines[line], scenario_under(option, scenario).lines[line]
        gaps = [plain.exact_duration(service.headway_s(each)) for each in (after, own)]
        note = f"Buses come every {gaps[0]} instead of every {gaps[1]}."
        if own.fleet is None:
            note += " Any part of the route beyond these stops would need further buses."
        on_line = f" on {plain.lines(scenario, [line])}" if len(scenario.lines) > 1 else ""
        return f"One more bus{on_line}", note
    if kind is Kind.DROP_OFF:
        note = f"A late bus takes nobody on if the next is close behind. {software}"
        return "Drop off only", f"{note} This is a rough estimate." if base else note
    green = plain.duration(scenario_under(option, scenario).priority_s)
    return "Priority at signals", f"A bus may take up to {green} of green."
