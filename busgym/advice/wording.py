"""An outcome in sentences. Nothing here plays a day, and nothing reads these sentences back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from busgym.advice.candidates import (
    FOR_BUSES,
    FOR_PATRONS,
    FOR_PEOPLE,
    GIVEN,
    Option,
    Question,
    needs_software,
)
from busgym.advice.instruction import places_text
from busgym.advice.sensitivity import Sensitivity
from busgym.advice.verdict import Checks, Effects, Fleet, Outcome, Street
from busgym.control.levers import Priority
from busgym.errors import argument, counted, joined_names
from busgym.evaluation.estimates import Estimate
from busgym.evaluation.results import OVERLOADED_S
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import idle_levers
from busgym.scenario import Scenario, demand, service
from busgym.scenario.notes import why_unheld
from busgym.scenario.sources import Source, general_key, rare_buses

UNITS = {
    FOR_BUSES: "s of delay per bus",
    FOR_PATRONS: "s of delay per patron",
    FOR_PEOPLE: "s of delay per patron, net of any cost to the cross streets",
    "patron_time_s": "s per patron",
}
NO_PLAN = "Do not hold: no line that may be held passes a place for a control point."
SEARCH_CUT_SHORT = "The time limit cut the search short, so a better plan may exist."
_SHOWN_S = 0.05  # less is printed as 0.0
NOTICEABLE_BUSES = 0.05


class Verb(NamedTuple):
    """What a verdict tells the reader to do."""

    do: str
    do_not: str
    doing: str


HOLD = Verb("Hold", "Do not hold", "holding")
INTERVENE = Verb("Intervene", "Do not intervene", "intervening")


def verb_of(outcome: Outcome) -> Verb:
    """A saving that other orders may have made must not be put down to holding."""
    return INTERVENE if outcome.levers else HOLD


def headline(outcome: Outcome) -> str:
    """The verdict in a sentence."""
    verb = verb_of(outcome)
    if (best := outcome.best) is not None:
        subject = best.label if best.kind == GIVEN else "the best plan"
        return verdict_text(outcome.question, outcome.saving_s(best), subject, verb)
    if outcome.plans_tried is not None:
        return NO_PLAN
    if len(outcome.options) == 1:
        return "No holding policy was compared."
    return f"{verb.do_not}: no bus meets a control point: {why_unheld(outcome.scenario)}."


def verdict_text(
    question: Question, saving_s: Estimate, subject: str = "the best plan", verb: Verb = HOLD
) -> str:
    """Such as "Hold: the best plan saves 9.0 [8.0, 10.0] s per patron."."""
    mean, _, low, high = saving_s
    unit = UNITS.get(question.measure, f"of {question.measure}")
    saved = f"{_size(saving_s)} {unit}"
    if question.pays(saving_s):
        return f"{verb.do}: {subject} saves {saved}."
    if math.isnan(mean):
        return f"{verb.do_not}: the days had nobody to gain by it."
    if math.isnan(low):
        return f"One day cannot tell whether {verb.doing} pays."
    if max(-low, high) < _SHOWN_S:
        return f"{verb.do_not}: {subject} saves nothing."
    if low > 0:
        least = f"{question.min_gain_s:g} s"
        return f"{verb.do_not}: {subject} saves only {saved}, less than the {least} asked for."
    if high < 0:
        return f"{verb.do_not}: {subject} adds {saved}."
    unclear = (
        f"{verb.do_not}: {subject} makes no clear difference, saving {_amount(saving_s)} {unit}."
    )
    if high < question.min_gain_s:
        return unclear
    return f"{unclear} More days ({argument('episodes')}) might show one."


def sentences(outcome: Outcome) -> Iterator[str]:
    """What follows the headline: the effects, the alternatives, and what the verdict rests on."""
    yield from _priority(outcome)
    if outcome.effects is not None and outcome.checks is not None:
        yield from _effects(outcome.scenario, outcome.question, outcome.effects)
        yield from _fleets(outcome.fleets)
        yield from _checks(outcome.question, outcome.checks, outcome.scenario.compliance)
        yield from _how_to_run(outcome)
    if outcome.street is not None:
        yield _street(outcome.question, outcome.street)
    if outcome.plans_tried is not None:
        yield from _alternatives(outcome)
    if outcome.left_out.search:
        yield SEARCH_CUT_SHORT
    yield from _assumptions(outcome.sensitivities, outcome.hold)


def _priority(outcome: Outcome) -> Iterator[str]:
    """What it costs others, whatever the verdict, and what the buses' measure misses of it."""
    is_for_buses, effects = outcome.question.measure == FOR_BUSES, outcome.effects
    if effects is not None and effects.cross_delay_s > 0:
        hours = effects.cross_delay_s * effects.patrons / demand.HOUR_S
        yield (
            f"Its priority at signals costs the people on the cross streets {hours:,.1f} hours a "
            f"day, or {effects.cross_delay_s:,.1f} s per patron. The figure above "
            f"{'leaves that out' if is_for_buses else 'counts that'}."
        )
    if is_for_buses and Priority.name in outcome.levers and Priority.is_allowed(outcome.scenario):
        yield (
            "Waits at signals are no part of the buses' delay, so what priority saves there shows "
            "only in their trip times."
        )


