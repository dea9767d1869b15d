"""What else an agency might do about bunching, and what each remedy gains and costs beside holding.

The patrons' delay is measured against a perfectly regular service at the scenario's own headway,
so it cannot see what a shorter headway gives. The gains here are changes in a patron's whole wait
and whole ride.
"""

import contextlib
import enum
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from busgym.advice.candidates import (
    EXCESS_WAIT,
    FOR_PATRONS,
    FOR_PEOPLE,
    TODAY,
    WAIT,
    DayCache,
    Deadline,
    Option,
    Question,
    points_text,
)
from busgym.engine.measures import Measures
from busgym.errors import InputError
from busgym.evaluation.estimates import Estimate, estimate
from busgym.scenario import Line, Scenario, demand, service

USUAL_PRIORITY_S = 10
"""The green that a bus may take, where the scenario does not say."""

_DROP_OFF_RULES = ("drop-off", "drop-off:ahead=1.25,behind=0.75", "drop-off:ahead=2,behind=0.25")
_PRIORITY_RULES = ("priority:lead=-99", "priority")
_FEW_POINTS = 6
_UNKNOWN = Estimate(math.nan, math.nan, math.nan, math.nan)


class Kind(enum.StrEnum):
    BEST = "best"
    SIMPLE = "simple"
    ON_TIME = "on_time"
    ON_TIME_AND_BEST = "on_time_and_best"
    EXTRA_BUS = "extra_bus"
    DROP_OFF = "drop_off"
    PRIORITY = "priority"


class Remedy(NamedTuple):
    """`base` has the keys that today's practice needs too, to be set beside this remedy.

    `line` is the one that gets a further bus.
    """

    kind: Kind
    option: Option
    base: tuple[tuple[str, str], ...] = ()
    line: int | None = None


class Gain(NamedTuple):
    """A remedy against today's practice, on the same days. All is NaN if it cannot be played.

    Attributes:
        waiting_saved_s: Per patron asked about, as is `riding_saved_s`.
        buses_added: A further bus, or else those that longer trips keep on the road.
        trip_added_s: Per bus of the lines that are asked about, and that the remedy acts on.
        denied_added: The further patrons whom buses leave behind in a day.
        cross_delay_s: What the cross streets lose, per patron.
    """

    remedy: Remedy
    waiting_saved_s: Estimate = _UNKNOWN
    riding_saved_s: Estimate = _UNKNOWN
    buses_added: float = math.nan
    trip_added_s: float = math.nan
    denied_added: float = math.nan
    cross_delay_s: float = math.nan

    def weighed_s(self, wait_weight: float) -> float:
        """What a patron gains in all, less what others lose."""
        saved_s = wait_weight * self.waiting_saved_s.mean + self.riding_saved_s.mean
        return saved_s - self.cross_delay_s


def find_remedies(days: DayCache, question: Question, deadline: Deadline) -> list[Remedy]:
    """Those that the scenario allows. Their rules are chosen on the selection `days`."""
    scenario, question = days.scenario, question._replace(measure=FOR_PEOPLE)
    if not demand.expected_patrons(scenario)[question.lines(scenario)].sum():
        return []
    remedies = [_remedy(Kind.ON_TIME, "none", _on_time(scenario)), _extra_bus(days, question)]
    if layouts := _layouts(scenario):
        # Only a bus whose riders are followed can drop them off without taking others on.
        base = () if scenario.alighting == "explicit" else (("alighting", "explicit"),)
        dropping = [
            _remedy(Kind.DROP_OFF, rule, {"drop_off_only": "true", "control_points": points}, base)
            for points, rule in itertools.product(layouts, _DROP_OFF_RULES)
        ]
        remedies.append(_best_of(dropping, days, question, deadline))
    if layouts and any(stop.signals for stop in scenario.stops):
        keys = {"priority_s": f"{scenario.priority_s or USUAL_PRIORITY_S:g}"}
        keys["control_points"] = layouts[0]
        asking = [_remedy(Kind.PRIORITY, rule, keys) for rule in _PRIORITY_RULES]
        remedies.append(_best_of(asking, days, question, deadline))
    return remedies


def _remedy(kind: Kind, policy: str, keys: dict[str, str], base: tuple = ()) -> Remedy:
    return Remedy(kind, Option(kind.value, kind.value, policy, keys), base)


