"""The outcomes as a manager needs them: what to do, what that gains, and how sure it is.

Waiting and riding are given apart, in plain times. No sentence has a key, a seed or a symbol.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from busgym.advice import plain, remedy_table, steps, trust
from busgym.advice.candidates import (
    FOR_BUSES,
    WAIT,
    Option,
    needs_software,
    places_of,
)
from busgym.advice.remedies import Gain, Kind
from busgym.advice.verdict import Outcome
from busgym.advice.wording import NOTICEABLE_BUSES, is_provisional, verb_of
from busgym.evaluation.estimates import estimate
from busgym.scenario import Scenario

MOST_NAMED = 3
_QUEUEING_SHARE = 0.02  # of a trip. Bunched buses on a quiet route lose up to this to each other.
_MOST_OF_IT, _ALIKE = 0.5, 0.8
_DOING = {
    Kind.ON_TIME: "Leaving the terminal on time",
    Kind.EXTRA_BUS: "One more bus",
    Kind.DROP_OFF: "Having late buses only drop off",
    Kind.PRIORITY: "Priority at signals",
}


class Decision(NamedTuple):
    """The first five are the first screen of the report.

    Attributes:
        headline: One sentence.
        sureness: `"Fairly sure"`, `"Likely"` or `"Not sure"`. The `doubts` say why.
        lead: The outcome that the decision is on.
        steps: How to run the plan, if it is advised.
        simple_steps: How to run the best simple plan, if that is another one, and pays.
        for_buses: What holding does for the buses themselves.
        has_queues: Whether they queue for berths enough for that to matter.
    """

    headline: str
    to_do: list[str]
    gains: list[str]
    sureness: str
    doubts: list[str]
    lead: Outcome
    steps: list[str]
    simple_steps: list[str]
    remedies: list[remedy_table.Row]
    for_buses: str
    has_queues: bool


def decide(outcomes: Sequence[Outcome]) -> Decision:
    """It is on the patrons' outcome, unless holding pays only for the buses."""
    lead = next((outcome for outcome in outcomes if outcome.hold), outcomes[0])
    scenario, best, simple = lead.scenario, lead.best, _paying_simple_plan(lead)
    buses = next((one for one in outcomes if one.question.measure == FOR_BUSES), None)
    has_queues = _has_queues(lead) or (buses is not None and buses.hold and not buses.levers)
    return Decision(
        _headline(lead) + (" (provisional)." if is_provisional(outcomes) else "."),
        list(_to_do(lead)),
        list(_gains(lead, outcomes[0])),
        *trust.sureness(outcomes, lead),
        lead,
        list(steps.steps(scenario, best)) if best and lead.hold else [],
        list(steps.steps(scenario, simple)) if simple else [],
        [remedy_table.row(lead, gain) for gain in lead.gains],
        _for_buses(lead, buses, has_queues),
        has_queues,
    )


def decision_text(decision: Decision) -> str:
    """The first screen and the table of remedies, for a terminal."""
    lines = [
        decision.headline,
        f"What to do: {' '.join(decision.to_do)}",
        f"What it gains: {' '.join(decision.gains)}",
        f"How sure: {decision.sureness}. {' '.join(decision.doubts)}",
    ]
    return "\n\n".join(filter(None, ["\n".join(lines), remedy_table.as_text(decision.remedies)]))


def _gain(outcome: Outcome, kind: Kind) -> Gain | None:
    """None also where there are no patrons to gain."""
    found = (gain for gain in outcome.gains if gain.remedy.kind is kind)
    return next((gain for gain in found if not math.isnan(gain.waiting_saved_s.mean)), None)


def _paying_simple_plan(lead: Outcome) -> Option | None:
    simple = lead.simple
    return simple if simple and lead.hold and lead.question.pays(lead.saving_s(simple)) else None


def _riders(outcome: Outcome) -> str:
    line = outcome.question.line
    return "riders" if line is None else f"riders of line {plain.bare_name(line)}"


def _where(scenario: Scenario, option: Option) -> str:
    names = plain.place_names(scenario, places_of(option, scenario))
    if len(names) > MOST_NAMED:
        return f"at {len(names)} places from {names[0]} to {names[-1]}"
    return f"at {plain.listed(names)}"