def _effects(scenario: Scenario, question: Question, effects: Effects) -> Iterator[str]:
    if not math.isnan(hours := effects.patron_hours_saved):
        waits, rides = _minutes(-effects.waiting_saved_min), _minutes(effects.riding_added_min)
        whose = "patrons" if question.line is None else question.party
        yield (
            f"A patron waits {waits} and rides {rides}. The {effects.patrons:,.0f} {whose} in "
            f"these {scenario.rush_s / demand.HOUR_S:.3g} h {'save' if hours >= 0 else 'lose'} "
            f"{abs(hours):,.1f} patron-hours a day, with a minute of waiting counted as "
            f"{scenario.wait_weight:g} of riding."
        )
    slowed = f" and slowed by {effects.slowing_min:,.2f} min" if effects.slowing_min else ""
    yield (
        f"A bus of a held line is held for {effects.holding_min:,.2f} min{slowed} a trip, and its "
        f"trip takes {_minutes(effects.trip_added_min)}."
    )
    if effects.holds_per_trip:
        yield (
            f"It is held {effects.holds_per_trip:,.1f} times a trip, and a day's longest hold "
            f"lasts {effects.longest_hold_min:,.1f} min on average."
        )
    if effects.denied_added >= 1:
        yield f"Buses leave {counted(round(effects.denied_added), 'more patron')} behind a day."


def _fleets(fleets: Sequence[Fleet]) -> Iterator[str]:
    yield from (_fleet(own, own.fleet) for own in fleets if own.fleet is not None)
    if unknown := [own for own in fleets if own.fleet is None]:
        buses = sum(own.buses_added for own in unknown)
        whose = f"line {unknown[0].line}" if len(unknown) == 1 else f"{len(unknown)} of the lines"
        if buses < NOTICEABLE_BUSES:
            yield f"No fleet is given for {whose}, but the plan keeps no more buses on the road."
        else:
            yield (
                f"No fleet is given for {whose}, so every trip is taken to find a vehicle. Check "
                f"that the fleet suffices: the plan keeps {buses:.1f} more buses on the road."
            )


def _fleet(fleet: Fleet, vehicles: int) -> str:
    if fleet.excess_in_model:
        with_plan = f"The model cannot tell whether {vehicles} would suffice for the plan."
        if fleet.suffices is False:
            with_plan = f"The plan would need about {fleet.vehicles_needed}."
        return (
            f"Line {fleet.line} has {counted(vehicles, 'vehicle')} today, though the "
            f"model needs {fleet.excess_in_model} more for the same service. {with_plan}"
        )
    subject = f"The fleet of line {fleet.line}, {counted(vehicles, 'vehicle')},"
    needs = (
        f"its mean round trip needs {fleet.vehicles_needed}, against "
        f"{fleet.vehicles_needed_today} without the plan"
    )
    if fleet.suffices:
        return f"{subject} suffices: {needs}."
    return (
        f"{subject} does not suffice for the planned headway: {needs}. The figures here include "
        "the longer gaps that follow."
    )


def _checks(question: Question, checks: Checks, compliance: float) -> Iterator[str]:
    """What the headline might be wrongly taken to include, or to leave out."""
    if (alone_s := checks.no_timepoints_saving_s) is not None and alone_s.low > 0:
        yield f"Dropping the timepoints without holding would save {_amount(alone_s)} s of that."
    if checks.all_lines_saving_s is not None:
        mean_s = checks.all_lines_saving_s.mean
        yield f"Patrons of all lines {'save' if mean_s >= 0 else 'lose'} {abs(mean_s):,.1f} s each."
    if checks.compliance < compliance:  # else it is the headline's own figure
        verb = "holds up" if question.pays(checks.compliance_saving_s) else "does not hold up"
        yield (
            f"The plan {verb} under {checks.compliance:.0%} compliance by drivers: it then saves "
            f"{_amount(checks.compliance_saving_s)} s."
        )


