"""How far a decision can be trusted, in plain words.

More simulated days would remove the doubt that comes from chance. They would not remove the doubt
about what was assumed, so that comes first.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from busgym.advice import plain
from busgym.advice.candidates import EXCESS_WAIT, FOR_BUSES, scenario_under
from busgym.advice.sensitivity import Sensitivity
from busgym.advice.verdict import Outcome
from busgym.advice.wording import is_provisional, verb_of
from busgym.errors import counted
from busgym.ids import USUAL_STREET
from busgym.scenario import Scenario
from busgym.scenario.sources import POOR_FIT, Source, general_key, rare_buses

FAIRLY_SURE, LIKELY, NOT_SURE = "Fairly sure", "Likely", "Not sure"
_MOST_NAMED = 2
_UNEVENNESS = {"stops.*.link_sd_s", "lines.*.arrival_spread"}
_LEAST_EXCESS_S = 5
_LEAST_EFFECT_S, _LEAST_EFFECT_SHARE = 3, 0.2


class Pilot(NamedTuple):
    """A trial of holding on a real route, and the share of the excess wait that it removed."""

    where: str
    cut: float
    source: str


PILOTS = (
    Pilot(
        "Washington, routes 70 and 79",
        0.26,
        "Soza-Parra, Cats, Carney and Vanderwaart, Transportation Research Record, 2019",
    ),
    Pilot("Stockholm, line 1", 0.38, "The RETT2 field trial of SL, Keolis and KTH, 2011"),
)


class Grounds(NamedTuple):
    """What the decision rests on, for those who read on.

    Attributes:
        assumptions: For each, its name, what riders then wait, and what becomes of the advice.
            The one that moves the wait most comes first.
        minor: How many others there are, which make little difference.
        data: Which of the main figures were measured.
        notes: On the conditions of the holds, and the doubt that comes from chance.
        cut: The share of today's excess wait that an advised plan removes.
    """

    assumptions: list[tuple[str, str, str, bool]]
    minor: int
    data: list[str]
    notes: list[str]
    cut: float | None

    @property
    def beside_pilots(self) -> str:
        if _exceeds_pilots(self.cut):
            return "The prediction is above what these pilots achieved, so expect less."
        if self.cut is not None and self.cut >= min(pilot.cut for pilot in PILOTS):
            return "The prediction lies between the results of these pilots."
        return "The prediction is below what these pilots achieved."


def _exceeds_pilots(cut: float | None) -> bool:
    return cut is not None and cut > max(pilot.cut for pilot in PILOTS)


def _cut(lead: Outcome) -> float | None:
    excess_s = lead.today_s(EXCESS_WAIT)
    if lead.hold and lead.effects is not None and excess_s >= _LEAST_EXCESS_S:
        return 60 * lead.effects.waiting_saved_min / excess_s
    return None


def sureness(outcomes: Sequence[Outcome], lead: Outcome) -> tuple[str, list[str]]:
    """A word for it, and the sentences that say why, with the range over the assumptions first."""
    grave = list(_grave_doubts(outcomes, lead))
    varied, street = lead.sensitivities, lead.street
    flipping = [one for one in _by_effect(lead) if one.flips_at]
    replaced = [one for one in varied if one.replaced_at and not one.flips_at]
    untried = [one for one in varied if one.too_late and not one.flips_at]
    fails_on_street = lead.hold and street is not None and not lead.question.pays(street.saving_s)
    sentences = [*_range(lead), *_flips(lead, flipping, replaced)]
    if untried:
        sentences.append(
            f"Time ran out before {counted(len(untried), 'assumption')} could be tested."
        )
    elif any(one.others for one in varied) and not (flipping or replaced):
        sentences.append("The advice stays the same in every case tried.")
    if _exceeds_pilots(_cut(lead)):
        sentences.append("Real pilots have gained less than is predicted here.")
    if lead.hold and street is not None:
        sentences.append(_on_the_street(lead, fails_on_street))
    keys = {one.key for one in varied if not one.is_partial}
    is_uncounted, is_untimed = "demand_scale" in keys, keys >= _UNEVENNESS
    if is_untimed:
        both = "The number of riders and the bunching are" if is_uncounted else "The bunching is"
        sentences.append(f"{both} only assumed.")
    elif is_uncounted:
        sentences.append("The number of riders is only assumed.")
    # All the causes at their lowest is a far-fetched case only if some bunching has been seen.
    if grave or fails_on_street or untried or any(is_untimed or not x.is_joint for x in flipping):
        word = NOT_SURE
    else:
        is_ideal = lead.hold and street is not None
        is_doubted = flipping or replaced or is_ideal or is_uncounted or lead.scenario.warnings
        word = LIKELY if is_doubted else FAIRLY_SURE
    return word, sentences + grave or ["Nothing that was assumed bears on this."]


def _grave_doubts(outcomes: Sequence[Outcome], lead: Outcome) -> Iterator[str]:
    scenario, best = lead.scenario, lead.best
    if is_provisional(outcomes):
        yield "Time ran out, so a better plan may exist."
    if any(warning.startswith(POOR_FIT) for warning in scenario.warnings):
        yield "The model does not match the real service well, so do not act on this alone."
    if rare_buses(scenario):
        yield "Some buses come so seldom that riders go by the timetable, which the model ignores."
    if lead.overloaded_stops:
        yield "Queues at some stops never stop growing, so the figures depend on the hours chosen."
    if best and (saving_s := lead.saving_s(best)).low <= lead.question.min_gain_s <= saving_s.high:
        yield "It is a close call, which more simulated days might reverse."


def _waits_added_s(varied: Sensitivity) -> list[float]:
    """Under the best plan, at each value at which the service does not break down."""
    trials = (one for one in (varied.own, *varied.others) if one.value not in varied.breaks_down_at)
    return [-one.waiting_saved_s for one in trials if not math.isnan(one.waiting_saved_s)]


def _effect_s(varied: Sensitivity) -> float:
    added_s = _waits_added_s(varied)
    return max(added_s, default=0) - min(added_s, default=0)


def _by_effect(outcome: Outcome) -> list[Sensitivity]:
    return sorted(outcome.sensitivities, key=_effect_s, reverse=True)


def _matters(varied: Sensitivity) -> bool:
    least_s = max(_LEAST_EFFECT_S, _LEAST_EFFECT_SHARE * abs(varied.own.waiting_saved_s))
    is_open = varied.flips_at or varied.replaced_at or varied.breaks_down_at or not varied.others
    return bool(is_open) or _effect_s(varied) >= least_s


def _range(lead: Outcome) -> Iterator[str]:
    varied = [one for one in lead.sensitivities if one.others]
    if added_s := [added_s for one in varied for added_s in _waits_added_s(one)]:
        start = "If" if lead.hold else f"With {verb_of(lead).doing}, and if"
        yield f"{start} our assumptions are off, riders could wait {plain.span(added_s)}."


def _flips(
    lead: Outcome, flipping: Sequence[Sensitivity], replaced: Sequence[Sensitivity]
) -> Iterator[str]:
    doing = verb_of(lead).doing.capitalize()
    cases = [_case(one) for one in flipping if not one.is_joint] or list(map(_case, flipping))
    if cases:
        others = len(cases) - _MOST_NAMED
        more = f", or in {counted(others, 'other case')}" if others > 0 else ""
        would = "would not pay" if lead.hold else "would pay after all"
        yield f"{doing} {would} if {plain.listed(cases[:_MOST_NAMED], 'or if')}{more}."
    elif replaced:
        names = [plain.assumption(one) for one in replaced[:_MOST_NAMED]]
        yield f"Depending on {plain.listed(names)}, it could take another plan."


def _case(varied: Sensitivity) -> str:
    """Such as "the number of riders were lower"."""
    flips, own = varied.flips_at, varied.own.value
    if varied.is_joint:
        return f"all the causes of bunching were at {plain.listed(flips, 'or')}"
    way = "different"
    if len(flips) == 1 and not isinstance(own, str):
        way = "lower" if flips[0] < own else "higher"
    return f"{plain.assumption(varied)} were {way}"


def _conditions(keys: Mapping[str, Any]) -> list[str]:
    """Those of the street's conditions that these keys set."""
    found = []
    if keys.get("hold_at") == "stop":
        found.append("a held bus blocks its stop")
    if keys.get("hold_limit_s") is not None:
        found.append(f"no hold is over {plain.duration(keys['hold_limit_s'])}")
    if keys.get("compliance", 1) < 1:
        found.append(f"{keys['compliance']:.0%} of drivers obey")
    if keys.get("forecast_sd"):
        found.append("arrival forecasts are imperfect")
    return found


