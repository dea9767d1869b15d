"""What a way of holding does, in a planner's terms."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from busgym.engine.measures import Measures
from busgym.errors import counted
from busgym.evaluation.briefing.bench import Bench, Course, unheld
from busgym.evaluation.briefing.question import FOR_BUSES, FOR_PATRONS, Question
from busgym.files import without_nan
from busgym.scenario import Line, Scenario, demand, service, timetable
from busgym.scenario.sources import counted_fleets

_NOTICEABLE_BUSES = 0.05


def find_effects(bench: Bench, question: Question, course: Course) -> dict[str, Any]:
    """Mean changes from today's practice. Those per patron are for the patrons asked about."""
    scenario, today, held = bench.scenario, bench.play(unheld()), bench.play(course)
    waiting_s, riding_s = _waiting_and_riding_saved_s(bench, question, course)
    patrons = demand.expected_patrons(scenario)[question.lines(scenario)].sum()
    buses = service.rush_buses(scenario) * service.held_lines(course.played_on(scenario))
    lines = [line for line in question.lines(scenario) if buses[line]]

    def per_bus_min(by_day_and_line: np.ndarray) -> float:
        return by_day_and_line.mean(axis=0)[lines] @ buses[lines] / max(buses[lines].sum(), 1) / 60

    saved_s = scenario.wait_weight * waiting_s + riding_s
    figures = {
        "waiting_saved_min": waiting_s / 60,
        "riding_added_min": -riding_s / 60,
        "patron_hours_saved": saved_s * patrons / demand.HOUR_S,
        "patrons": patrons,
        "holding_min": per_bus_min(held["line_holding_s"]),
        "trip_added_min": per_bus_min(held["line_trip_time_s"] - today["line_trip_time_s"]),
        "bus_delay_added_s": -bench.verdict(Question(FOR_BUSES), course).saving_s.mean,
    }
    effects = {name: without_nan(np.asarray(value)) for name, value in figures.items()}
    return effects | {"fleets": [_fleet(scenario, line, today, held) for line in lines]}


def _waiting_and_riding_saved_s(
    bench: Bench, question: Question, course: Course
) -> tuple[float, float]:
    """The two parts of the patrons' delay, told apart by giving waiting no weight."""
    weight, asked = bench.scenario.wait_weight or 1, question._replace(measure=FOR_PATRONS)
    both_s, riding_s = (
        bench.verdict(asked, course, {"wait_weight": own}).saving_s.mean for own in (weight, 0)
    )
    return (both_s - riding_s) / weight, riding_s


def _fleet(scenario: Scenario, index: int, today: Measures, held: Measures) -> dict[str, Any]:
    """The vehicles that the line needs to keep its timetable on its mean round trip.

    Those that an import counted do run today's service. What the model needs beyond them is its
    own excess, which leaves open whether they would suffice for the plan.
    """
    line = scenario.lines[index]
    before_s, after_s = (float(days["line_trip_time_s"][:, index].mean()) for days in (today, held))
    before, after = (timetable.vehicles_needed(scenario, line, own) for own in (before_s, after_s))
    fleet = line.fleet
    figures = {
        "line": line.name,
        "fleet": fleet,
        "vehicles_needed_today": before,
        "vehicles_needed": after,
        "buses_added": (after_s - before_s) / service.headway_s(line),
        "suffices": None if fleet is None else after <= fleet,
        "excess_in_model": 0,
    }
    seen = _counted_fleet(scenario, line)
    if fleet is None or seen is None or max(before, fleet) <= seen:
        return figures
    return figures | {
        "fleet": seen,
        "vehicles_needed_today": seen,
        "vehicles_needed": max(seen + after - before, 1),
        "suffices": False if after > before else None,
        "excess_in_model": max(before, fleet) - seen,
    }


def _counted_fleet(scenario: Scenario, line: Line) -> int | None:
    """None also if the fleet has since been cut below what its timetable needs."""
    sources, planned = dict(scenario.sources), timetable.vehicles_needed(scenario, line)
    if line.fleet is None or line.fleet < planned:
        return None
    if sources.get(f"lines.{line.name}.fleet", sources.get("lines.*.fleet")) == "measured":
        return line.fleet
    return counted_fleets(sources).get(line.name)


def effects_text(scenario: Scenario, question: Question, effects: dict[str, Any]) -> Iterator[str]:
    if (hours := effects["patron_hours_saved"]) is not None:
        waits = _minutes(-effects["waiting_saved_min"])
        rides = _minutes(effects["riding_added_min"])
        whose = "patrons" if question.line is None else question.party
        yield (
            f"A patron waits {waits} and rides {rides}. The {effects['patrons']:,.0f} {whose} in "
            f"these {scenario.rush_s / demand.HOUR_S:.3g} h {'save' if hours >= 0 else 'lose'} "
            f"{abs(hours):,.1f} patron-hours a day, with a minute of waiting counted as "
            f"{scenario.wait_weight:g} of riding."
        )
    yield (
        f"A bus of a held line is held for {effects['holding_min']:,.2f} min a trip, and its trip "
        f"takes {_minutes(effects['trip_added_min'])}."
    )
    yield from (_fleet_text(fleet) for fleet in effects["fleets"] if fleet["fleet"] is not None)
    if unknown := [fleet for fleet in effects["fleets"] if fleet["fleet"] is None]:
        buses = sum(fleet["buses_added"] for fleet in unknown)
        whose = (
            f"line {unknown[0]['line']}" if len(unknown) == 1 else f"{len(unknown)} of the lines"
        )
        if buses < _NOTICEABLE_BUSES:
            yield f"No fleet is given for {whose}, but the plan keeps no more buses on the road."
        else:
            yield (
                f"No fleet is given for {whose}, so every trip is taken to find a vehicle. Check "
                f"that the fleet suffices: the plan keeps {buses:.1f} more buses on the road."
            )


def _minutes(added_min: float) -> str:
    return f"{abs(added_min):,.2f} min {'longer' if added_min >= 0 else 'less'}"


def _fleet_text(fleet: dict[str, Any]) -> str:
    if fleet["excess_in_model"]:
        outcome = f"The model cannot tell whether {fleet['fleet']} would suffice for the plan."
        if fleet["suffices"] is False:
            outcome = f"The plan would need about {fleet['vehicles_needed']}."
        return (
            f"Line {fleet['line']} has {counted(fleet['fleet'], 'vehicle')} today, though the "
            f"model needs {fleet['excess_in_model']} more for the same service. {outcome}"
        )
    subject = f"The fleet of line {fleet['line']}, {counted(fleet['fleet'], 'vehicle')},"
    needs = (
        f"its mean round trip needs {fleet['vehicles_needed']}, against "
        f"{fleet['vehicles_needed_today']} without the plan"
    )
    if fleet["suffices"]:
        return f"{subject} suffices: {needs}."
    return (
        f"{subject} does not suffice for the planned headway: {needs}. The figures here include "
        "the longer gaps that follow."
    )