def _how_to_run(outcome: Outcome) -> Iterator[str]:
    """Whether it needs software, and why it holds at any neighbouring places."""
    if outcome.best is not None and needs_software(outcome.best):
        yield "The plan needs live software."
    if (simple := outcome.simple) is not None:
        saving_s, where = (
            outcome.saving_s(simple),
            places_text(outcome.scenario, simple.plan.places),
        )
        fails = "" if outcome.question.pays(saving_s) else ", and does not pay"
        yield f"The best simple plan, {simple.policy} {where}, saves {_amount(saving_s)} s{fails}."
    for places, loss_s in outcome.neighbours:
        yield (
            f"It holds {places_text(outcome.scenario, places)}, which are neighbours, because "
            f"both were named and it saves {_amount(loss_s)} s less without the weaker one."
        )


def _street(question: Question, street: Street) -> str:
    conditions = "; ".join(_conditions_of_holds(street.keys))
    verb = "pay" if question.pays(street.saving_s) else "not pay"
    return (
        f"On the street ({conditions}), the same plan would {verb}: it would save "
        f"{_amount(street.saving_s)} s."
    )


def _alternatives(outcome: Outcome) -> Iterator[str]:
    """What a single control point would save, and each change to the stops against the winner."""
    question, hold = outcome.question, outcome.hold
    by_kind: dict[str, Option] = {option.kind: option for option in outcome.options}
    winner = by_kind["best" if hold else "none"]
    if winner.plan and len(winner.plan.places) > 1 and (single := by_kind["one_point"]).plan:
        where = places_text(outcome.scenario, single.plan.places)
        saved = _amount(outcome.saving_s(single))
        yield f"The best plan with one control point, {where}, saves {saved} s."
    rival, instead = ("holding", " instead") if hold else ("changing nothing", "")
    is_rival = hold and question.measure == FOR_BUSES  # both are cures for queues at berths
    for option in (option for option in outcome.options[1:] if option.plan is None):
        saving_s = outcome.saving_s(option, against=winner)
        if not (is_rival or saving_s.mean >= question.min_gain_s):
            continue
        subject = option.label[0].upper() + option.label[1:] + instead
        if saving_s.low > 0 or saving_s.high < 0:
            way = "better" if saving_s.mean > 0 else "worse"
            yield f"{subject} does {_size(saving_s)} s {way} than {rival}."
        else:
            yield f"{subject} does about as well as {rival}."


def _assumptions(varied: Sequence[Sensitivity], hold: bool) -> Iterator[str]:
    """What the table of assumptions comes to."""
    steady = [one for one in varied if not one.flips_at]
    unknown = [one.meaning for one in steady if one.not_tried or not one.others]
    if flipping := [one.meaning for one in varied if one.flips_at]:
        yield (
            f"The advice flips within the plausible range of: {joined_names(flipping, '; ')}. "
            f"Measure {'that' if len(flipping) == 1 else 'those'} first."
        )
    elif varied and not unknown:
        yield "The advice stays the same at every value tried, over each figure's plausible range."
    elif any(one.others for one in varied):
        yield "The advice stays the same at the values that were tried."
    if unknown:
        yield (
            "It is not known whether the advice holds over the plausible range of: "
            f"{joined_names(unknown, '; ')}."
        )
    if hold and any(one.key == "demand_scale" for one in varied):
        yield "The number of patrons is assumed, so the patron-hours are no more certain than it."


def finding(varied: Sensitivity, verb: Verb) -> str:
    """What one parameter does to the advice, for its row of the table."""
    if not varied.others:
        return "was not varied, for lack of time" if varied.too_late else "was not varied"
    parts = []
    if not varied.flips_at:
        parts.append("no flip where tried" if varied.not_tried else "does not flip")
    for words, values in (
        (f"flips to {'not ' if varied.own.pays else ''}{verb.doing}", varied.flips_at),
        ("needs another plan", varied.replaced_at),
        ("service breaks down", varied.breaks_down_at),
        ("the model cannot run", [end for end in varied.not_tried if end not in varied.too_late]),
        ("no time to try it", [end for end in varied.not_tried if end in varied.too_late]),
    ):
        if values:
            parts.append(f"{words} {' and '.join(f'at {value_text(own)}' for own in values)}")
    return "; ".join(parts)


def is_provisional(outcomes: Sequence[Outcome]) -> bool:
    """Whether the time limit touched the verdict itself, and not only its assumptions."""
    left_outs = [outcome.left_out for outcome in outcomes]
    return any(own.search or own.selection_episodes or own.episodes for own in left_outs)


