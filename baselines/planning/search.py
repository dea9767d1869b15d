"""The search on the selection days for the best plan of each kind, and of all."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from tqdm import tqdm

from baselines.families import Cost, day_costs, families, mean_cost
from baselines.planning import plans
from baselines.planning.plans import Bounds, Plan
from baselines.rules import Blend, EvenHeadway, Headway, NoHolding, Rule, Schedule, Xuan
from baselines.tuning import leading_rules
from busgym.advice.candidates import Deadline, OutOfTimeError, Question, neighbours_in
from busgym.engine.measures import Measures
from busgym.evaluation.estimates import estimate
from busgym.evaluation.workers import Workers
from busgym.scenario import Scenario, service

Neighbours = Callable[[Plan], Iterable[Plan]]
# Firm and gentle rules of both families, which find the places at which all rules are then tuned.
_SCOUTS = (EvenHeadway(alpha=1.4), Blend(), EvenHeadway(alpha=0.8), Xuan(alpha=0.15))
_SIMPLE_SCOUTS = (Headway(), Schedule(), Headway(eta=0.6))
PAPER = Plan(Headway(), (service.ENTRY,))
_SPREADS = (4, 8)
_GROUP_ETAS = (0.6, 0.75, 0.9)
_MOST_STEPS = 3
# A race's heats: the share of the days that each plays, and the most plans that go on from it.
_HEATS = ((1 / 16, 12), (1 / 4, 3), (1, 1))
_TUNING_SHARE = 1 / 4
_LEAST_DAYS = 2
_LEAST_PLANS = 3
_CLEAR_GAIN_SE = 1.5


class Selection:
    """Plans' costs on the selection days, with few days spent on those that are plainly worse.

    No plan plays a day twice. Its `price_s` is added to its cost, so that an involved one has to
    earn its keep.

    Attributes:
        scenario: The corridor.
        bounds: Which plans may enter.
        was_cut_short: Whether the time limit has ended a search.
    """

    def __init__(
        self,
        scenario: Scenario,
        keys: np.ndarray,
        cost: Cost,
        workers: Workers,
        bar: tqdm,
        deadline: Deadline,
        price_s: Callable[[Plan], float],
        bounds: Bounds,
    ) -> None:
        self.scenario, self.bounds, self.was_cut_short = scenario, bounds, False
        self._keys, self._cost, self._workers, self._bar = keys, cost, workers, bar
        self._price_s = price_s
        self._deadline = deadline
        self._costs: dict[Plan, np.ndarray] = {}

    @property
    def plans_tried(self) -> int:
        return len(self._costs)

    def of_simple_plans(self, deadline: Deadline) -> "Selection":
        """For a further search, which shares the days that have been played."""
        other = copy.copy(self)
        other.bounds, other.was_cut_short = self.bounds._replace(simple=True), False
        other._deadline = deadline
        return other

    def has_time(self) -> bool:
        self.was_cut_short |= self._deadline.has_passed
        return not self.was_cut_short

    def announce(self, stage: str) -> None:
        self._bar.set_description_str(stage, refresh=False)

    def race(self, entrants: Iterable[Plan]) -> Plan | None:
        """The best of the sound plans, once within bounds, by successive halving. Of equals, the
        first."""
        allowed = (self.bounds.fitted(plan) for plan in entrants if self.bounds.allows(plan.rule))
        field = [plan for plan in dict.fromkeys(allowed) if plan.is_sound(self.scenario)]
        for share, most in _HEATS:
            days = self._days(share)
            field = self._play(field, days, _LEAST_PLANS if share == _HEATS[0][0] else 1)
            means = {plan: mean_cost(self._costs[plan][:days]) for plan in field}
            stable = [plan for plan in field if means[plan] < math.inf]
            field = sorted(stable, key=means.__getitem__)[: most if self.has_time() else 1]
            if self.was_cut_short:
                break
        return field[0] if field else None

    def beats(self, plan: Plan, other: Plan, by_s: float = 0) -> bool:
        """Whether the gain over the other plan, less `by_s`, is more than noise would give."""
        self._play([plan, other], len(self._keys) if self.has_time() else _LEAST_DAYS, 2)
        days = min(len(self._costs[plan]), len(self._costs[other]))
        own, others = self._costs[plan][:days], self._costs[other][:days]
        if np.isinf(own).any() or np.isinf(others).any():
            return not np.isinf(own).any()
        change = estimate(own - others)
        return bool(change.mean + by_s < -_CLEAR_GAIN_SE * change.se)

    def pays(self, plan: Plan, question: Question, clearly: bool = False) -> bool:
        """Whether its holds pay by themselves, with all else as the plan has it.

        They do so `clearly` if other days would agree.
        """
        if not self.has_time():
            return False
        corridor = plan.applied_to(self.scenario)
        unheld, held = (
            day_costs(corridor, rule, self._keys, self._cost) for rule in (NoHolding(), plan.rule)
        )
        if not np.isfinite(mean_cost(held)):
            return False
        saving_s = estimate(unheld - held)
        return question.pays(saving_s) and (question.is_settled(saving_s) or not clearly)

    def tuned_rules(self, plan: Plan) -> list[Rule]:
        """The leading causal rules by line, tuned for the plan's points and lines; best first."""
        corridor, keys = plan.applied_to(self.scenario), self._keys[: self._days(_TUNING_SHARE)]
        by_line = (rule for rule in families(corridor) if getattr(rule, "lanes", None) != "group")
        starts = (rule for rule in by_line if self.bounds.allows(rule) and self.has_time())
        cost = self._cost
        if self._workers.is_serial:  # another machine's clock would not be this one
            cost = functools.partial(_cost_in_time, self._deadline, self._cost)
        try:
            return [one.rule for one in leading_rules(corridor, starts, keys, cost, self._workers)]
        except OutOfTimeError:
            self.was_cut_short = True
            return []

    def _days(self, share: float) -> int:
        return min(max(round(share * len(self._keys)), _LEAST_DAYS), len(self._keys))

    def _play(self, entrants: Sequence[Plan], days: int, least: int) -> list[Plan]:
        """Those that have now played these days: the first `least`, and more while time lasts."""
        done = {plan: self._costs.get(plan, np.zeros(0)) for plan in entrants}
        due = [plan for plan in done if len(done[plan]) < days]
        in_time = (plan for plan in due if plan in entrants[:least] or self.has_time())
        tasks = (
            (self.scenario, plan, self._keys[len(done[plan]) : days], self._cost)
            for plan in in_time
        )
        for costs, plan in zip(self._workers.map(_plan_costs, tasks), due, strict=False):
            self._costs[plan] = np.append(done[plan], costs + self._price_s(plan))
            self._bar.update()
        return [plan for plan in done if len(self._costs.get(plan, ())) >= days]


