"""A small route, and the brief of a report on given policies without its page."""

import busgym
from busgym.advice.brief import brief_of
from busgym.advice.candidates import GIVEN, DayCache, Option
from busgym.advice.verdict import judge_policies
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers


def day_cache(scenario, episodes, seed=0):
    return DayCache(scenario, day_keys(seed, episodes), Workers())


def brief_on(scenario, policies, episodes, seed):
    given = [Option(GIVEN, name, policy, {}) for name, policy in policies.items()]
    return brief_of(judge_policies(day_cache(scenario, episodes, seed), seed, given))


def route(*assumed, **keys):
    """Eight stops, where uneven starts make buses bunch."""
    corridor = busgym.uniform_corridor(
        8, 1, berths=3, headway_s=300, arrival_spread=0.5, boardings_per_h=30, rush_s=3600
    )
    sources = dict.fromkeys(assumed, "assumed") | {"wait_weight": "measured"}
    usual = {"patrons_start": "first_bus", "alighting": "explicit", "sources": sources}
    return busgym.load_scenario(corridor, usual | keys)
