"""The search for the best plan of each kind, and of all."""

from collections.abc import Callable, Iterable, Sequence

from baselines.planning import moves
from baselines.planning.plans import Plan, lanes_of
from baselines.planning.trials import Trials
from baselines.rules import Blend, EvenHeadway, Headway, Xuan
from busgym.errors import InputError, check_choice
from busgym.evaluation.briefing.question import FOR_PATRONS, Question
from busgym.scenario import Scenario, service

Neighbours = Callable[[Plan], Iterable[Plan]]
# Firm and gentle rules of both families, which find the places at which all rules are then tuned.
_SCOUTS = (EvenHeadway(alpha=1.4), Blend(), EvenHeadway(alpha=0.8), Xuan(alpha=0.15))
PAPER = Plan(Headway(), (service.ENTRY,))
_SPREADS = (4, 8)
_GROUP_ETAS = (0.6, 0.75, 0.9)
_MOST_STEPS = 3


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


def search(trials: Trials, places: Sequence[int], question: Question) -> dict[str, Plan]:
    """The best plan of each kind that the corridor allows, and under `"best"` the best of all.

    A plan gives way to a more involved one only for a clear gain.
    """
    trials.announce("one point")
    single = _one_point(trials, places)
    if single is None:
        return {}
    found, best = {"one_point": single}, single
    stages: dict[str, Callable[[Plan], Plan | None]] = {
        "several_points": lambda plan: _several_points(trials, plan, places),
        "at_timepoints": lambda plan: _at_timepoints(trials, plan, places),
        "some_lines": lambda plan: _some_lines(trials, plan),
        "by_group": lambda _: _by_group(trials, single, places),
    }
    # Only the patrons' delay counts the waits at timepoints, so only it can weigh dropping them.
    if question.measure == FOR_PATRONS and any(stop.timepoint for stop in trials.scenario.stops):
        stages["headway_control"] = lambda plan: _headway_control(trials, plan, places)
    for kind, stage in stages.items():
        trials.announce(kind.replace("_", " "))
        if trials.has_time() and (plan := stage(best)) is not None:
            found[kind] = plan
            # Dropping slack shortens rides by itself, which is no reason to hold.
            is_fair = not plan.drops_timepoints or trials.pays(plan, question.min_gain_s)
            best = plan if is_fair and trials.beats(plan, best) else best
    trials.announce("last changes")
    best = _last_changes(trials, best, places)
    if best == Plan(best.rule, best.places):  # it is also the best of its own plain kind
        found["one_point" if len(best.places) == 1 else "several_points"] = best
    return found | {"best": best}


def standby_plans(places: Sequence[int]) -> list[Plan]:
    """Plain plans, of which one is likely to pay wherever holding does."""
    first, spread = tuple(places[:1]), _spread(places, _SPREADS[0])
    return [Plan(rule, own) for own in (first, spread) for rule in _SCOUTS[:2]] + [
        Plan(_SCOUTS[-1], spread)
    ]


def _spread(places: Sequence[int], count: int) -> tuple[int, ...]:
    """Evenly from the first place on. One at the very end would have nobody left to help."""
    return tuple(moves.thinned(places, count + 1)[:count])


def _climb(trials: Trials, plan: Plan, neighbours: Neighbours) -> Plan:
    """Move to the best neighbour for as long as that is a clear gain."""
    for _ in range(_MOST_STEPS):
        if not trials.has_time():
            break
        rival = trials.race(other for other in neighbours(plan) if other != plan)
        if rival is None or not trials.beats(rival, plan):
            break
        plan = rival
    return plan


def _with_tuned_rule(trials: Trials, plan: Plan) -> list[Plan]:
    """The plan under each of the rules that lead at its points."""
    tuned = moves.other_rules(plan, trials.tuned_rules(plan)) if trials.has_time() else []
    return [moves.with_gain(each, 0) for each in tuned]