def _cost_in_time(deadline: Deadline, cost: Cost, days: Measures) -> np.ndarray:
    deadline.check()
    return cost(days)


def _plan_costs(scenario: Scenario, plan: Plan, keys: np.ndarray, cost: Cost) -> np.ndarray:
    return day_costs(plan.applied_to(scenario), plan.rule, keys, cost)


def search(selection: Selection, places: Sequence[int], question: Question) -> dict[str, Plan]:
    """The best plan of each kind that the corridor allows, and under `"best"` the best of all.

    A plan gives way to a more involved one only for a clear gain.
    """
    selection.announce("one point")
    single = _one_point(selection, places)
    if single is None:
        return {}
    found, best = {"one_point": single}, single
    stages: dict[str, Callable[[Plan], Plan | None]] = {
        "several_points": lambda plan: _several_points(selection, plan, places),
        "at_timepoints": lambda plan: _at_timepoints(selection, plan, places),
        "some_lines": lambda plan: _some_lines(selection, plan),
        "by_group": lambda _: _by_group(selection, single, places),
    }
    # Only the patrons' delay counts the waits at timepoints, so only it can weigh dropping them.
    if question.is_on_patrons_delay and any(stop.timepoint for stop in selection.scenario.stops):
        stages["headway_control"] = lambda plan: _headway_control(selection, plan, places)
    for kind, stage in stages.items():
        selection.announce(kind.replace("_", " "))
        if selection.has_time() and (plan := stage(best)) is not None:
            found[kind] = plan
            # Dropping slack shortens rides by itself, which is no reason to hold.
            is_fair = not plan.drops_timepoints or selection.pays(plan, question)
            best = plan if is_fair and selection.beats(plan, best) else best
    selection.announce("last changes")
    best = _without_idle_neighbours(selection, _last_changes(selection, best, places))
    if best == Plan(best.rule, best.places):  # it is also the best of its own plain kind
        found["one_point" if len(best.places) == 1 else "several_points"] = best
    return found | {"best": best}


def _without_idle_neighbours(selection: Selection, plan: Plan) -> Plan:
    """Neighbouring control points both stay only if the plan is clearly worse without either."""
    for pair in neighbours_in(plan.places):
        if set(pair) <= set(plan.places):
            fewer = selection.race(plans.at_places(plan, set(plan.places) - {one}) for one in pair)
            plan = plan if fewer is None or selection.beats(plan, fewer) else fewer
    return plan


def _scouts(bounds: Bounds) -> Sequence[Rule]:
    return _SIMPLE_SCOUTS if bounds.simple else _SCOUTS


def standby_plans(places: Sequence[int], bounds: Bounds) -> list[Plan]:
    """Plain plans, of which one is likely to pay wherever holding does."""
    first, spread, scouts = tuple(places[:1]), _spread(places, _SPREADS[0]), _scouts(bounds)
    found = [Plan(rule, own) for own in (first, spread) for rule in scouts[:2]]
    apart = bounds._replace(may_adjoin=False)
    return [apart.fitted(plan) for plan in (*found, Plan(scouts[-1], spread))]


def _spread(places: Sequence[int], count: int) -> tuple[int, ...]:
    """Evenly from the first place on. One at the very end would have nobody left to help."""
    return tuple(plans.thinned(places, count + 1)[:count])


