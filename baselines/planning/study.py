"""`plan`: search on selection days, then confirm on test days."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from baselines.planning.advice import Advice
from baselines.planning.inquiry import Inquiry
from baselines.planning.text import with_omissions
from busgym.errors import InputError, check_choice, check_count
from busgym.evaluation.briefing.answering import make_brief
from busgym.evaluation.briefing.bench import Bench
from busgym.evaluation.briefing.brief import Brief
from busgym.evaluation.briefing.deadline import Deadline
from busgym.evaluation.briefing.question import FOR_BUSES, FOR_PATRONS, UNITS, Question
from busgym.evaluation.seeds import MAX_EPISODES, day_keys
from busgym.evaluation.verdict import MIN_GAIN_S
from busgym.evaluation.workers import Workers
from busgym.ids import DEFAULT_PLAN_MEASURE, measure_for
from busgym.scenario import Scenario, ScenarioLike, demand, load_scenario, notes, service
from busgym.scenario.keys import composed
from busgym.scenario.overrides import Overrides

_PATRONS_PER_VISIT = 10  # that many patrons cost about as much to simulate as one stop visit
_VISITS_PER_PLAN = 2_400_000
_SELECTION_DAYS = (16, 192)
_TEST_DAYS = (30, 400)


def plan(
    scenario: ScenarioLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    selection_episodes: int | None = None,
    places: Iterable[str] | None = None,
    measure: str = DEFAULT_PLAN_MEASURE,
    line: str | None = None,
    min_gain_s: float = MIN_GAIN_S,
    time_limit_s: float = 300.0,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Advice:
    """Find the best way to hold buses, and whether it beats today's practice.

    Args:
        scenario: As `evaluate` takes it. Only its `held` lines may be held. A route's id brings
            the measure `"patron_delay_s"`.
        episodes: How many test days; by default 400, or fewer on a large corridor.
        seed: Fixes the selection days and the test days, which never overlap.
        selection_episodes: The most days that the search spends on one plan; by default 192,
            or fewer on a large corridor.
        places: Where control points may be: `"entry"` and stops' names. Anywhere by default.
        measure: What to minimise: `"bus_delay_s"`, `"patron_delay_s"` or `"patron_time_s"`. With
            the first, the advice for patrons comes too, as the result's `patrons`.
        line: Answer for this line's patrons, and hold no other line for them.
        min_gain_s: The least saving for which holding is advised.
        time_limit_s: For the whole call. To keep it, the search is ended, fewer days are played
            and fewer assumptions are varied. The advice says what it has `left_out`.
        overrides: Scenario keys to change.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show progress on standard error.
    """
    if not time_limit_s > 0:
        raise InputError(f"the time limit must be a number of seconds above 0, not {time_limit_s}")
    deadline = Deadline(time_limit_s)
    corridor = load_scenario(scenario, overrides)
    questions = _questions(corridor, measure_for(scenario, measure), min_gain_s, line)
    names = None if places is None else [places] if isinstance(places, str) else list(places)
    test_keys = day_keys(seed, _days("episodes", episodes, corridor, _TEST_DAYS))
    selection_days = _days("selection episodes", selection_episodes, corridor, _SELECTION_DAYS)
    keys = day_keys(seed, selection_days, "selection")
    with Workers(jobs, scheduler) as workers:
        inquiry = Inquiry(Bench(corridor, test_keys, workers), keys, workers, progress)
        found, warnings = inquiry.compare(questions, names, deadline)

    def brief(own: Sequence[dict[str, Any]]) -> Brief:
        days = inquiry.bench.episodes
        whole = make_brief(corridor, [one["answer"] for one in own], warnings, days, seed)
        return with_omissions(whole, [one["left_out"] for one in own])

    *first, last = found
    patrons = None
    if first:
        patrons = Advice(corridor, **first[0], seed=int(seed), brief=brief(first))
    return Advice(corridor, **last, seed=int(seed), brief=brief(found), patrons=patrons)


def _questions(
    scenario: Scenario, measure: str, min_gain_s: float, line: str | None
) -> list[Question]:
    """The patrons' first."""
    check_choice("measure", measure, UNITS)
    if not 0 <= min_gain_s < math.inf:
        raise InputError(f"the least gain must be a number of seconds from 0, not {min_gain_s}")
    if line is not None:
        line = composed(str(line))
        check_choice("line", line, [own.name for own in scenario.lines])
    if measure in (FOR_PATRONS, FOR_BUSES):
        for_buses = [Question(FOR_BUSES, min_gain_s)] * (measure == FOR_BUSES)
        return [Question(FOR_PATRONS, min_gain_s, line), *for_buses]
    if scenario.alighting != "explicit":
        raise InputError(f'{measure} needs a scenario with alighting = "explicit"')
    if notes.is_ring(scenario):
        notes.log_patron_time_on_a_ring(scenario.name)
    if line is not None:
        raise InputError(f"{measure} is not measured by line; use {FOR_PATRONS}")
    return [Question(measure, min_gain_s)]


def _days(name: str, given: int | None, scenario: Scenario, bounds: tuple[int, int]) -> int:
    """The days asked for, or as many as keep the work about the same on any corridor."""
    if given is not None:
        return check_count(name, given, 2, MAX_EPISODES)
    visits = sum(
        service.bus_count(scenario, line) * len(service.route(scenario, line))
        for line in scenario.lines
    )
    patrons = demand.flows_per_s(scenario).sum() * scenario.rush_s
    share = _VISITS_PER_PLAN / (visits + patrons / _PATRONS_PER_VISIT) / _SELECTION_DAYS[1]
    return int(np.clip(share * bounds[1], *bounds))
