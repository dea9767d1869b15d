"""Control points: buses reach them, are held in their lanes, and are released."""

from busgym.engine import ledger, lineups
from busgym.engine.compiler.decorators import compiled
from busgym.engine.links import drive_on, head_for
from busgym.engine.state import Day, Record, as_index, cell, lane_of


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
            return
        if lane.is_held:
            _note_passage(day, lane, now_s, now_s)
    if point.place < 0:
        head_for(day, bus, as_index(0), now_s, now_s, False)
    else:
        drive_on(day, bus, as_index(point.place), now_s)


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
def hold(day: Day, hold_s: float) -> float:
    """Hold the bus being decided on. Returns the hold that its lane makes of that."""
    corridor, lane = day.corridor, deciding_lane(day)
    point, now_s = day.points[corridor.deciding_point], corridor.now_s
    bus = deciding_bus(day)
    release_s = max(now_s + max(hold_s, 0.0), previous_release_s(day, lane))
    if corridor.has_shared_lane:
        release_s = max(release_s, point.last_release_s)
    if point.holding >= corridor.holding_places or not bus.obeys:
        release_s = now_s
    bus.is_held = True
    _note_passage(day, lane, now_s, release_s)
    point.last_release_s = max(point.last_release_s, release_s)
    point.holding += 1
    lineups.join(day.buses, point.held, corridor.deciding_bus, release_s)
    ledger.start_delay(corridor, corridor.holding_weight, now_s)
    day.lines[bus.line].holding_s += release_s - now_s
    if len(day.visits):
        visit = day.visits[cell(corridor.deciding_bus, len(day.stops), max(point.place, 0))]
        if point.place < 0:
            visit.hold_before_s = release_s - now_s
        else:
            visit.hold_after_s = release_s - now_s
    corridor.is_deciding = False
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