def _climb(selection: Selection, plan: Plan, neighbours: Neighbours) -> Plan:
    """Move to the best neighbour for as long as that is a clear gain."""
    for _ in range(_MOST_STEPS):
        if not selection.has_time():
            break
        rival = selection.race(other for other in neighbours(plan) if other != plan)
        if rival is None or not selection.beats(rival, plan):
            break
        plan = rival
    return plan


def _with_tuned_rule(selection: Selection, plan: Plan) -> list[Plan]:
    """The plan under each of the rules that lead at its points."""
    tuned = plans.other_rules(plan, selection.tuned_rules(plan)) if selection.has_time() else []
    return [plans.firmer(each, 0) for each in tuned]


def _one_point(selection: Selection, places: Sequence[int]) -> Plan | None:
    spread = plans.thinned(places, plans.MOST_PLACES)
    scouts = _scouts(selection.bounds)
    scout = selection.race(Plan(rule, (place,)) for rule in scouts for place in spread)
    if (
        scout is None
        or not (tuned := _with_tuned_rule(selection, scout))
        or not selection.has_time()
    ):
        return scout
    field = [scout, *tuned, *(Plan(plan.rule, (place,)) for plan in tuned for place in spread)]
    start = selection.race(field) or scout
    # A race's first heat is short, and must not lose the plan that all others are set against.
    if service.ENTRY in places and not selection.beats(start, PAPER):
        start = PAPER
    return _climb(
        selection,
        start,
        lambda plan: [*plans.other_firmness(plan), *plans.shifted_points(plan, places)],
    )


def _scouts_at(selection: Selection, plan: Plan, layouts: Iterable[Iterable[int]]) -> list[Plan]:
    """The plan's own rule and each scout, at each of these sets of places."""
    rivals = [plan, *plans.other_rules(plan, _scouts(selection.bounds))]
    return [plans.at_places(rival, layout) for layout in map(tuple, layouts) for rival in rivals]


def _several_points(selection: Selection, single: Plan, places: Sequence[int]) -> Plan | None:
    own = set(service.control_places(selection.scenario)) & set(places)
    layouts = [own, *(_spread(places, count) for count in _SPREADS)]
    field = [*plans.more_points(single, places), *_scouts_at(selection, single, layouts)]
    start = selection.race(x for x in map(selection.bounds.fitted, field) if len(x.places) > 1)
    return start and _climb(
        selection,
        start,
        lambda plan: [*plans.more_points(plan, places), *plans.other_firmness(plan)],
    )


def _timepoint_layouts(scenario: Scenario, places: Sequence[int]) -> list[list[int]]:
    """The timepoints that may be control points, without and with the first place."""
    own = [place for place in places if place != service.ENTRY and scenario.stops[place].timepoint]
    return [own, [places[0], *own]] if own else []


def _at_timepoints(selection: Selection, plan: Plan, places: Sequence[int]) -> Plan | None:
    layouts = _timepoint_layouts(selection.scenario, places)
    start = selection.race(_scouts_at(selection, plan, layouts))
    return start and _climb(selection, start, plans.other_firmness)


def _headway_control(selection: Selection, plan: Plan, places: Sequence[int]) -> Plan | None:
    layouts = [plan.places, *_timepoint_layouts(selection.scenario, places)]
    layouts += [_spread(places, count) for count in _SPREADS]
    start = selection.race(_scouts_at(selection, plan._replace(drops_timepoints=True), layouts))
    return start and _climb(
        selection,
        start,
        lambda plan: [*plans.more_points(plan, places), *plans.other_firmness(plan)],
    )


def _last_changes(selection: Selection, best: Plan, places: Sequence[int]) -> Plan:
    rules = (
        [plan.rule for plan in _with_tuned_rule(selection, best)] if len(best.places) > 1 else []
    )
    rules.append(
        _scouts(selection.bounds)[0]
    )  # it is plain, which counts in a race and not in tuning

    def neighbours(plan: Plan) -> list[Plan]:
        points = [*plans.fewer_points(plan), *plans.shifted_points(plan, places)]
        return [*plans.other_firmness(plan), *plans.other_rules(plan, rules), *points]

    return _climb(selection, best, neighbours)


def _some_lines(selection: Selection, plan: Plan) -> Plan | None:
    def neighbours(plan: Plan) -> list[Plan]:
        return [other for other in plans.other_lines(plan, selection.scenario) if other.spared]

    start = selection.race(neighbours(plan))
    return start and _climb(selection, start, neighbours)


def _by_group(selection: Selection, single: Plan, places: Sequence[int]) -> Plan | None:
    """Start from the scenario's groups, and from one lane for all lines."""
    field = []
    for place in sorted({places[0], *single.places}):
        lines = single.lines_at(selection.scenario, place)
        for lanes in (plans.lanes_of(selection.scenario, lines), frozenset([frozenset(lines)])):
            rules = (Headway(eta=eta, by="group") for eta in _GROUP_ETAS)
            field += [Plan(rule, (place,), shared_lanes=lanes) for rule in rules]
    start = selection.race(field)
    return start and _climb(
        selection,
        start,
        lambda plan: [*plans.other_lanes(plan, selection.scenario), *plans.other_firmness(plan)],
    )
