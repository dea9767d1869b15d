"""The days behind the report's tables and pictures: today's practice, then each way of holding."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from busgym.control.record import DayRecord
from busgym.errors import InputError
from busgym.evaluation.briefing.brief import Brief
from busgym.evaluation.evaluate import evaluate
from busgym.evaluation.results import Results
from busgym.evaluation.rollout import record_day
from busgym.policies.lookup import Policies, PolicyLike, name_policies, policy_list, policy_on
from busgym.scenario import Scenario

TODAY = "none"


class Entry(NamedTuple):
    """A policy, and the scenario keys that put it in place."""

    policy: PolicyLike
    overrides: Mapping[str, str]


def holding_policies(policies: Policies, env_id: str | None) -> dict[str, PolicyLike]:
    """Each of the policies once, by its name, but for no holding."""
    if isinstance(policies, Mapping):
        if policies.get(TODAY, TODAY) != TODAY:
            raise InputError(f"the name {TODAY!r} is kept for no holding")
        named = {str(name): policy for name, policy in policies.items() if policy != TODAY}
    else:
        given = [TODAY, *policy_list(policies)]
        distinct = [policy for index, policy in enumerate(given) if policy not in given[:index]]
        named = {each.name: each.given for each in name_policies(distinct, env_id)[1:]}
    return {name: policy_on(own, env_id) for name, own in named.items()} if env_id else named


def planned_entries(brief: Brief) -> dict[str, Entry]:
    """The advised plans, or else the first answer's best, named by rule and by who gains."""
    shown = [answer for answer in brief.answers if answer.hold] or brief.answers[:1]
    plans = [(answer.party, Entry(answer.policy, answer.overrides)) for answer in shown]
    entries = {}
    for _, entry in plans:
        if entry.policy != TODAY:
            parties = " and ".join(party for party, own in plans if own == entry)
            entries[f"{str(entry.policy).partition(':')[0]}: best for {parties}"] = entry
    return entries


def compare(scenario: Scenario, entries: Mapping[str, Entry], **running: Any) -> Results:
    """Play the same days under each entry. `running` goes to `evaluate`."""
    played = [
        evaluate(scenario, [policy], overrides=overrides, **running)
        for policy, overrides in entries.values()
    ]
    days = [{name: own.days(0, name) for name in played[0].measures} for own in played]
    return Results(scenario, played[0].seed, list(entries), days)


def typical_day(results: Results, policy: str) -> int:
    """The day on which patrons' and buses' delays, held and not, are nearest to their means."""
    measures = ("patron_delay_s", "cumulative_delay_s")
    delays_s = np.nan_to_num([results.days(own, key) for own in (0, policy) for key in measures])
    return int(np.square(delays_s - delays_s.mean(axis=1, keepdims=True)).sum(axis=0).argmin())


def record_days(
    results: Results, entries: Mapping[str, Entry], best: str, day: int
) -> dict[str, DayRecord]:
    """Today's practice gets the best plan's control points, so that no others are drawn."""
    points = {key: own for key, own in entries[best].overrides.items() if key == "control_points"}
    entries = {**entries, TODAY: Entry(TODAY, points)}
    return {
        name: record_day(results.scenario, policy, results.seed, day, overrides=overrides)
        for name, (policy, overrides) in entries.items()
    }