def _headline(lead: Outcome) -> str:
    verb, best, effects = verb_of(lead), lead.best, lead.effects
    if best is None or effects is None:
        if len(lead.options) == 1 and lead.plans_tried is None:
            return "No way of holding buses was compared"
        return f"{verb.do_not}: no bus that may be held passes a place where it could be"
    trip = f"a trip takes {plain.change(60 * effects.trip_added_min)}"
    if (gain := _gain(lead, Kind.BEST)) is None:
        if not lead.hold:
            return f"{verb.do_not}: there are no riders to gain by it"
        return f"{verb.do} {_where(lead.scenario, best)}: {trip}"
    waiting_s, riding_s = gain.waiting_saved_s.mean, gain.riding_saved_s.mean
    waiting = plain.change(-waiting_s)
    if lead.hold:
        sake = " to keep buses from queueing" if lead.question.measure == FOR_BUSES else ""
        where = _where(lead.scenario, best) + sake
        return f"{verb.do} {where}: {_riders(lead)} wait {waiting}, and {trip}"
    if math.isnan(lead.saving_s(best).low):
        return f"One simulated day cannot tell whether {verb.doing} pays"
    if round(waiting_s) <= 0 and round(riding_s) <= 0:
        return f"{verb.do_not}: it would shorten neither waits nor rides"
    riding = plain.change(-riding_s)
    return f"{verb.do_not}: at best, {_riders(lead)} would wait {waiting} and ride {riding}"


def _to_do(lead: Outcome) -> Iterator[str]:
    scenario, best = lead.scenario, lead.best
    if best is None or not lead.hold:
        yield f"Do not start {verb_of(lead).doing}{'' if lead.levers else ' buses'}."
        if (other := _best_other(lead)) is not None:
            yield f"Consider this instead: {_DOING[other.remedy.kind].lower()}."
        return
    yield from steps.gist(scenario, best)
    if not needs_software(best):
        yield "A supervisor with a clock at each place can do this."
    elif _paying_simple_plan(lead) and (gain := _gain(lead, Kind.SIMPLE)):
        waiting = plain.change(-gain.waiting_saved_s.mean)
        yield f"Without software, the simple plan below has riders wait {waiting}."
    elif lead.simple is not None:
        yield "No plan that does without software would pay."
    if (rival := _late_starts(lead) or _as_good(lead)) is not None:
        yield f"But first consider {_DOING[rival.remedy.kind].lower()}."


def _best_other(lead: Outcome) -> Gain | None:
    """Of the remedies that need no further bus, the best, if it pays."""
    weight = lead.scenario.wait_weight
    kinds = (Kind.ON_TIME, Kind.DROP_OFF, Kind.PRIORITY)
    gains = (gain for kind in kinds if (gain := _gain(lead, kind)))
    paying = (
        gain
        for gain in gains
        if gain.weighed_s(weight) >= max(lead.question.min_gain_s, 1)
        and max(gain.waiting_saved_s.low, gain.riding_saved_s.low) > 0
    )
    return max(paying, key=lambda gain: gain.weighed_s(weight), default=None)


def _as_good(lead: Outcome) -> Gain | None:
    """That remedy, if it does nearly as much as the best plan, or more."""
    return _best_other(lead) if _share_of_best(lead) > _ALIKE else None


def _share_of_best(lead: Outcome) -> float:
    own, other, weight = _gain(lead, Kind.BEST), _best_other(lead), lead.scenario.wait_weight
    return other.weighed_s(weight) / max(own.weighed_s(weight), 1) if own and other else 0


def _late_starts(lead: Outcome) -> Gain | None:
    """What leaving on time gains, if that would take away most of the best plan's gain."""
    own, on_time = _gain(lead, Kind.BEST), _gain(lead, Kind.ON_TIME)
    if own and on_time and on_time.waiting_saved_s.mean > 0:
        return on_time if _left_s(lead, on_time) < _MOST_OF_IT * own.waiting_saved_s.mean else None
    return None


def _left_s(lead: Outcome, on_time: Gain) -> float:
    """The waiting that the best plan still saves once buses leave on time."""
    both = _gain(lead, Kind.ON_TIME_AND_BEST)
    return both.waiting_saved_s.mean - on_time.waiting_saved_s.mean if both else math.nan


