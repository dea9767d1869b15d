"""`plan`: search on selection days, then judge what was found on test days."""

import dataclasses
import functools
import math
import numbers
import typing
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from baselines.planning.plans import NO_TIMEPOINTS, Bounds, Plan
from baselines.planning.search import PAPER, Selection, search, standby_plans
from baselines.rules import EvenHeadway
from busgym.advice.candidates import (
    FOR_BUSES,
    FOR_PATRONS,
    FOR_PEOPLE,
    MIN_GAIN_S,
    SIMPLE,
    TODAY,
    WITH_BEST,
    DayCache,
    Deadline,
    Option,
    Question,
)
from busgym.advice.remedies import find_remedies
from busgym.advice.verdict import LeftOut, Outcome, judged, with_sensitivities
from busgym.advice.views import Advice, advice_of
from busgym.advice.wording import UNITS
from busgym.engine.measures import Measures
from busgym.errors import InputError, argument, check_choice, check_count
from busgym.evaluation.estimates import estimate
from busgym.evaluation.seeds import MAX_EPISODES, day_keys
from busgym.evaluation.workers import Workers
from busgym.ids import DEFAULT_PLAN_MEASURE, measure_for
from busgym.progress import progress_bar
from busgym.scenario import Scenario, ScenarioLike, demand, load_scenario, notes, service
from busgym.scenario.files import changed_scenario
from busgym.scenario.keys import DAY_S, MAX_BERTHS, MAX_STOPS, Overtaking, composed
from busgym.scenario.overrides import Overrides

_PATRONS_PER_VISIT = 10  # that many patrons cost about as much to simulate as one stop visit
_VISITS_PER_PLAN = 2_400_000
_SELECTION_DAYS = (16, 192)
_TEST_DAYS = (30, 400)
# Each step has this share of the time that the steps before it have left.
_TODAY_SHARE, _SEARCH_SHARE, _TEST_SHARE = 0.05, 0.6, 0.7
_REMEDIES_SHARE, _ALL_RULES_SHARE = 0.1, 0.8
_POINT_PRICE_S, _SOFTWARE_PRICE_S, _FORMULA_PRICE_S = 0.5, 2.0, 2.0
_PROGRESS = "searching {desc}: {n} trials [{elapsed}]"
_FREEDOM = typing.get_args(Overtaking)  # from the strictest discipline to the freest
_LABELS = {
    "paper": "the paper's rule",
    "one_point": "best at one point",
    "several_points": "best at several points",
    "at_timepoints": "best at the timepoints",
    "some_lines": "best on some lines",
    "by_group": "best by group",
    "headway_control": "best without timepoints",
    SIMPLE: "best simple plan",
    "best": "best plan",
    "standby": "standby plan",
}