def _on_the_street(lead: Outcome, fails: bool) -> str:
    assert lead.street is not None
    keys, saving_s, waiting_s = lead.street
    result = f"riders would wait {plain.change(-waiting_s)}"
    if lead.question.measure == FOR_BUSES:
        result = f"a bus would be delayed {plain.change(-saving_s.mean)}"
    verdict = ", and it would not pay" if fails else ""
    return f"This is for ideal holds. If {plain.listed(_conditions(keys))}, {result}{verdict}."


def grounds(lead: Outcome) -> Grounds:
    rows = [
        (
            plain.assumption(one).capitalize(),
            plain.span(added_s)
            if one.others and (added_s := _waits_added_s(one))
            else "not tested",
            _fate(one),
            bool(one.flips_at),
        )
        for one in filter(_matters, _by_effect(lead))
    ]
    return Grounds(
        rows,
        len(lead.sensitivities) - len(rows),
        list(_data(lead.scenario)),
        list(_notes(lead)),
        _cut(lead),
    )


def _fate(varied: Sensitivity) -> str:
    if not varied.others:
        return "not tested"
    fate = "needs another plan" if varied.replaced_at else "stays the same"
    fate = "is reversed" if varied.flips_at else fate
    return fate + ("; in the worst case, today's service collapses" * bool(varied.breaks_down_at))