def _one_point(trials: Trials, places: Sequence[int]) -> Plan | None:
    spread = moves.thinned(places, moves.MOST_PLACES)
    scout = trials.race(Plan(rule, (place,)) for rule in _SCOUTS for place in spread)
    if scout is None or not (tuned := _with_tuned_rule(trials, scout)) or not trials.has_time():
        return scout
    field = [scout, *tuned, *(Plan(plan.rule, (place,)) for plan in tuned for place in spread)]
    start = trials.race(field) or scout
    # A race's first heat is short, and must not lose the plan that all others are set against.
    if service.ENTRY in places and not trials.beats(start, PAPER):
        start = PAPER
    return _climb(
        trials, start, lambda plan: [*moves.other_gains(plan), *moves.shifted_points(plan, places)]
    )


def _scouts_at(plan: Plan, layouts: Iterable[Iterable[int]]) -> list[Plan]:
    """The plan's own rule and each scout, at each of these sets of places."""
    rivals = [plan, *moves.other_rules(plan, _SCOUTS)]
    return [moves.at(rival, layout) for layout in map(tuple, layouts) for rival in rivals]


def _several_points(trials: Trials, single: Plan, places: Sequence[int]) -> Plan | None:
    own = set(service.control_places(trials.scenario)) & set(places)
    layouts = [own, *(_spread(places, count) for count in _SPREADS)]
    field = [*moves.more_points(single, places), *_scouts_at(single, layouts)]
    start = trials.race(plan for plan in field if len(plan.places) > 1)
    return start and _climb(
        trials, start, lambda plan: [*moves.more_points(plan, places), *moves.other_gains(plan)]
    )


def _timepoint_layouts(scenario: Scenario, places: Sequence[int]) -> list[list[int]]:
    """The timepoints that may be control points, without and with the first place."""
    own = [place for place in places if place != service.ENTRY and scenario.stops[place].timepoint]
    return [own, [places[0], *own]] if own else []


def _at_timepoints(trials: Trials, plan: Plan, places: Sequence[int]) -> Plan | None:
    start = trials.race(_scouts_at(plan, _timepoint_layouts(trials.scenario, places)))
    return start and _climb(trials, start, moves.other_gains)


def _headway_control(trials: Trials, plan: Plan, places: Sequence[int]) -> Plan | None:
    layouts = [plan.places, *_timepoint_layouts(trials.scenario, places)]
    layouts += [_spread(places, count) for count in _SPREADS]
    start = trials.race(_scouts_at(plan._replace(drops_timepoints=True), layouts))
    return start and _climb(
        trials, start, lambda plan: [*moves.more_points(plan, places), *moves.other_gains(plan)]
    )


def _last_changes(trials: Trials, best: Plan, places: Sequence[int]) -> Plan:
    rules = [plan.rule for plan in _with_tuned_rule(trials, best)] if len(best.places) > 1 else []
    rules.append(_SCOUTS[0])  # it is plain, which counts in a race and not in tuning

    def neighbours(plan: Plan) -> list[Plan]:
        points = [*moves.fewer_points(plan), *moves.shifted_points(plan, places)]
        return [*moves.other_gains(plan), *moves.other_rules(plan, rules), *points]

    return _climb(trials, best, neighbours)


def _some_lines(trials: Trials, plan: Plan) -> Plan | None:
    def neighbours(plan: Plan) -> list[Plan]:
        return [other for other in moves.other_lines(plan, trials.scenario) if other.spared]

    start = trials.race(neighbours(plan))
    return start and _climb(trials, start, neighbours)


def _by_group(trials: Trials, single: Plan, places: Sequence[int]) -> Plan | None:
    """Start from the scenario's groups, and from one lane for all lines."""
    field = []
    for place in sorted({places[0], *single.places}):
        lines = single.lines_at(trials.scenario, place)
        for lanes in (lanes_of(trials.scenario, lines), frozenset([frozenset(lines)])):
            rules = (Headway(eta=eta, by="group") for eta in _GROUP_ETAS)
            field += [Plan(rule, (place,), shared_lanes=lanes) for rule in rules]
    start = trials.race(field)
    return start and _climb(
        trials,
        start,
        lambda plan: [*moves.other_lanes(plan, trials.scenario), *moves.other_gains(plan)],
    )
