"""The outcome of a question, all numbers and kinds, and how the test days give it."""

import dataclasses
import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from busgym.advice.candidates import (
    EXCESS_WAIT,
    FOR_BUSES,
    FOR_PATRONS,
    FOR_PEOPLE,
    MIN_GAIN_S,
    SIMPLE,
    TODAY,
    Changes,
    DayCache,
    Deadline,
    Option,
    Question,
    needs_software,
    neighbours_in,
    other_levers,
    points_text,
    scenario_under,
)
from busgym.advice.remedies import Gain, Remedy, find_remedies, gains_of
from busgym.advice.sensitivity import Sensitivity, vary_assumptions
from busgym.control.levers import Priority
from busgym.engine.measures import Measures
from busgym.errors import InputError
from busgym.evaluation.estimates import Estimate, estimate
from busgym.evaluation.results import OVERLOADED_S
from busgym.ids import USUAL_STREET
from busgym.scenario import Line, Scenario, demand, service, timetable
from busgym.scenario.notes import starts_cold
from busgym.scenario.sources import Source, counted_fleets

_DOUBTFUL_COMPLIANCE = 0.7


class Fleet(NamedTuple):
    """The vehicles that a line needs to keep its timetable on its mean round trip.

    Those that an import counted do run today's service. What the model needs beyond them is its
    `excess_in_model`, which leaves open whether they would suffice for the plan.
    """

    line: str
    fleet: int | None
    vehicles_needed_today: int
    vehicles_needed: int
    buses_added: float
    suffices: bool | None
    excess_in_model: int = 0


class Effects(NamedTuple):
    """Mean changes from today's practice. Waiting and riding are those of the patrons asked about.

    `cross_delay_s` is per patron of all lines, and `longest_hold_min` is that of a mean day.
    """

    waiting_saved_min: float
    riding_added_min: float
    patron_hours_saved: float
    patrons: float
    holding_min: float
    trip_added_min: float
    bus_delay_added_s: float
    holds_per_trip: float
    longest_hold_min: float
    slowing_min: float
    denied_added: float
    cross_delay_s: float


class Checks(NamedTuple):
    """What else is played once an option is known to pay.

    Attributes:
        compliance: A doubtful share of drivers who obey.
        compliance_saving_s: What the option saves with that share.
        no_timepoints_saving_s: If it drops the timepoints, what that alone would save.
        all_lines_saving_s: If one of several lines was asked about, what all patrons save.
    """

    compliance: float
    compliance_saving_s: Estimate
    no_timepoints_saving_s: Estimate | None
    all_lines_saving_s: Estimate | None


class Street(NamedTuple):
    """The best option under those `keys` of the usual street that its scenario leaves ideal."""

    keys: Changes
    saving_s: Estimate
    waiting_saved_s: float


class Neighbours(NamedTuple):
    """Two control points with no stop between, and the least that giving up either would lose."""

    places: tuple[int, int]
    loss_s: Estimate


class LeftOut(NamedTuple):
    """What the time limit left undone.

    Attributes:
        search: Whether part of the search was.
        selection_episodes: How many selection days were not played.
        episodes: How many test days were not played.
        assumptions: The keys of the assumed figures of which some trials were not played.
    """

    search: bool = False
    selection_episodes: int = 0
    episodes: int = 0
    assumptions: Sequence[str] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """All that is known about one question. Text, JSON and the page are written from it.

    It begins as the candidates. `judged` and then `with_sensitivities` fill in the rest.

    Attributes:
        seed: That of the test days.
        options: All that are compared, today's practice first.
        contenders: The option that the verdict is on, and then some that stand by for it where
            an assumed parameter is varied. Empty if no bus can be held.
        plans_tried: How many plans the search played; None if the user gave the policies.
        levers: Those beside the hold that any of the options pulls.
        remedies: What else might be done. `gains` has what each does, beside the options' own.
        played: Each option's test days.
        fleets: One for each held line that was asked about.
        cold_start_matters: Whether a warm-up shorter than the trip changes the patrons' delay.
        overloaded_stops: Those at which, without holding, queues grow all through the rush.
    """

    scenario: Scenario
    question: Question
    seed: int
    options: Sequence[Option]
    contenders: Sequence[Option]
    plans_tried: int | None = None
    left_out: LeftOut = dataclasses.field(default_factory=LeftOut)
    levers: Collection[str] = ()
    played: Sequence[Measures] = ()
    effects: Effects | None = None
    fleets: Sequence[Fleet] = ()
    checks: Checks | None = None
    cold_start_matters: bool = False
    overloaded_stops: Sequence[str] = ()
    sensitivities: Sequence[Sensitivity] = ()
    remedies: Sequence[Remedy] = ()
    gains: Sequence[Gain] = ()
    street: Street | None = None
    neighbours: Sequence[Neighbours] = ()

    @property
    def episodes(self) -> int:
        return len(self.played[0]["line_delay_s"])

    @property
    def best(self) -> Option | None:
        """The option that the verdict is on, whether it pays or not."""
        return self.contenders[0] if self.contenders else None

    @property
    def hold(self) -> bool:
        """The verdict."""
        return self.best is not None and self.question.pays(self.saving_s(self.best))

    @property
    def simple(self) -> Option | None:
        """The best plan that needs no software, if the best of all does need it."""
        if self.best is None or not needs_software(self.best):
            return None
        return next((option for option in self.options if option.kind == SIMPLE), None)

    def today_s(self, measure: str) -> float:
        """The mean under today's practice of one of the question's figures."""
        return estimate(self.question.figures(self.scenario, self.played[0])[measure]).mean

    def saving_s(self, option: Option, against: Option | None = None) -> Estimate:
        """What the option saves against another, or else today's practice, paired by day."""
        base_s, own_s = (
            self.question.cost(self.scenario, self.played[self.options.index(each)])
            for each in (against or self.options[0], option)
        )
        return estimate(base_s - own_s)


