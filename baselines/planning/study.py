"""`plan`: search on selection days, then confirm on test days."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence

import numpy as np

from baselines.families import Cost
from baselines.planning import works
from baselines.planning.advice import Advice, Option
from baselines.planning.plans import Plan
from baselines.planning.search import candidate_places, search
from baselines.planning.trials import Trials
from baselines.rules import Headway, NoHolding
from busgym.engine.measures import Measures
from busgym.errors import InputError, check_choice, check_count
from busgym.evaluation.bus_delay import bus_delay_s
from busgym.evaluation.parallel.workers import Workers
from busgym.evaluation.runs import Case, run_cases
from busgym.evaluation.seeds import MAX_EPISODES, day_keys
from busgym.policies.lookup import make_policy
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, demand, load_scenario, service
from busgym.scenario.overrides import Overrides

MEASURES = ("bus_delay_s", "patron_time_s")
_PATRONS_PER_VISIT = 10  # that many patrons cost about as much to simulate as one stop visit
_VISITS_PER_PLAN = 2_400_000
_SELECTION_DAYS = (16, 192)
_TEST_DAYS = (30, 400)
_PROGRESS = "searching {desc}: {n} trials [{elapsed}]"
_LABELS = {
    "paper": "the paper's rule",
    "one_point": "best at one point",
    "several_points": "best at several points",
    "some_lines": "best on some lines",
    "by_group": "best by group",
    "best": "best plan",
}


def plan(
    scenario: ScenarioLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    selection_episodes: int | None = None,
    places: Iterable[str] | None = None,
    measure: str = "bus_delay_s",
    min_gain_s: float = 5.0,
    time_limit_s: float = 300.0,
    overrides: Overrides | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Advice:
    """Find the best way to hold buses, and whether it beats not holding them.

    Args:
        scenario: A built-in name, a path or a `Scenario`. Only its `held` lines may be held.
        episodes: How many test days; by default 400, or fewer on a large corridor.
        seed: Fixes the selection days and the test days, which never overlap.
        selection_episodes: The most days that the search spends on one plan; by default 192,
            or fewer on a large corridor.
        places: Where control points may be: `"entry"` and stops' names. Anywhere by default.
        measure: What to minimise: `"bus_delay_s"` or `"patron_time_s"`.
        min_gain_s: The least saving for which holding is advised.
        time_limit_s: After this the search ends with the best plans so far.
        overrides: Scenario keys to change.
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler to run on.
        progress: Whether to show progress on standard error.
    """
    corridor = load_scenario(scenario, overrides)
    cost = _cost(corridor, measure)
    if not 0 <= min_gain_s < math.inf:
        raise InputError(f"the least gain must be a number of seconds from 0, not {min_gain_s}")
    if not time_limit_s > 0:
        raise InputError(f"the time limit must be a number of seconds above 0, not {time_limit_s}")
    allowed = candidate_places(corridor, [places] if isinstance(places, str) else places)
    test_keys = day_keys(seed, _days("episodes", episodes, corridor, _TEST_DAYS))
    selection_days = _days("selection episodes", selection_episodes, corridor, _SELECTION_DAYS)
    keys = day_keys(seed, selection_days, "selection")
    with Workers(jobs, scheduler) as workers:
        [unheld] = run_cases([(corridor, NoHolding())], keys, workers, progress)
        with progress_bar(progress, bar_format=_PROGRESS) as bar:
            trials = Trials(corridor, keys, cost, workers, bar, time_limit_s)
            found = search(trials, allowed)
        options = _options(corridor, found, works.worst_stop(corridor, unheld))
        cases = [
            (load_scenario(corridor, option.overrides), make_policy(option.policy))
            for option in options
        ]
        days = _play_each_once(cases, test_keys, workers, progress)
    return Advice(
        corridor,
        options,
        days,
        seed=int(seed),
        measure=measure,
        min_gain_s=min_gain_s,
        selection_episodes=selection_days,
        plans_tried=trials.plans_tried,
        was_cut_short=trials.was_cut_short,
    )


def _cost(scenario: Scenario, measure: str) -> Cost:
    check_choice("measure", measure, MEASURES)
    if measure == "bus_delay_s":
        return functools.partial(bus_delay_s, scenario)
    if scenario.alighting != "explicit":
        raise InputError(f'{measure} needs a scenario with alighting = "explicit"')
    return operator.itemgetter(measure)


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


def _options(scenario: Scenario, found: dict[str, Plan], worst: int | None) -> list[Option]:
    """No holding, each plan, and each change to the stops alone and with the best plan."""
    paper = Plan(Headway(), (service.ENTRY,))
    plans = ({"paper": paper} if service.ENTRY in candidate_places(scenario) else {}) | found
    options = [Option("none", "no holding", "none", {})]
    options += [
        Option(kind, _LABELS[kind], plan.rule.name, plan.overrides(scenario), plan)
        for kind, plan in plans.items()
    ]
    changes = []
    if worst is not None:
        label = f"extra berth at {scenario.stops[worst].name}"
        changes.append(Option("extra_berth", label, "none", works.extra_berth(scenario, worst)))
    for discipline in ("limited", "free"):
        if keys := works.allow_overtaking(scenario, discipline):
            kind = f"{discipline}_overtaking"
            changes.append(Option(kind, kind.replace("_", " "), "none", keys))
    if "best" not in found:
        return options + changes
    best = options[-1]
    combined = [
        best._replace(
            kind=f"{change.kind}_and_best",
            label=f"{change.label} + best plan",
            overrides=change.overrides | best.overrides,
        )
        for change in changes
    ]
    return options + changes + combined


def _play_each_once(
    cases: Sequence[Case], keys: np.ndarray, workers: Workers, progress: bool
) -> list[Measures]:
    """The best plan is often the best of its kind too."""
    distinct = list(dict.fromkeys(cases))
    played = dict(zip(distinct, list(run_cases(distinct, keys, workers, progress)), strict=True))
    return [played[case] for case in cases]