def _wait_and_ride(gain: Gain) -> str:
    waiting = plain.change(-gain.waiting_saved_s.mean)
    if round(riding_s := gain.riding_saved_s.mean) == 0:
        return f"wait {waiting}, and ride no longer"
    return f"wait {waiting} and ride {plain.change(-riding_s)}"


def _gains(lead: Outcome, for_patrons: Outcome) -> Iterator[str]:
    own, other, weight = _gain(lead, Kind.BEST), _best_other(lead), lead.scenario.wait_weight
    doing = verb_of(lead).doing
    if not lead.hold:
        if own is None:
            yield "Nothing."
        else:
            is_unclear = lead.saving_s(own.remedy.option).high >= lead.question.min_gain_s
            how = "is not clearly worth" if is_unclear else "gains too little to be worth"
            yield f"{doing.capitalize()} {how} the trouble."
        if other is not None:
            yield f"{_DOING[other.remedy.kind]} would have riders {_wait_and_ride(other)}."
        return
    if lead.question.measure == FOR_BUSES and lead.best is not None:
        saved = plain.duration(lead.saving_s(lead.best).mean)
        alone = "" if for_patrons.hold else " For the riders alone, it would not pay."
        yield f"A bus loses {saved} less to queues and holds together.{alone}"
    if own is not None:
        today = plain.duration(lead.today_s(WAIT))
        yield f"Today {_riders(lead)} wait {today} on average. They would {_wait_and_ride(own)}."
        if own.riding_saved_s.mean <= -1 and own.weighed_s(weight) > 0 and weight > 1:
            yield "That is a net gain, as waiting feels worse."
    yield from _price(lead)
    if (on_time := _late_starts(lead)) is not None:
        left_s, waiting = _left_s(lead, on_time), plain.change(-on_time.waiting_saved_s.mean)
        rest = f"save only {plain.duration(left_s)} more" if left_s >= 1 else "save no more"
        yield (
            f"Leaving the terminal on time would have riders wait {waiting}, and {doing} would "
            f"then {rest}."
        )
    elif (other := _as_good(lead)) is not None:
        amount = "more" if _share_of_best(lead) > 1 / _ALIKE else "about as much"
        remedy = _DOING[other.remedy.kind]
        yield f"{remedy} would do {amount} in all: riders would {_wait_and_ride(other)}."


def _price(lead: Outcome) -> Iterator[str]:
    short = [fleet for fleet in lead.fleets if fleet.suffices is False]
    if lacking := sum(max(one.vehicles_needed - one.vehicles_needed_today, 0) for one in short):
        yield f"The longer trips need {_buses(lacking)} more than today."
    elif short:
        yield "The fleet is too small for the timetable, with the plan as without it."
    elif lead.fleets and all(fleet.suffices for fleet in lead.fleets):
        yield "Today's buses are enough."
    elif (buses := sum(fleet.buses_added for fleet in lead.fleets)) >= NOTICEABLE_BUSES:
        most = _buses(math.ceil(round(buses, 1)) or 1)
        yield f"If the layovers have no time to spare, the longer trips need {most} more."


def _buses(buses: float) -> str:
    amount = round(buses, 1)
    return f"{amount:g} bus{'' if amount == 1 else 'es'}"


def _has_queues(outcome: Outcome) -> bool:
    trip_s = estimate(estimate(outcome.played[0]["line_trip_time_s"]).mean).mean
    return outcome.today_s(FOR_BUSES) >= max(_QUEUEING_SHARE * trip_s, 1)


def _for_buses(lead: Outcome, buses: Outcome | None, has_queues: bool) -> str:
    lost_s = lead.today_s(FOR_BUSES)
    if not has_queues:
        queues = "No bus queues to get into a stop here"
        if round(lost_s):
            queues = f"Buses queue to get into a stop here for only {plain.duration(lost_s)} a trip"
        return f"{queues}, so any gain from holding goes to the riders, and not to the buses."
    today = f"Today a bus loses {plain.duration(lost_s)} a trip in queues at the stops."
    if buses is None or buses.best is None:
        return today
    verb = verb_of(buses)
    if not buses.hold:
        return f"{today} {verb.doing.capitalize()} would not win that back for the buses."
    saved = plain.duration(buses.saving_s(buses.best).mean)
    return (
        f"{today} The best plan for the buses, which is to {verb.do.lower()} "
        f"{_where(buses.scenario, buses.best)}, saves {saved} of that, with the holds counted."
    )