def judge_policies(
    days: DayCache, seed: int, given: Sequence[Option], progress: bool = False
) -> list[Outcome]:
    """The outcomes for patrons and for buses, each about the best of these options. No search."""
    takes_green = Priority.name in other_levers(given) and Priority.is_allowed(days.scenario)
    can_hold, asked = any(service.held_lines(days.scenario)), []
    for question in (Question(FOR_PEOPLE if takes_green else FOR_PATRONS), Question(FOR_BUSES)):
        asked.append((question, sorted(given, key=functools.partial(_rank, days, question))))
    return judge_questions(days, seed, asked, progress, can_hold)


def judge_questions(
    days: DayCache,
    seed: int,
    asked: Sequence[tuple[Question, Sequence[Option]]],
    progress: bool,
    can_hold: bool = True,
) -> list[Outcome]:
    """Each question's outcome, which is on the first of its options."""
    remedies, outcomes = find_remedies(days.for_selection(seed), asked[0][0], Deadline()), []
    for question, ranked in asked:
        options, contenders = [TODAY, *ranked], ranked if can_hold else []
        outcome = Outcome(days.scenario, question, seed, options, contenders, remedies=remedies)
        outcome = dataclasses.replace(outcome, levers=other_levers(ranked))
        outcomes.append(with_sensitivities(judged(outcome, days), days, Deadline(), progress))
    return outcomes


def _rank(days: DayCache, question: Question, option: Option) -> tuple[bool, float]:
    saving_s = days.saving_s(question, option)
    return not question.pays(saving_s), -saving_s.mean


def judged(outcome: Outcome, days: DayCache) -> Outcome:
    """With every option's test days, what the best one does, and where the model is weak."""
    scenario, question, best = outcome.scenario, outcome.question, outcome.best
    played = [days.play(option) for option in outcome.options]
    is_overloaded = estimate(played[0]["stop_delay_s"]).mean > OVERLOADED_S
    outcome = dataclasses.replace(
        outcome,
        played=played,
        cold_start_matters=starts_cold(scenario) and _start_matters(days),
        overloaded_stops=[scenario.stops[index].name for index in np.flatnonzero(is_overloaded)],
        gains=gains_of(days, question, best, outcome.simple, outcome.remedies),
    )
    if best is None:
        return outcome
    held_buses = service.rush_buses(scenario) * service.held_lines(scenario_under(best, scenario))
    buses = {line: held_buses[line] for line in question.lines(scenario) if held_buses[line]}
    return dataclasses.replace(
        outcome,
        effects=_effects(days, question, best, buses),
        fleets=[_fleet(scenario, line, played[0], days.play(best)) for line in buses],
        checks=_checks(days, question, best) if outcome.hold else None,
        street=_street(days, question, best),
        neighbours=list(_neighbours(days, question, best)),
    )


def with_sensitivities(
    outcome: Outcome, days: DayCache, deadline: Deadline, progress: bool
) -> Outcome:
    """With each assumed parameter varied, as far as there is time."""
    if outcome.best is None:
        return outcome
    varied = vary_assumptions(days, outcome.question, outcome.contenders, deadline, progress)
    left_out = outcome.left_out._replace(assumptions=tuple(x.key for x in varied if x.too_late))
    return dataclasses.replace(outcome, sensitivities=varied, left_out=left_out)


def _street(days: DayCache, question: Question, option: Option) -> Street | None:
    """None if the scenario or the option settles every key, even if as in the ideal."""
    scenario = days.scenario
    settled = {*dict(scenario.sources), *option.overrides}
    keys = {
        key: value
        for key, value in USUAL_STREET.items()
        if key not in settled and getattr(scenario, key) == Scenario.model_fields[key].default
    }
    if not keys:
        return None
    try:
        saving_s = days.saving_s(question, option, keys)
    except InputError:  # as when a policy of the user's refuses a street
        return None
    return Street(keys, saving_s, days.waiting_saved_s(question, option, keys))