def warnings(outcomes: Sequence[Outcome]) -> list[str]:
    """What time left out, the scenario's own warnings, and where the model is weak on it."""
    first = outcomes[0]
    found = [*_omissions(outcomes), *first.scenario.warnings]
    for option in (option for option in first.options if option.kind == GIVEN):
        found += (
            f"The {lever.name} orders of {option.label} have no effect here. They need "
            f"{lever.needs}."
            for lever in idle_levers(first.scenario, make_policy(option.policy))
        )
    if first.cold_start_matters:
        found.append(
            "The warm-up is shorter than the trip, so the first bus meets all who came since time "
            'zero, and the buses behind it bunch. Set patrons_start = "first_bus" if service runs '
            "before the day begins."
        )
    found += rare_buses(first.scenario)
    if first.overloaded_stops:
        found.append(
            f"Without holding, the mean delay passes {OVERLOADED_S / 60:g} min at "
            f"{joined_names(first.overloaded_stops)}. Such queues grow all through the rush, so "
            "the figures depend on its length."
        )
    return list(dict.fromkeys(found))  # an import has stored some of these already


def _omissions(outcomes: Sequence[Outcome]) -> Iterator[str]:
    parts, left_out = [], outcomes[0].left_out
    if any(outcome.left_out.search for outcome in outcomes):
        parts.append("part of the search")
    if left_out.selection_episodes:
        parts.append(counted(left_out.selection_episodes, "selection day"))
    if left_out.episodes:
        asked = left_out.episodes + outcomes[0].episodes
        parts.append(f"{left_out.episodes:,} of the {asked:,} test days")
    for outcome in outcomes:
        if late := outcome.left_out.assumptions:
            some = f"{len(late)} of the {len(outcome.sensitivities)} assumptions"
            parts.append(f"trials of {some} for the {outcome.question.party}")
    if parts:
        missed = " A gain from holding may have been missed." if is_provisional(outcomes) else ""
        yield (
            f"The time limit left out {'; '.join(parts)}.{missed} Raise "
            f"{argument('time_limit_s', '--time-limit')} for the whole answer."
        )


def fit(scenario: Scenario) -> list[str]:
    """How well the import matched its data, the street's conditions, and what was measured."""
    imported = [f"As imported: {' '.join(scenario.fit)}"] if scenario.fit else []
    if service.is_street(scenario) and (conditions := list(_street_conditions(scenario))):
        imported.append(f"The simulated days have: {'; '.join(conditions)}.")
    if not scenario.sources:
        return [
            *imported,
            "The scenario does not say which of its figures were measured. Those that agencies "
            "seldom measure are taken as assumed.",
        ]
    known = []
    for source, verb in ((Source.MEASURED, "Measured"), (Source.FITTED, "Fitted to the data")):
        if keys := dict.fromkeys(
            general_key(key) for key, own in scenario.sources if own == source
        ):
            known.append(f"{verb}: {', '.join(keys)}.")
    return imported + (known or ["None of the scenario's figures was measured."])


def _conditions_of_holds(keys: Mapping[str, Any]) -> Iterator[str]:
    if keys.get("hold_at") == "stop":
        yield "holds at the stop"
    if keys.get("hold_limit_s") is not None:
        yield f"no hold over {keys['hold_limit_s']:g} s"
    if keys.get("forecast_sd"):
        yield f"an error of {keys['forecast_sd']:.0%} in live forecasts"
    if keys.get("compliance", 1) < 1:
        yield f"{keys['compliance']:.0%} of drivers obeying"


def _street_conditions(scenario: Scenario) -> Iterator[str]:
    yield from _conditions_of_holds(dict(scenario))
    if signals := sum(len(stop.signals) for stop in scenario.stops):
        yield counted(signals, "signal")
    if incidents := sum(incident.chance for incident in scenario.incidents):
        yield f"unplanned incidents, {incidents:.2g} a day on average"


def value_text(value: Any) -> str:
    """A parameter's value, which is a word or a number."""
    return value if isinstance(value, str) else f"{value:g}"


def _minutes(added_min: float) -> str:
    return f"{abs(added_min):,.2f} min {'longer' if added_min >= 0 else 'less'}"


def _amount(change: Estimate) -> str:
    """A mean and its interval."""
    return f"{change.mean:,.1f} [{change.low:,.1f}, {change.high:,.1f}]"


def _size(change: Estimate) -> str:
    """The size of a change whose interval lies to one side of zero."""
    low, high = sorted((abs(change.low), abs(change.high)))
    return _amount(Estimate(abs(change.mean), change.se, low, high))
