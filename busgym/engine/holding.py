"""Control points: buses reach them, get their orders, are held and are released."""

import math

from busgym.engine import accounts, ledger, lineups, streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.links import drive_on, head_for
from busgym.engine.state import AT_POINT, HAS_WAITED, Day, Phase, Record, as_index, cell, lane_of
from busgym.engine.stops import keep_in_berth


@compiled
def point_event_s(day: Day, point: Record) -> float:
    return min(
        lineups.first_due_s(day.buses, point.held), lineups.first_due_s(day.buses, point.reaching)
    )


@compiled
def handle_point_event(day: Day, index: int, now_s: float) -> None:
    """Release a bus, let one through, or call for a decision on a rush bus of a held line."""
    corridor, point = day.corridor, day.points[index]
    if lineups.first_due_s(day.buses, point.held) == now_s:
        bus = lineups.take_first(day.buses, point.held)
        day.buses[bus].is_held = False
        point.holding -= 1
        ledger.end_delay(corridor, corridor.holding_weight, now_s)
    else:
        bus = lineups.take_first(day.buses, point.reaching)
        lane = lane_of(day, index, day.buses[bus].line)
        if lane.is_held and day.buses[bus].is_rush:
            corridor.is_deciding, corridor.deciding_bus, corridor.deciding_point = True, bus, index
            day.buses[bus].phase = Phase.AT_CONTROL_POINT
            if rarely(corridor.forecast_error.scale > 0):
                _draw_forecast_error(day)
            return
        if lane.is_held:
            _note_passage(day, lane, now_s, now_s)
        if rarely(day.buses[bus].stage == AT_POINT):
            keep_in_berth(day, day.stops[point.place], bus, now_s)
    if rarely(day.buses[bus].stage == AT_POINT):
        day.buses[bus].phase, day.buses[bus].stage = Phase.IN_BERTH, HAS_WAITED
    elif point.place < 0:
        head_for(day, bus, as_index(0), now_s, now_s, False)
    else:
        drive_on(day, bus, as_index(point.place), now_s)


@compiled_apart
def _draw_forecast_error(day: Day) -> None:
    corridor = day.corridor
    stream = streams.new_stream(
        corridor.trip_key, streams.FORECASTS, corridor.deciding_point, corridor.deciding_bus
    )
    corridor.forecast_factor = streams.draw(corridor.forecast_error, day.numbers, stream)[0]


@compiled
def deciding_bus(day: Day) -> Record:
    return day.buses[day.corridor.deciding_bus]


@compiled
def deciding_lane(day: Day) -> Record:
    return lane_of(day, day.corridor.deciding_point, deciding_bus(day).line)


@compiled
def previous_release_s(day: Day, lane: Record) -> float:
    """When the bus ahead in the lane leaves; minus infinity before the first."""
    return lane.group_release_s if day.corridor.has_group_lanes else lane.last_release_s


@compiled
def slot_s(day: Day, lane: Record) -> float:
    """The timetable time at the control point of the lane's next bus."""
    return day.slots_s[lane.next_slot] + lane.offset_s


@compiled
def takes_orders(day: Day) -> bool:
    """Whether the bus being decided on gets orders beside its hold. A lane's first does not."""
    return previous_release_s(day, deciding_lane(day)) > -math.inf


@compiled
def may_drop_off(day: Day) -> bool:
    """Whether that bus can be told to take nobody on. A line's last trip cannot: none follows."""
    bus = deciding_bus(day)
    line = day.lines[bus.line]
    is_last = line.first_slot + bus.trip + 1 >= line.end_slot
    return day.corridor.allows_drop_off and takes_orders(day) and not is_last


@compiled
def give_orders(day: Day, speed: float, drops_off: bool, has_priority: bool) -> None:
    """Replace the orders of the bus being decided on, as far as they are allowed and obeyed."""
    corridor, bus = day.corridor, deciding_bus(day)
    if len(day.drives) == 0:  # no order is allowed
        return
    drive, is_told = day.drives[corridor.deciding_bus], takes_orders(day)
    drive.told_speed = min(max(speed, corridor.min_speed), corridor.max_speed) if is_told else 1.0
    drive.told_drop_off = drops_off and may_drop_off(day)
    drive.told_priority = is_told and has_priority and corridor.priority_s > 0
    if bus.obeys:
        drive.speed, drive.has_priority = drive.told_speed, drive.told_priority
        bus.drops_off = drive.told_drop_off


@compiled
def ordered_release_s(day: Day, hold_s: float) -> float:
    """What the limit and the lane make of this hold, if the driver being decided on obeys."""
    corridor, point = day.corridor, day.points[day.corridor.deciding_point]
    hold_s = min(max(hold_s, 0.0), corridor.hold_limit_s)
    release_s = max(corridor.now_s + hold_s, previous_release_s(day, deciding_lane(day)))
    if corridor.has_shared_lane and (point.place < 0 or not day.stops[point.place].has_berth_waits):
        release_s = max(release_s, point.last_release_s)
    return corridor.now_s if point.holding >= point.holding_places else release_s


@compiled
def hold(day: Day, hold_s: float) -> float:
    """Hold the bus being decided on. Returns the hold that it really gets."""
    corridor, lane = day.corridor, deciding_lane(day)
    point, now_s = day.points[corridor.deciding_point], corridor.now_s
    bus = deciding_bus(day)
    release_s = ordered_release_s(day, hold_s) if bus.obeys else now_s
    if rarely(bus.stage == AT_POINT):
        keep_in_berth(day, day.stops[point.place], corridor.deciding_bus, release_s)
    bus.is_held = True
    _note_passage(day, lane, now_s, release_s)
    point.last_release_s = max(point.last_release_s, release_s)
    point.holding += 1
    lineups.join(day.buses, point.held, corridor.deciding_bus, release_s)
    ledger.start_delay(corridor, corridor.holding_weight, now_s)
    day.lines[bus.line].holding_s += release_s - now_s
    accounts.book(day, bus, accounts.DELAY, corridor.holding_weight * (release_s - now_s))
    corridor.holds += release_s - now_s > corridor.slot_tolerance_s  # less is only rounding
    corridor.longest_hold_s = max(corridor.longest_hold_s, release_s - now_s)
    if len(day.visits):
        visit = day.visits[cell(corridor.deciding_bus, len(day.stops), max(point.place, 0))]
        if point.place < 0:
            visit.hold_before_s = release_s - now_s
        else:
            visit.hold_after_s = release_s - now_s
    corridor.is_deciding = False
    corridor.decisions_left -= 1
    return release_s - now_s


@compiled
def _note_passage(day: Day, lane: Record, arrival_s: float, release_s: float) -> None:
    lane.next_slot += 1
    lane.last_arrival_s = arrival_s
    lane.earlier_gap_s = lane.last_gap_s
    lane.last_gap_s = max(release_s - lane.last_release_s, 0.0)
    lane.last_release_s = max(lane.last_release_s, release_s)
    index = lane.partner
    while True:
        partner = day.lanes[index]
        partner.group_release_s = max(partner.group_release_s, release_s)
        index = partner.partner
        if index == lane.partner:
            return
