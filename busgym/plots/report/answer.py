"""The report's answer in words. The first policy of the results is the one without holding."""

from typing import NamedTuple

import numpy as np

from busgym.evaluation.estimates import Estimate, estimate
from busgym.evaluation.results import OVERLOADED_S, Results
from busgym.scenario import service
from busgym.scenario.notes import why_unheld

_MOST_STOPS_NAMED = 8


class Answer(NamedTuple):
    headline: str
    sentences: list[str]
    policy: int  # the one that the sentences speak of; 0 if there is no other
    pays: bool = False


def delay_so_far_s(results: Results, policy: int) -> np.ndarray:
    """By day and stop, all the holding and the delay at the stops up to that one."""
    holding_s = np.nan_to_num(results.days(policy, "holding_s"))
    return holding_s[:, None] + np.nan_to_num(results.days(policy, "stop_delay_s")).cumsum(axis=1)


def saving_s(results: Results, policy: int) -> Estimate:
    """The cumulative delay without holding, less that under the policy, paired by day."""
    return results.difference(0, baseline=policy)


def find_answer(results: Results) -> Answer:
    """Holding pays only if a policy's whole 95% interval lies on the side of saving."""
    savings = {index: saving_s(results, index) for index in range(1, len(results.policies))}
    # A policy that changed nothing is not the best of those that did harm.
    acting = [index for index, saving in savings.items() if saving.mean or saving.se > 0]
    ranked = sorted(acting, key=lambda index: -savings[index].mean)
    paying = [index for index in ranked if savings[index].low > 0]
    undecided = [index for index in ranked if not savings[index].high < 0]
    if not ranked:
        answer = _nothing_changes(results)
    elif paying:
        answer = _pays(results, paying[0], [index for index in ranked if index != paying[0]])
    elif undecided:
        answer = _undecided(results, undecided[0])
    else:
        answer = _does_not_pay(results, ranked[0])
    more = [*_service(results, answer.policy), *_overloads(results, answer.policy)]
    return answer._replace(sentences=[*answer.sentences, *more])


def _nothing_changes(results: Results) -> Answer:
    delay = f"A bus loses {_seconds(results.estimate(0).mean)} along the corridor"
    if len(results.policies) == 1:
        return Answer("No holding policy was compared.", [f"{delay} without holding."], 0)
    if not any(service.held_lines(results.scenario)):
        reason = f"No bus meets a control point: {why_unheld(results.scenario)}."
        return Answer("No bus can be held here.", [reason, f"{delay}."], 1)
    return Answer("Holding makes no difference to delay here.", [f"{delay} under every policy."], 1)


def _pays(results: Results, best: int, rivals: list[int]) -> Answer:
    name, saving = results.policies[best], saving_s(results, best)
    before_s, after_s = results.estimate(0).mean, results.estimate(best).mean
    sentences = [
        f"It cuts a bus's delay from {_seconds(before_s)} to {_seconds(after_s)}, holding "
        f"included: a saving of {_seconds(saving.mean)} ({_interval(saving)}), "
        f"or {100 * saving.mean / before_s:.3g}%.",
        _break_even(results, best),
    ]
    close = [index for index in rivals if results.difference(index, baseline=best).low <= 0]
    if close:
        names = _listed([results.policies[index] for index in close])
        sentences.append(f"These days cannot tell its delay from that of {names}.")
    headline = f"Holding pays: {name} saves {_seconds(saving.mean)} per bus."
    return Answer(headline, sentences, best, pays=True)


def _break_even(results: Results, policy: int) -> str:
    saved = estimate(delay_so_far_s(results, 0) - delay_so_far_s(results, policy))
    stops = results.scenario.stops

    def from_then_on(is_ahead: np.ndarray) -> str:
        index = np.flatnonzero(~is_ahead[:-1]).max(initial=-1) + 1
        return f"stop {index + 1} ({stops[index].name})"

    on_average, clearly = from_then_on(saved.mean > 0), from_then_on(saved.low > 0)
    doubt = "" if clearly == on_average else f", and beyond the margin of error from {clearly}"
    return f"It pays from {on_average} of {len(stops)} onward{doubt}."


def _undecided(results: Results, best: int) -> Answer:
    name, saving = results.policies[best], saving_s(results, best)
    effect = f"{'saves' if saving.mean > 0 else 'adds'} {_seconds(abs(saving.mean))} of delay"
    if results.episodes == 1:
        sentence = f"On this day {name} {effect} per bus. An interval takes more days."
        return Answer("One day cannot tell whether holding pays.", [sentence], best)
    sentence = (
        f"On average {name} {effect} per bus, but the saving ({_interval(saving)}) may be "
        "zero. More days (--episodes) would narrow it."
    )
    return Answer(f"{results.episodes:,} days cannot tell whether holding pays.", [sentence], best)


def _does_not_pay(results: Results, best: int) -> Answer:
    cost = results.difference(best)
    sentence = (
        f"The least costly way of holding, {results.policies[best]}, "
        f"adds {_seconds(cost.mean)} per bus ({_interval(cost)}) to the "
        f"{_seconds(results.estimate(0).mean)} without holding."
    )
    return Answer("Holding does not pay under these policies: it adds delay.", [sentence], best)


def _service(results: Results, policy: int) -> list[str]:
    """What the policy clearly does for patrons, which delay alone does not tell."""
    sentences = []
    for measure, subject, words, show in (
        ("headway_cv", "headways are", ("more regular", "less regular"), "CV {:.3f}".format),
        ("patron_wait_s", "patrons wait", ("less", "longer"), _seconds),
    ):
        change = results.difference(policy, measure)
        if change.high < 0 or change.low > 0:
            after, before = (show(results.estimate(each, measure).mean) for each in (policy, 0))
            sentences.append(f"{subject} {words[change.low > 0]} ({after} against {before})")
    return [f"Under {results.policies[policy]}, {' and '.join(sentences)}."] if sentences else []


def _overloads(results: Results, policy: int) -> list[str]:
    return [
        f"Under {results.policies[index]}, the mean delay passes {OVERLOADED_S / 60:g} min at "
        f"{_listed(stops)}. Such queues grow all through the rush, so the figures depend on its "
        "length."
        for index in sorted({0, policy})
        if (stops := results.overloaded_stops(index))
    ]


def _listed(names: list[str]) -> str:
    if len(names) > _MOST_STOPS_NAMED:
        return f"{', '.join(names[:_MOST_STOPS_NAMED])} and {len(names) - _MOST_STOPS_NAMED} more"
    return ", ".join(names)


def _seconds(value_s: float) -> str:
    return f"{_number(value_s)} s"


def _number(value: float) -> str:
    """To a tenth, unless that would show as zero."""
    return f"{value:,.1f}" if abs(value) >= 0.05 or not value else f"{value:.1g}"


def _interval(values_s: Estimate) -> str:
    return f"95% interval {_number(values_s.low)} to {_seconds(values_s.high)}"