def _data(scenario: Scenario) -> Iterator[str]:
    if not scenario.sources:
        yield "The scenario does not say what was measured, so the usual unknowns count as assumed."
        return
    known = (key for key, source in scenario.sources if source != Source.ASSUMED and "=" not in key)
    keys = {general_key(key).rpartition(".")[2] for key in known}
    main = ("link_mean_s", "link_sd_s", "arrival_spread", "boardings_per_h")
    for is_known, words in ((True, "The data give {}."), (False, "They do not give {}.")):
        if names := [plain.figure(key) for key in main if (key in keys) == is_known]:
            words = words if keys.intersection(main) else "No data give {}."
            yield words.format(plain.listed(names, "and" if is_known else "or"))


def _notes(lead: Outcome) -> Iterator[str]:
    if (best := lead.best) is None:
        return
    planned = scenario_under(best, lead.scenario)
    if conditions := _conditions({key: getattr(planned, key) for key in USUAL_STREET}):
        yield f"All figures assume that {plain.listed(conditions)}."
    mean_s, _, low_s, high_s = lead.saving_s(best)
    if lead.question.is_on_patrons_delay and not math.isnan(low_s) and round(mean_s):
        weight = plain.duration(60 * lead.scenario.wait_weight)
        yield (
            f"Riders mind waiting more than riding. If a minute of waiting counts as {weight} of "
            f"riding, the plan {'saves' if mean_s >= 0 else 'costs'} each rider "
            f"{plain.duration(mean_s)} in all, and the advice rests on that sum. Chance from day "
            f"to day leaves it uncertain by {plain.duration(max(high_s - mean_s, 1))}, over "
            f"{counted(lead.episodes, 'simulated day')}."
        )