def _neighbours(days: DayCache, question: Question, option: Option) -> Iterator[Neighbours]:
    places = option.plan.places if option.plan else ()
    for pair in neighbours_in(places):
        losses_s = []
        for dropped in pair:
            points = points_text(days.scenario, (place for place in places if place != dropped))
            fewer = option._replace(overrides=option.overrides | {"control_points": points})
            costs_s = [question.cost(days.scenario, days.play(own)) for own in (fewer, option)]
            losses_s.append(estimate(np.subtract(*costs_s)))
        yield Neighbours(pair, min(losses_s))


def _start_matters(days: DayCache) -> bool:
    cold_s, warm_s = (
        days.play(TODAY, {"patrons_start": start})[FOR_PATRONS] for start in ("zero", "first_bus")
    )
    return bool(abs(estimate(cold_s - warm_s).mean) > MIN_GAIN_S)


def _effects(days: DayCache, question: Question, option: Option, buses: dict[int, int]) -> Effects:
    """`buses` has the rush buses of each held line that was asked about."""
    scenario, today, held = days.scenario, days.play(TODAY), days.play(option)
    patrons = demand.expected_patrons(scenario)[question.lines(scenario)].sum()
    counts = np.array(list(buses.values()))

    def per_bus_min(by_day_and_line: np.ndarray) -> float:
        return by_day_and_line.mean(axis=0)[list(buses)] @ counts / max(counts.sum(), 1) / 60

    def added(measure: str) -> float:
        return estimate(held[measure] - today[measure]).mean if measure in held else 0.0

    saved_s, waiting_s = (
        days.saving_s(question._replace(measure=own), option).mean
        for own in (FOR_PATRONS, EXCESS_WAIT)
    )
    return Effects(
        waiting_saved_min=waiting_s / 60,
        riding_added_min=(scenario.wait_weight * waiting_s - saved_s) / 60,
        patron_hours_saved=saved_s * patrons / demand.HOUR_S,
        patrons=patrons,
        holding_min=per_bus_min(held["line_holding_s"]),
        trip_added_min=per_bus_min(held["line_trip_time_s"] - today["line_trip_time_s"]),
        bus_delay_added_s=-days.saving_s(Question(FOR_BUSES), option).mean,
        holds_per_trip=added("holds_per_trip"),
        longest_hold_min=added("longest_hold_s") / 60,
        slowing_min=added("slowing_s") / 60,
        denied_added=added("patrons_denied"),
        cross_delay_s=added("cross_delay_s"),
    )


def _fleet(scenario: Scenario, index: int, today: Measures, held: Measures) -> Fleet:
    line = scenario.lines[index]
    before_s, after_s = (float(days["line_trip_time_s"][:, index].mean()) for days in (today, held))
    before, after = (timetable.vehicles_needed(scenario, line, own) for own in (before_s, after_s))
    buses_added = (after_s - before_s) / service.headway_s(line)
    if line.fleet is None:
        return Fleet(line.name, None, before, after, buses_added, suffices=None)
    seen = _counted_fleet(scenario, line, line.fleet)
    if seen is None or max(before, line.fleet) <= seen:
        return Fleet(line.name, line.fleet, before, after, buses_added, after <= line.fleet)
    return Fleet(
        line.name,
        fleet=seen,
        vehicles_needed_today=seen,
        vehicles_needed=max(seen + after - before, 1),
        buses_added=buses_added,
        suffices=False if after > before else None,
        excess_in_model=max(before, line.fleet) - seen,
    )


def _counted_fleet(scenario: Scenario, line: Line, fleet: int) -> int | None:
    """The vehicles that an import saw. None if the fleet has since been cut below its timetable."""
    if fleet < timetable.vehicles_needed(scenario, line):
        return None
    sources = dict(scenario.sources)
    if sources.get(f"lines.{line.name}.fleet", sources.get("lines.*.fleet")) == Source.MEASURED:
        return fleet
    return counted_fleets(sources).get(line.name)


def _checks(days: DayCache, question: Question, option: Option) -> Checks:
    share = min(days.scenario.compliance, _DOUBTFUL_COMPLIANCE)
    no_timepoints_s = all_lines_s = None
    if dropped := {key: own for key, own in option.overrides.items() if key.endswith(".timepoint")}:
        no_timepoints_s = days.saving_s(question, TODAY._replace(overrides=dropped))
    if question.line is not None and len(days.scenario.lines) > 1:
        all_lines_s = days.saving_s(question._replace(line=None), option)
    compliance_s = days.saving_s(question, option, {"compliance": share})
    return Checks(share, compliance_s, no_timepoints_s, all_lines_s)