def plan(
    scenario: ScenarioLike,
    episodes: int | None = None,
    seed: int = 0,
    *,
    selection_episodes: int | None = None,
    places: Iterable[str] | None = None,
    max_points: int | None = None,
    hold_limit_s: float | None = None,
    simple: bool = False,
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
            the measure `"patron_delay_s"`, and a street's `"person_delay_s"`.
        episodes: How many test days; by default 400, or fewer on a large corridor.
        seed: Fixes the selection days and the test days, which never overlap.
        selection_episodes: The most days that the search spends on one plan; by default 192,
            or fewer on a large corridor.
        places: Where control points may be: `"entry"` and stops' names. Anywhere by default,
            but never at two neighbouring places.
        max_points: The most control points that a plan may have.
        hold_limit_s: The longest hold, in place of the scenario's. Each plan's `overrides` set it.
        simple: Allow only rules that a person can apply with a clock and the last departure.
        measure: What to minimise: `"bus_delay_s"`, `"patron_delay_s"`, `"person_delay_s"` or
            `"patron_time_s"`. With the first, the advice for patrons comes too, as the result's
            `patrons`.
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
    if max_points is not None:
        max_points = check_count(argument("max_points"), max_points, 1, MAX_STOPS)
    bounds, limit = Bounds(max_points, simple, names is not None), hold_limit(hold_limit_s)
    test_keys = day_keys(seed, _days("episodes", episodes, corridor, _TEST_DAYS))
    selection_days = _days("selection episodes", selection_episodes, corridor, _SELECTION_DAYS)
    keys = day_keys(seed, selection_days, "selection")
    with Workers(jobs, scheduler) as workers:
        today = _play_today(DayCache(corridor, keys, workers), deadline)
        keys = keys[: len(today[FOR_PATRONS])]
        planner = _Planner(corridor, int(seed), keys, today, bounds, limit, workers, progress)
        searching = deadline.part(_SEARCH_SHARE)
        few_days = DayCache(corridor, keys, workers).for_selection(seed)
        remedies = find_remedies(few_days, questions[0], searching.part(_REMEDIES_SHARE))
        found = [
            planner.find(question, names, searching.part(1 / (len(questions) - done)))
            for done, question in enumerate(questions)
        ]
        found = [dataclasses.replace(outcome, remedies=remedies) for outcome in found]
        days = DayCache(corridor, test_keys, workers)
        judge = functools.partial(_judge, found, days)
        outcomes = []
        for outcome in deadline.part(_TEST_SHARE).on_most_days(len(test_keys), judge):
            unplayed = (selection_days - len(keys), len(test_keys) - days.episodes)
            left_out = LeftOut(outcome.left_out.search, *unplayed)
            outcome = dataclasses.replace(outcome, left_out=left_out)
            outcomes.append(with_sensitivities(outcome, days, deadline, progress))
    return advice_of(outcomes, len(keys))


def hold_limit(limit_s: float | None) -> dict[str, str]:
    """The override for the longest hold that the user allows, if they have said."""
    if limit_s is None:
        return {}
    if not (isinstance(limit_s, numbers.Real) and (0 < limit_s <= DAY_S or limit_s == math.inf)):
        name = argument("hold_limit_s", "--hold-limit")
        raise InputError(f"{name} must be above 0 and at most {DAY_S:,} s, not {limit_s!r:.60}")
    return {"hold_limit_s": "" if limit_s == math.inf else f"{limit_s:g}"}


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
    if measure in (FOR_PATRONS, FOR_PEOPLE):
        return [Question(measure, min_gain_s, line)]
    if measure == FOR_BUSES:
        return [Question(FOR_PATRONS, min_gain_s, line), Question(FOR_BUSES, min_gain_s)]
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


def _play_today(days: DayCache, deadline: Deadline) -> Measures:
    """No holding, on as many of the selection days as time allows."""
    days.play(TODAY, episodes=1)  # loading the engine tells nothing of what a day costs
    return deadline.part(_TODAY_SHARE).on_most_days(
        days.episodes, lambda episodes: days.play(TODAY, episodes=episodes)
    )


def _judge(found: Sequence[Outcome], days: DayCache, episodes: int) -> list[Outcome]:
    days.episodes = episodes
    return [judged(outcome, days) for outcome in found]


@dataclasses.dataclass
class _Planner:
    """What the searches share: the selection days' `keys`, and `today`'s measures on them.

    Every plan keeps to the `bounds`, and has the overrides of `limit`.
    """

    scenario: Scenario
    seed: int
    keys: np.ndarray
    today: Measures
    bounds: Bounds
    limit: dict[str, str]
    workers: Workers
    progress: bool

    def find(self, question: Question, names: Sequence[str] | None, deadline: Deadline) -> Outcome:
        """The candidates for one question, as an outcome that is yet to be judged."""
        scenario = self.scenario
        # One line's patrons would gain by parking the other lines, so those are not held.
        may_be_held = {index for index, line in enumerate(scenario.lines) if line.held}
        spared = frozenset(may_be_held.difference(question.lines(scenario)))
        searched = changed_scenario(_sparing(scenario, spared), self.limit)
        places = candidate_places(searched, names)
        if np.isnan(question.cost(scenario, self.today)).all():
            places = []
        cost = functools.partial(question.cost, searched)
        price_s = _effort_s if question.is_on_patrons_delay else lambda _: 0.0
        with progress_bar(self.progress, bar_format=_PROGRESS) as bar:
            first = deadline.part(1 if self.bounds.simple else _ALL_RULES_SHARE)
            selection = Selection(
                searched, self.keys, cost, self.workers, bar, first, price_s, self.bounds
            )
            found = _with_simple_plan(selection, places, question, deadline)
        if service.ENTRY in candidate_places(searched):
            found = {"paper": PAPER} | found

        def option(kind: str, plan: Plan) -> Option:
            plan = plan._replace(spared=plan.spared | spared)
            overrides = plan.overrides(scenario) | self.limit
            return Option(kind, _LABELS[kind], plan.rule.name, overrides, plan)

        held = {kind: option(kind, plan) for kind, plan in found.items()}
        contenders = []
        if "best" in found:
            standbys = dict.fromkeys(standby_plans(places, self.bounds))
            others = (own for own in standbys if own != found["best"])
            contenders = [held["best"], *(option("standby", own) for own in others)]
        options = _all_options(scenario, held, _worst_stop(scenario, self.today))
        left_out = LeftOut(search=selection.was_cut_short and bool(places))
        return Outcome(
            scenario, question, self.seed, options, contenders, selection.plans_tried, left_out
        )


def _with_simple_plan(
    selection: Selection, places: Sequence[int], question: Question, deadline: Deadline
) -> dict[str, Plan]:
    """What the search finds, and the best simple plan. That is the best if it does as well."""
    found = search(selection, places, question)
    if (best := found.pop("best", None)) is None:
        return found
    simple: Plan | None = best
    if not best.rule.is_simple:
        further = selection.of_simple_plans(deadline)
        simple = search(further, places, question).get("best")
        if simple is not None and not further.beats(best, simple, _SOFTWARE_PRICE_S):
            # Doing without software must not turn a plan that pays into one that does not.
            is_enough = further.beats(simple, best) or further.pays(simple, question, clearly=True)
            best = simple if is_enough else best
        selection.was_cut_short |= further.was_cut_short
    return found | ({} if simple is None else {SIMPLE: simple}) | {"best": best}


def candidate_places(scenario: Scenario, names: Iterable[str] | None = None) -> list[int]:
    """The places that a line that may be held passes. After the last stop no hold can help."""
    known = ["entry", *service.stop_names(scenario)]
    passed = [
        place
        for place in range(service.ENTRY, len(scenario.stops))
        if known.count(known[place + 1]) == 1  # a stop called "entry" makes that name useless
        and any(service.is_held_at(scenario, line, place) for line in scenario.lines)
    ]
    if names is None:
        return [place for place in passed if place < len(scenario.stops) - 1]
    chosen = set()
    for name in names:
        check_choice("place", name, known)
        if known.index(name) - 1 not in passed:
            raise InputError(f"no line that may be held passes {name!r}")
        chosen.add(known.index(name) - 1)
    return sorted(chosen)


def _effort_s(plan: Plan) -> float:
    """What a plan must save a patron to be worth the agency's trouble.

    Patrons gain a little by almost any further control point, and each has to be staffed. Rules
    differ little once tuned, and only a plain one can be explained to a driver.
    """
    is_plain = plan.rule.is_simple or isinstance(plan.rule, EvenHeadway)
    return _POINT_PRICE_S * len(plan.places) + (0 if is_plain else _FORMULA_PRICE_S)


def _sparing(scenario: Scenario, lines: frozenset[int]) -> Scenario:
    keys = {f"lines.{scenario.lines[line].name}.held": False for line in lines}
    return changed_scenario(scenario, keys | {"control_points": None}) if keys else scenario


def _all_options(scenario: Scenario, held: Mapping[str, Option], worst: int | None) -> list[Option]:
    """Today's practice, each plan, and each change to the stops alone and with the best plan."""
    has_timepoints = any(stop.timepoint for stop in scenario.stops)
    today = TODAY._replace(
        label="timepoints alone" if has_timepoints else "no holding", overrides={}
    )
    changes, combined = [], []
    if worst is not None:
        stop = scenario.stops[worst]
        berth = {f"stops.{stop.name}.berths": str(stop.berths + 1)}
        changes.append(Option("extra_berth", f"extra berth at {stop.name}", "none", berth))
    for discipline in ("limited", "free"):
        if keys := allow_overtaking(scenario, discipline):
            kind = f"{discipline}_overtaking"
            changes.append(Option(kind, kind.replace("_", " "), "none", keys))
    if best := held.get("best"):
        combined = [
            best._replace(
                kind=change.kind + WITH_BEST,
                label=f"{change.label} + best plan",
                overrides=change.overrides | best.overrides,
            )
            for change in changes
        ]
    if "headway_control" in held:
        changes.append(Option("no_timepoints", "dropping the timepoints", "none", NO_TIMEPOINTS))
    return [today, *held.values(), *changes, *combined]


def _worst_stop(scenario: Scenario, days: Measures) -> int | None:
    """Of the stops that can take another berth, the one at which buses lose most time in all."""
    visits = np.zeros(len(scenario.stops))
    for line, buses in zip(scenario.lines, service.rush_buses(scenario), strict=True):
        visits[service.served_stops(scenario, line)] += buses
    lost_s = np.nan_to_num(estimate(days["stop_delay_s"]).mean) * visits
    lost_s *= [stop.berths < MAX_BERTHS for stop in scenario.stops]
    return int(lost_s.argmax()) if lost_s.any() else None


def allow_overtaking(scenario: Scenario, discipline: Overtaking) -> dict[str, str]:
    """Overrides that make every stop at least this free; none if no bus could gain by it."""
    stricter = _FREEDOM[: _FREEDOM.index(discipline)]
    bound = [
        stop
        for stop in scenario.stops
        if stop.berths > 1 and (stop.overtaking or scenario.overtaking) in stricter
    ]
    keys = (f"stops.{stop.name}.overtaking" if stop.overtaking else "overtaking" for stop in bound)
    return dict.fromkeys(keys, discipline)
