"""Where a gain could hide: at the day's ends, in a longer trip, or with some of the patrons."""

import numpy as np

from benchmarks.results.built_in import ALONG, CORRIDOR, ROUTE, with_points_of_along
from benchmarks.results.report import (
    DELAY,
    PATRON_DELAY,
    TUNING_DAYS,
    WAIT,
    Report,
    publish,
    with_margin,
)
from busgym import Scenario, load_scenario, make_policy
from busgym.engine.measures import Days
from busgym.evaluation.estimates import estimate
from busgym.evaluation.rollout import play_days
from busgym.evaluation.seeds import day_keys

DAYS, LONGER = 300, 3
_LEAST_PATRONS = 20  # a day, below which a line's wait at a stop is mostly noise


def sources(report: Report) -> None:
    guangzhou = load_scenario("guangzhou")
    cases = [
        ("agent:delay", guangzhou, DELAY, TUNING_DAYS),
        (CORRIDOR, guangzhou, DELAY, TUNING_DAYS),
        (ALONG, with_points_of_along(), DELAY, 64),
        ("agent:chicago", load_scenario("chicago"), PATRON_DELAY, TUNING_DAYS),
        ("agent:loop", load_scenario("loop"), PATRON_DELAY, TUNING_DAYS),
        (ROUTE, load_scenario("two-way"), PATRON_DELAY, TUNING_DAYS),
    ]
    older, *rows = [
        _row(report, agent, report.best_rule(scenario, measure, days), scenario, measure)
        for agent, scenario, measure, days in cases
    ]
    headings = [
        "Agent",
        "Gain (s)",
        f"Gain in a rush {LONGER} times as long (s)",
        "Change in trip time (s)",
        "Change in wait (s)",
        "Change in wait at the worst stop (s)",
    ]
    publish("sources", headings, rows)
    publish("older sources", headings, [older])


def _row(report: Report, agent: str, rule: str, scenario: Scenario, measure: str) -> list[str]:
    longer = load_scenario(scenario, {"rush_s": LONGER * scenario.rush_s})
    results = report.play(scenario, [rule, agent], DAYS)
    gains = [
        with_margin(played.difference(rule, measure, agent))
        for played in (results, report.play(longer, [rule, agent], DAYS))
    ]
    changes = [
        with_margin(results.difference(agent, name), 1, "+") for name in ("trip_time_s", WAIT)
    ]
    label = f"`{agent}` on `{scenario.name}`"
    return [label, *gains, *changes, _worst_wait(report, agent, rule, scenario)]


def _worst_wait(report: Report, agent: str, rule: str, scenario: Scenario) -> str:
    """Half of the days find the line and stop, and the other half measure it."""
    keys = day_keys(report.seed, DAYS)
    changes_s = _waits_s(scenario, agent, keys) - _waits_s(scenario, rule, keys)
    line, stop = np.unravel_index(np.nanargmax(estimate(changes_s[::2]).mean), changes_s.shape[1:])
    place = scenario.stops[stop].name
    if len(scenario.lines) > 1:
        place = f"{scenario.lines[line].name} at {place}"
    return f"{with_margin(estimate(changes_s[1::2, line, stop]), 1, '+')} ({place})"


def _waits_s(scenario: Scenario, policy: str, keys: np.ndarray) -> np.ndarray:
    """By day, line and stop."""
    (batch,) = play_days(scenario, make_policy(policy), keys)
    calls = Days(batch.template, batch.memory).calls
    is_busy = (calls["boardings"].mean(axis=0) >= _LEAST_PATRONS) & (calls["boardings"] > 0)
    return calls["wait_s"] / np.where(is_busy, calls["boardings"], np.nan)
