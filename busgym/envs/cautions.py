"""Notes on an environment's options that are valid, but have no effect or would mislead.

`example` is a batch on the environment's scenario or, given `ranges`, on one drawn from them.
"""

from busgym import ids
from busgym.control.batch import Batch
from busgym.control.levers import COLUMNS, allowed_levers, note_idle_levers
from busgym.control.options import ACTIONS_OF_OPTION, assumed_options, spelt, true_reward
from busgym.policies.protocol import kind_and_id
from busgym.scenario import notes
from busgym.scenario.generators import Ranges, RouteRanges
from busgym.scenario.streets import StreetRanges


def note_options(example: Batch, ranges: Ranges | None) -> None:
    """For an environment that has just been made."""
    if not _note_reward(example, ranges):
        _note_half_stated(example)
    _note_idle_levers(example, ranges)
    if "hold" not in example.options.levers:
        for option in ACTIONS_OF_OPTION.keys() & example.options.model_dump(exclude_defaults=True):
            notes.log_once(f'Note: {option} has no effect, since levers does not name "hold"')


def note_change(example: Batch, ranges: Ranges | None) -> None:
    """For a reset to another scenario."""
    _note_reward(example, ranges)
    if example.options.levers != COLUMNS:  # all four serve for every street of a curriculum
        _note_idle_levers(example, ranges)


def _note_reward(example: Batch, ranges: Ranges | None) -> bool:
    """Warn of a reward that would teach the wrong thing here. Tells whether there was cause."""
    scenario, options = example.scenario, example.options
    reward = true_reward(options, scenario)
    if ranges is None:
        is_route, is_ring = notes.is_ordinary_route(scenario), notes.is_ring(scenario)
    else:
        is_route = isinstance(ranges, RouteRanges)
        is_ring = isinstance(ranges, RouteRanges) and "when_ready" in ranges.fleet
    if is_ring and options.reward == "patron_time":
        notes.log_patron_time_on_a_ring(scenario.name)
    elif is_route and "reward" not in options.model_fields_set:
        _note_corridor_defaults(example)
    elif is_route and options.reward == "dense_delay":
        notes.log_once(
            f'Note: {scenario.name} is a route, but reward="dense_delay" is the buses\' delay, '
            f'under which never holding wins. Make it from the id "{ids.ROUTE_ID}"'
        )
    elif is_route and options.reward == "local" and options.observation not in ("route", "street"):
        notes.log_once(
            f'Note: {scenario.name} is a route, so reward="local" takes the formula for patrons, '
            'and not that for buses. To say so yourself, give observation="route"'
        )
    elif reward != "person_delay" and _can_delay_cross_streets(example, ranges):
        notes.log_once(
            f'Note: {scenario.name}: reward="{options.reward}" leaves out what priority costs the '
            'cross streets, so an agent learns that it is free. Use reward="person_delay"'
        )
    elif reward == "delay" and _can_pass_patrons(example, ranges):
        notes.log_once(
            f'Note: {scenario.name}: reward="{options.reward}" leaves out the patrons whom a bus '
            'passes, so an agent learns to take nobody on. Use reward="person_delay"'
        )
    else:
        return False
    return True


def _note_corridor_defaults(example: Batch) -> None:
    name, options = example.scenario.name, example.options
    (kind, env_id), own_id = kind_and_id(example.scenario, options), ids.route_id_of(name)
    assumed = spelt(options, [*assumed_options(options), "reward"])
    is_own_enough = own_id and (kind == "route" or "levers" in ids.options_of(own_id))
    way = f'Make it from the id "{own_id}"' if is_own_enough else f'Add env_id="{env_id}"'
    notes.log_once(
        f"Note: {name} is a {kind}, but this environment has a corridor's defaults: {assumed}. "
        f"That reward is the buses' delay, under which never holding wins. {way}, or state "
        'reward="delay" if you mean it'
    )


def _note_half_stated(example: Batch) -> None:
    options, kind = example.options, example.options.observation
    if kind in ("route", "street") and (assumed := assumed_options(options)):
        env_id = ids.ROUTE_ID if kind == "route" else ids.STREET_ID
        notes.log_once(
            f'Note: this environment has observation="{kind}", but a corridor\'s '
            f'{spelt(options, assumed)}. Add env_id="{env_id}" for all the options of a '
            f"{kind}, or state these too"
        )


def _can_delay_cross_streets(example: Batch, ranges: Ranges | None) -> bool:
    if "priority" not in example.options.levers:
        return False
    signals = (signal for stop in example.scenario.stops for signal in stop.signals)
    is_crossed = any(signal.cross_per_h for signal in signals)
    return _draws_levers(ranges) or (is_crossed and "priority" in allowed_levers(example.scenario))


def _can_pass_patrons(example: Batch, ranges: Ranges | None) -> bool:
    is_allowed = _draws_levers(ranges) or example.scenario.drop_off_only
    return is_allowed and "drop_off" in example.options.levers


def _note_idle_levers(example: Batch, ranges: Ranges | None) -> None:
    if not _draws_levers(ranges):
        note_idle_levers(example.scenario, example.options.levers, "the action")


def _draws_levers(ranges: Ranges | None) -> bool:
    return isinstance(ranges, StreetRanges) and ranges.lever_chance[1] > 0