def _layouts(scenario: Scenario) -> list[str]:
    """Every place that a held line passes, and a few of them, as values of `control_points`."""
    places = np.arange(service.ENTRY, len(scenario.stops) - 1)
    places = places[service.held_at(scenario, places.tolist()).any(axis=1)].tolist()
    few = places[:: max(len(places) // _FEW_POINTS, 1)]
    return list(dict.fromkeys(points_text(scenario, own) for own in (places, few) if own))


def _best_of(
    rivals: Sequence[Remedy], days: DayCache, question: Question, deadline: Deadline
) -> Remedy:
    savings_s = {}
    for index, (_, option, base, _) in enumerate(rivals):
        if not deadline.has_passed:
            with contextlib.suppress(InputError):
                savings_s[index] = days.saving_s(question, option, dict(base)).mean
    return rivals[max(savings_s, key=savings_s.__getitem__, default=0)]


def _on_time(scenario: Scenario) -> dict[str, str]:
    """Every trip starts at its slot, unless its vehicle has not come back by then."""
    keys = {"lines.*.arrival_spread": "0"}
    if scenario.arrival_distribution == "poisson":
        keys["arrival_distribution"] = "normal"
    for key in ("arrival_distribution", "arrival_samples_s"):
        if any(getattr(line, key) for line in scenario.lines):
            keys[f"lines.*.{key}"] = ""
    if any(map(service.goes_round, scenario.lines)):
        keys["lines.*.dispatch"] = "timetable"
    return keys


def _extra_bus(days: DayCache, question: Question) -> Remedy:
    """On the line whose patrons would wait least for it. With N buses, H becomes H × N/(N + 1)."""
    scenario, headways_s = days.scenario, service.headways_s(days.scenario)
    trips_s = np.nan_to_num(estimate(days.play(TODAY)["line_trip_time_s"]).mean)
    buses = [
        line.fleet or max(trip_s / headway_s, 1)
        for line, trip_s, headway_s in zip(scenario.lines, trips_s, headways_s, strict=True)
    ]
    gains = demand.rush_counts_per_s(scenario)[0].sum(axis=1) * headways_s / np.add(buses, 1)
    gains *= service.rush_buses(scenario) > 0
    index = max(question.lines(scenario), key=gains.__getitem__)
    line = scenario.lines[index]
    keys = _more_often(line, round(buses[index] / (buses[index] + 1), 4))
    keys = {f"lines.{line.name}.{key}": value for key, value in keys.items()}
    return _remedy(Kind.EXTRA_BUS, "none", keys)._replace(line=index)


def _more_often(line: Line, share: float) -> dict[str, str]:
    """The headway is cut to this share. Buses are as late as before, and have as many patrons."""
    keys = {"headway_s": f"{share * service.headway_s(line):.2f}"}
    if line.timetable_s is not None:
        trips = np.arange(len(line.timetable_s))
        slots_s = np.interp(np.arange(trips[-1], -share / 2, -share)[::-1], trips, line.timetable_s)
        keys["timetable_s"] = ",".join(f"{slot_s:.1f}" for slot_s in np.floor(10 * slots_s) / 10)
    if line.arrival_spread:
        keys["arrival_spread"] = f"{min(line.arrival_spread / share, 10):.4f}"
    if line.initial_load:
        keys["initial_load"] = f"{math.ceil(1000 * line.initial_load * share) / 1000:g}"
    return keys | ({"fleet": str(line.fleet + 1)} if line.fleet else {})


def gains_of(
    days: DayCache,
    question: Question,
    best: Option | None,
    simple: Option | None,
    remedies: Sequence[Remedy],
) -> list[Gain]:
    """The gain of the best plan, of the best simple one, and of each of the other remedies."""
    return [_gain(days, question, remedy) for remedy in _beside_plans(best, simple, remedies)]


def _beside_plans(
    best: Option | None, simple: Option | None, remedies: Sequence[Remedy]
) -> Iterator[Remedy]:
    for kind, option in ((Kind.BEST, best), (Kind.SIMPLE, simple)):
        if option is not None:
            yield Remedy(kind, option)
    for remedy in remedies:
        yield remedy
        if remedy.kind is Kind.ON_TIME and best is not None:
            overrides = remedy.option.overrides | best.overrides
            yield Remedy(Kind.ON_TIME_AND_BEST, best._replace(overrides=overrides))


def _gain(days: DayCache, question: Question, remedy: Remedy) -> Gain:
    base, option = dict(remedy.base), remedy.option
    try:
        today, own = days.play(TODAY, base), days.play(option, base)
    except InputError:  # as when the patrons of a bus that only drops off overload the next
        return Gain(remedy)
    before, after = days.changed(base), days.changed(base | option.overrides)
    lines = question.lines(before)
    waiting_s = question.figures(before, today)[WAIT] - question.figures(after, own)[WAIT]
    riding_s = _ride_s(question, before, today) - _ride_s(question, after, own)
    added_s = np.nan_to_num(estimate(own["line_trip_time_s"] - today["line_trip_time_s"]).mean)
    buses_added = added_s @ (1 / service.headways_s(before))
    buses = (service.rush_buses(before) * _lines_touched(remedy, after))[lines]

    def added(measure: str) -> float:
        return estimate(own[measure] - today[measure]).mean if measure in own else 0.0

    return Gain(
        remedy,
        estimate(waiting_s),
        estimate(riding_s),
        buses_added=1.0 if remedy.kind is Kind.EXTRA_BUS else float(buses_added),
        trip_added_s=float(added_s[lines] @ buses / max(buses.sum(), 1)),
        denied_added=added("patrons_denied"),
        cross_delay_s=added("cross_delay_s"),
    )


def _lines_touched(remedy: Remedy, scenario: Scenario) -> np.ndarray:
    """Whether each line gets the remedy's orders or its bus, or else starts on time."""
    if remedy.option.policy != "none":
        return np.array(service.held_lines(scenario))
    return np.array([remedy.line in (None, index) for index in range(len(scenario.lines))])


def _ride_s(question: Question, scenario: Scenario, days: Measures) -> np.ndarray:
    """Each day's mean ride, or else the part of it that a remedy can change.

    Where riders are not followed, or not by line, that is the riding in the patrons' delay, and
    the dwell for patrons that a regular service at this headway would have.
    """
    lines = question.lines(scenario)
    if "patron_ride_s" in days and len(lines) == len(scenario.lines):
        return days["patron_ride_s"]
    figures, patrons = question.figures(scenario, days), demand.expected_patrons(scenario)
    shares = (demand.mean_loads_per_s(scenario)[:, 1:] * demand.door_shares(scenario)).sum(axis=1)
    dwells_s = scenario.rush_s * shares * service.headways_s(scenario)
    regular_s = dwells_s[lines].sum() / (patrons[lines].sum() or 1)
    return figures[FOR_PATRONS] - scenario.wait_weight * figures[EXCESS_WAIT] + regular_s
