"""The search for the best plan of each kind, and of all."""

from collections.abc import Callable, Iterable, Sequence

from baselines.planning import moves
from baselines.planning.plans import Plan, lanes_of
from baselines.planning.trials import Trials
from baselines.rules import Headway, Rule, Schedule, Xuan
from busgym.errors import InputError, check_choice
from busgym.scenario import Scenario, service

Neighbours = Callable[[Plan], Iterable[Plan]]
# Firm and gentle rules of both families, which find the place at which all rules are then tuned.
_SCOUTS = (Schedule(), Xuan(alpha=0.5), Xuan(alpha=0.15), Headway(eta=0.8))
_GROUP_ETAS = (0.6, 0.75, 0.9)
_RULES_TRIED_EVERYWHERE = 3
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


def search(trials: Trials, places: Sequence[int]) -> dict[str, Plan]:
    """The best plan of each kind that the corridor allows, and under `"best"` the best of all.

    A plan gives way to a more involved one only for a clear gain.
    """
    trials.announce("one point")
    single, rules = _one_point(trials, places)
    if single is None:
        return {}
    found, best = {"one_point": single}, single
    stages: dict[str, Callable[[Plan], Plan | None]] = {
        "several_points": lambda plan: _several_points(trials, plan, places),
        "some_lines": lambda plan: _some_lines(trials, plan),
        "by_group": lambda _: _by_group(trials, single, places),
    }
    for kind, stage in stages.items():
        trials.announce(kind.replace("_", " "))
        if trials.has_time() and (plan := stage(best)) is not None:
            found[kind] = plan
            best = plan if trials.beats(plan, best) else best

    def neighbours(plan: Plan) -> list[Plan]:
        points = [*moves.fewer_points(plan), *moves.shifted_points(plan, places)]
        return [*moves.other_gains(plan), *moves.other_rules(plan, rules), *points]

    trials.announce("last changes")
    return found | {"best": _climb(trials, best, neighbours)}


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


def _one_point(trials: Trials, places: Sequence[int]) -> tuple[Plan | None, list[Rule]]:
    """The best plan at one point, and each rule as tuned on the way."""
    spread = moves.thinned(places, moves.MOST_PLACES)
    scout = trials.race(Plan(rule, (place,)) for rule in _SCOUTS for place in spread)
    if scout is None or not trials.has_time():
        return scout, []
    tuned = moves.other_rules(scout, trials.tuned_rules(scout))
    rules = [moves.with_gain(plan, 0).rule for plan in tuned]
    if not trials.has_time():
        return scout, rules
    field = [scout, *moves.other_rules(scout, rules)]
    field += [Plan(rule, (place,)) for rule in rules[:_RULES_TRIED_EVERYWHERE] for place in spread]
    return _climb(
        trials,
        trials.race(field) or scout,
        lambda plan: [*moves.other_gains(plan), *moves.shifted_points(plan, places)],
    ), rules


def _several_points(trials: Trials, single: Plan, places: Sequence[int]) -> Plan | None:
    field = list(moves.more_points(single, places))
    if trials.scenario.control_points is not None:
        own = set(service.control_places(trials.scenario)) & set(places)
        field += [single._replace(places=tuple(sorted(own)))] * (len(own) > 1)
    start = trials.race(field)
    return start and _climb(
        trials, start, lambda plan: [*moves.more_points(plan, places), *moves.other_gains(plan)]
    )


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
