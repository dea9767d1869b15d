"""The state of a day: its records, and the tables of them that make up one block of memory.

To add a field, name it in its record. To add a table, name it in `Day`. `template.py` then gives
it its first values, and the layout and `open_day` follow by themselves.

Each record holds its own settings beside its state, so a new day is a copy of a template.
Fields that every visit reads come first, to share cache lines.
"""

import enum
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import CACHE_LINE_BYTES, Table, block_opener, signed

Array = np.ndarray
Record = Any
"""One element of an array of the types below. Its fields are attributes."""

REAL, INDEX, COUNT, CODE, FLAG, BITS, STREAM = "f8", "u4", "i4", "u1", "?", "i8", "u8"


def record_type(fills_cache_lines: Any = False, **fields: Any) -> np.dtype:
    """An aligned record, whose fields are attributes in Python as they are in compiled code."""
    formats = [np.dtype(kind) for kind in fields.values()]
    # NumPy forgets the alignment of a nested np.record, so words stand in for it here.
    stand_ins = [("", (REAL, kind.itemsize // 8) if kind.names else kind) for kind in formats]
    packed: Any = np.dtype(stand_ins, align=True)
    offsets = [packed.fields[name][1] for name in packed.names]
    layout = {"names": list(fields), "formats": formats, "offsets": offsets}
    padding = -packed.itemsize % CACHE_LINE_BYTES if fills_cache_lines else 0
    return np.dtype((np.record, layout | {"itemsize": packed.itemsize + padding}))


NO_OVERTAKING, LIMITED_OVERTAKING, FREE_OVERTAKING = range(3)
LOGNORMAL, NORMAL, GAMMA, OBSERVED, FIXED = range(5)
SLOW_LINK, STALL, CROWD = range(3)
# How far a bus in a berth has come, where buses wait there. One that has waited is past any point.
DWELLING, AT_POINT, HAS_WAITED = range(3)
POINT_EVENTS, STOP_EVENTS = range(2)  # the kinds of the agenda's leaves
as_index: Any = np.uint32
"""Indices are unsigned, which spares compiled code the check for negative ones."""
NOBODY = as_index(2**32 - 1)


class Phase(enum.IntEnum):
    """What a bus is doing."""

    # A bus that reaches a stop's queue causes no event, so only the view marks it as QUEUEING.
    # In the engine it is DRIVING past its due time.
    TO_COME = 0
    DRIVING = 1
    QUEUEING = 2
    """For a berth."""
    IN_BERTH = 3
    RESTING = 4
    """For a layover or a timepoint. Under `hold_at = "stop"` it may be in a berth meanwhile."""
    AT_CONTROL_POINT = 5
    """Being decided on, or held. It too may be in a berth."""
    RETURNING = 6
    """Its trip is over, and its vehicle is not yet ready for another."""
    DONE = 7


DISTRIBUTION = record_type(
    location=REAL,  # normal: mean; lognormal: mean of the log; gamma: shape
    scale=REAL,
    first_sample=INDEX,  # in `numbers`
    samples=INDEX,
    kind=CODE,
)

CORRIDOR = record_type(
    now_s=REAL,
    caught_up_s=REAL,  # how far the stops past the last control point have run
    lag_s=REAL,  # how far they may fall behind; 0 if anyone watches them
    delay_s=REAL,  # weighted delay so far is delay_s + delay_rate * now_s, plus entry queues
    delay_rate=REAL,
    holding_weight=REAL,  # 1 / rush buses of held lines
    squared_gap_errors=REAL,  # of held lines' departures, in headways squared
    gap_weight=REAL,  # 1 / number of those gaps
    lost_time_s=REAL,
    pull_in_s=REAL,
    pull_out_s=REAL,
    give_up_s=REAL,  # a door still open at this time means that the corridor never clears
    work="i8",  # stop visits and boardings so far
    key=STREAM,
    trip_key=STREAM,  # of the trips to come: the key, or the latest fork's
    forks=INDEX,  # how many times the future has been drawn anew
    upcoming=INDEX,  # lineup of each line's next bus, and of vehicles on their way back
    lead_stops=INDEX,  # stops that can affect a decision
    deciding_bus=INDEX,
    deciding_point=INDEX,
    runaway_stop=COUNT,  # -1 while all is well
    is_deciding=FLAG,
    has_riders=FLAG,
    has_denied=FLAG,  # anyone, so far
    has_parallel_doors=FLAG,
    has_link_passing=FLAG,
    has_even_patrons=FLAG,
    has_shared_lane=FLAG,
    has_group_lanes=FLAG,
    has_perfect_forecast=FLAG,
    has_live_forecast=FLAG,
    has_street_links=FLAG,  # signals, incidents or speed orders
    compliance=REAL,
    patron_time_s=REAL,  # waiting and riding, in total
    wait_weight=REAL,
    patron_weight=REAL,  # 1 / patrons expected in the rush
    ride_s=REAL,
    initial_riders=REAL,
    denied=REAL,
    denied_wait_s=REAL,
    stranded=REAL,
    pace=DISTRIBUTION,
    slot_tolerance_s=REAL,  # a slot this soon after a demand period's end still belongs to it
    hold_limit_s=REAL,
    longest_hold_s=REAL,
    holds=REAL,  # how many were longer than 0
    forecast_factor=REAL,  # on the time to go of this decision's live forecasts
    forecast_error=DISTRIBUTION,  # of that factor
    min_speed=REAL,
    max_speed=REAL,
    priority_s=REAL,
    cross_delay_s=REAL,  # in total
    rush_start_s=REAL,
    rush_s=REAL,
    allows_drop_off=FLAG,
    decisions_left=COUNT,  # the present one included
)

# One trip.
BUS = record_type(
    due_s=REAL,  # its place in the lineup that it is in, or was last in
    ahead=INDEX,
    behind=INDEX,
    line="u2",
    stop="u2",  # the one that it heads for, is at, or waits after
    phase=CODE,
    is_rush=FLAG,
    is_held=FLAG,  # it has been decided on, and waits in its lane
    obeys=FLAG,
    stream=STREAM,
    pace=REAL,
    headway_s=REAL,  # its own
    departed_s=REAL,  # when its last link began, or its trip ended; -inf up to the entry
    start_s=REAL,  # when it would have begun, had it run as planned to its last stop so far
    entry_s=REAL,
    slot_s=REAL,
    reached_s=REAL,  # when it arrived at the last stop that it has entered or passed
    load_since_s=REAL,
    drawn_s=REAL,  # its slot's own draw of an arrival, before the draws are sorted
    ready_s=REAL,  # when its vehicle was ready
    load=COUNT,
    vehicle=COUNT,  # from 1 within its line; 0 until it has one
    trip=COUNT,  # from 0 within its line
    leaves_when_ready=FLAG,
    drops_off=FLAG,  # it is ordered to take nobody on
    stage=CODE,  # of its wait in a berth
    fills_cache_lines=True,
)

# A bus's orders for the road, and its latest link. Its costs count once it is behind the bus.
DRIVE = record_type(
    speed=REAL,
    stall_s=REAL,
    slow_factor=REAL,  # of incidents
    slowing_s=REAL,
    cross_delay_s=REAL,
    told_speed=REAL,  # the orders as given, which the view shows whether or not they are obeyed
    told_drop_off=FLAG,
    told_priority=FLAG,
    has_priority=FLAG,
)

# What one trip has cost since that was last read. `accounts.py` names the totals.
ACCOUNT = record_type(
    totals=(REAL, 5),
    next_ended=COUNT,  # in the list of trips that have ended; -1 at its end
    is_own=FLAG,  # else its costs go to the common account
    is_in_transition=FLAG,
)

SIGNAL = record_type(
    cycle_s=REAL,
    green_s=REAL,
    at=REAL,
    offset_s=REAL,  # NaN until it is drawn
    cross_price=REAL,  # person-seconds that a second of green costs the cross street
)

# One bus at one signal, kept only when the day is recorded.
CROSSING = record_type(reached_s=REAL, left_s=REAL, green_taken_s=REAL)

INCIDENT = record_type(
    start_s=REAL,  # infinite if it does not happen today
    duration_s=REAL,
    factor=REAL,
    chance=REAL,
    given_start_s=REAL,  # NaN if it is drawn
    given_stop=COUNT,  # -1 if it is drawn
    stop=COUNT,
    stalled_bus=INDEX,  # NOBODY until a stall has caught one
    kind=CODE,
)

# The inbound buses that had arrived when last counted.
BUS_QUEUE = record_type(
    arrivals_s=REAL,  # sum over rush buses
    last=INDEX,
    buses=COUNT,
    rush_buses=COUNT,
)

LINE = record_type(
    headway_s=REAL,
    per_headway=REAL,
    patron_delay_s=REAL,  # in total
    excess_wait_s=REAL,
    first_stop=INDEX,
    last_stop=INDEX,
    first_slot=INDEX,  # slots are numbered by line, then by time
    end_slot=INDEX,
    next_slot=INDEX,  # of its next bus to reach the corridor
    unserved_slot=INDEX,  # of its first trip that has no vehicle yet
    unsettled_slot=INDEX,  # of its first trip whose advance has not been paid back
    fleet=COUNT,  # 0 if no vehicle is needed again
    group=INDEX,
    capacity=COUNT,
    destinations=INDEX,  # cumulative shares by origin, in `numbers`
    onward=INDEX,  # the same of all who are on board after each stop
    initial_load=REAL,
    entry_point=COUNT,  # -1 if it is not held at the entry
    is_poisson=FLAG,
    holding_s=REAL,
    arrival=DISTRIBUTION,  # of the time from one headway before the slot
    least_headway_s=REAL,
    per_trip_patron=REAL,  # 1 / patrons expected to use a trip
    layover_s=REAL,
    turnaround_s=REAL,  # mean return and layover
    way_back=DISTRIBUTION,
    slowing_s=REAL,  # in total
    ended_trips=COUNT,
)

STOP = record_type(
    next_event_s=REAL,
    berth_event_s=REAL,
    passing_s=REAL,  # when the next bus that skips the stop, or rests after it, goes on
    vacancy_s=REAL,  # since when a bus can enter; infinite while none can
    taken=BITS,
    buses=COUNT,  # inbound or in a berth
    berths=CODE,
    overtaking=CODE,
    point="i2",  # the control point after it, or -1
    index=INDEX,
    inbound=INDEX,  # lineup of buses on the link or queued
    first_berth=INDEX,
    next_berth=INDEX,  # where the next berth event is
    boarding_s=REAL,
    delay_weight=REAL,  # 1 / rush buses that call
    dwell_s=REAL,
    blocked=BITS,  # doors closed, but not yet pulling out
    has_rest=FLAG,  # a layover or a timepoint
    has_berth_waits=FLAG,  # its timepoint or its control point keeps buses in their berths
    leaf=COUNT,  # in the agenda, if it is a lead stop
    link=DISTRIBUTION,
    queue=BUS_QUEUE,
    passing=INDEX,  # lineup of buses on the link that skip the stop, and of those that rest
    last_link_arrival_s=REAL,
    alighting_s=REAL,
    first_signal=INDEX,  # of those on the link into it
    end_signal=INDEX,
    fills_cache_lines=True,
)

# The first two patrons not yet served, who may still be to come, and how to draw the next.
# Knowing the second takes the wait for a draw off the path of each decision to board.
HEAD = record_type(arrival_s=REAL, second_s=REAL, stream=STREAM, gap_s=REAL, period_end_s=REAL)

QUEUE = record_type(
    head=HEAD,
    open_berth=INDEX,  # of a pooled queue: one berth whose door is open to it, or NOBODY
    number=INDEX,  # among all queues: the lines' own, then the pooled
)

# What is rarely read of a queue.
QUEUE_PAST = record_type(
    gone_until_s=REAL,  # those who came by then were gone before the first bus; infinite until it
    denied_until_s=REAL,  # a full bus left behind all who came by then
    denied_by=INDEX,  # that bus
)

DOOR = record_type(
    ready_s=REAL,  # for its next patron
    wait_s=REAL,
    pooled_wait_s=REAL,
    boardings=COUNT,
    pooled=COUNT,
    idle_until_s=REAL,  # equals `ready_s` while the door stands open with nobody boarding
)
BOARDERS = record_type(starts_s=REAL, denied_wait_s=REAL, denied=COUNT)  # sums, for riders only

BERTH = record_type(
    event_s=REAL,
    bit=BITS,
    open_s=REAL,
    close_s=REAL,
    bus=INDEX,
    call=INDEX,
    pool=INDEX,  # the queue that the bus's group shares
    partner=INDEX,  # ring of the berths whose open doors share that queue
    room=COUNT,
    is_rush=FLAG,
    is_pulling_out=FLAG,
    open_until_s=REAL,  # for alighters, or for a wait
    saved_own=HEAD,
    saved_pool=HEAD,
    door=DOOR,
    saved_door=DOOR,
    boarders=BOARDERS,
    saved_boarders=BOARDERS,
    alightings=COUNT,
    alighted_s=REAL,
    fills_cache_lines=True,
)

GAPS = record_type(last_s=REAL, errors=REAL, squared_errors=REAL)  # errors in headways

# One line at one stop.
CALL = record_type(
    arrivals=GAPS,
    departures=GAPS,
    delay_s=REAL,
    wait_s=REAL,
    departed_s=REAL,  # of its last bus, in the rush or not
    boardings=COUNT,
    is_unvisited=FLAG,  # its first bus, before which patrons go away, is still to come
    is_regulated=FLAG,  # served by a held line
    is_last=FLAG,
    skips_next=FLAG,
    own=QUEUE,
)

POINT = record_type(
    reaching=INDEX,  # lineup of buses about to be decided on
    held=INDEX,  # lineup of buses by release time
    place=COUNT,  # the stop before it; -1 at the entry
    holding=COUNT,
    last_release_s=REAL,
    leaf=COUNT,  # in the agenda
    holding_places=COUNT,  # of its lane; without a limit where buses wait in their berths
)

# One line at one control point.
LANE = record_type(
    last_arrival_s=REAL,
    last_release_s=REAL,
    last_gap_s=REAL,  # between its last two releases
    earlier_gap_s=REAL,  # the gap before that
    group_release_s=REAL,
    offset_s=REAL,  # timetable time from the entry to here
    door_share=REAL,
    group_headway_s=REAL,
    gap_price=REAL,  # patrons' delay to come, per square second of a gap's error here
    demand_ahead_per_s=REAL,  # the line's boardings at all later stops
    wait_weight=REAL,
    drive_s=REAL,  # mean links up to the next point or the trip's end, without signals
    skipped_s=REAL,  # the gaps of the latest buses in a row that were ordered to drop off only
    skipped_advance_s=REAL,  # what the reward has charged for the patrons whom those pass
    shift_s=REAL,  # what the last bus's orders beside the hold are expected to add to its section
    local_price=REAL,  # this and the next two are set only for the local cost
    round_price=REAL,
    priority_cost_s=REAL,
    next_slot=INDEX,  # the one that the next bus to pass takes
    partner=INDEX,  # ring of the group's lanes
    is_held=FLAG,
)

# One bus at one stop, kept only when the day is recorded.
VISIT = record_type(
    arrival_s=REAL,
    berth_entry_s=REAL,
    door_open_s=REAL,
    door_close_s=REAL,
    departure_s=REAL,
    hold_before_s=REAL,
    rest_after_s=REAL,
    hold_after_s=REAL,
    link_start_s=REAL,  # of the link into the stop
    door_ready_s=REAL,  # for its first patron
    wait_start_s=REAL,  # in the berth: when the doors would have closed
    speed=REAL,  # as ordered for the link into the stop
    stall_s=REAL,  # on that link
    has_priority=FLAG,
    drops_off=FLAG,
    berth=COUNT,
    boardings=COUNT,
    alightings=COUNT,
    load=COUNT,
)

# A node of the tree that finds the next event: the earliest among the leaves below it.
# Its owner is a kind and an index among those of that kind. They are one number, so that they
# travel up the tree together, and the lower one wins a tie. Its lowest bits may name a bus, which
# only `prefetch.py` reads.
AGENDA = record_type(due_s=REAL, owner="i8")
INDEX_BITS, BUS_BITS = 16, 32

# One line at one stop, as planned.
# A planned time runs from the entry, and is a fixed part plus a share of the bus's own headway.
PLAN = record_type(
    reach_s=REAL,
    reach_share=REAL,
    load_per_s=REAL,  # mean riders who reach the stop, per second of headway
    own_share=REAL,  # of those in the line's own queue, who really board
    pool_share=REAL,
    joint_headway_s=REAL,  # of the group; 0 if no other line of it calls
    leave_s=REAL,
    leave_share=REAL,
    leaving_load_per_s=REAL,
    link_s=REAL,
    layover_s=REAL,
    timetable_s=REAL,  # from the slot until the bus goes on
    timepoint="i8",  # the last one up to here, or -1
    fills_cache_lines=True,
)

# A stop's front berth, and the first signal after it, so that `prefetch.py` need not read the stop.
FIRSTS = record_type(berth=INDEX, next_signal=INDEX)

FORK = record_type(time_s=REAL, key=STREAM)  # when the future was drawn anew, and from which key

# A span of steady demand. The last one ends too, so that no bus can board for ever.
PERIOD = record_type(end_s=REAL, per_demand=REAL)


class Day(NamedTuple):
    """One day's tables. They lie in this order in its `memory`, but for those that are shared.

    Shared tables are read-only. All days of a template have one copy, which so stays in the cache.
    """

    corridor: Annotated[Record, Table(CORRIDOR, is_single=True)]
    stops: Annotated[Array, Table(STOP)]
    berths: Annotated[Array, Table(BERTH)]
    lines: Annotated[Array, Table(LINE)]
    calls: Annotated[Array, Table(CALL)]  # by line, then stop
    pools: Annotated[Array, Table(QUEUE)]  # by group, then stop
    points: Annotated[Array, Table(POINT)]
    lanes: Annotated[Array, Table(LANE)]  # by point, then line
    # The lineups' anchors; then by time, so that those under way lie together.
    buses: Annotated[Array, Table(BUS)]
    riders: Annotated[Array, Table(COUNT)]  # by bus, then destination; empty if alighting is folded
    pasts: Annotated[Array, Table(QUEUE_PAST)]  # by queue: the lines' own, then the pooled
    rested: Annotated[Array, Table(INDEX)]  # by line, then stop: slots taken at the timepoint
    agenda: Annotated[Array, Table(AGENDA)]
    expected_s: Annotated[Array, Table(REAL)]  # live forecasts: a row per line, and one to work in
    advances_s: Annotated[Array, Table(REAL)]  # by slot: what the reward has charged for its gap
    visits: Annotated[Array, Table(VISIT)]  # by bus, then stop; empty unless the day is recorded
    drives: Annotated[Array, Table(DRIVE)]  # by bus; empty without keys of the street
    signals: Annotated[Array, Table(SIGNAL)]  # upstream first
    incidents: Annotated[Array, Table(INCIDENT)]
    crossings: Annotated[Array, Table(CROSSING)]  # by bus, then signal; empty unless recorded
    accounts: Annotated[Array, Table(ACCOUNT)]  # by slot, then the common one; empty unless kept
    forks: Annotated[Array, Table(FORK)]  # the last in `memory`, since it grows
    plans: Annotated[Array, Table(PLAN, is_shared=True)]  # by line, then stop
    periods: Annotated[Array, Table(PERIOD, is_shared=True)]
    rush_gaps_s: Annotated[Array, Table(REAL, is_shared=True)]  # by queue: mean gap between patrons
    slot_buses: Annotated[Array, Table(INDEX, is_shared=True)]  # the bus that enters in each slot
    firsts: Annotated[Array, Table(FIRSTS, is_shared=True)]  # by stop
    slots_s: Annotated[Array, Table(REAL, is_shared=True)]
    numbers: Annotated[Array, Table(REAL, is_shared=True)]  # samples and shares, of any length


TABLES: dict[str, Table] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(Day, include_extras=True).items()
}
LAYOUT = record_type(**dict.fromkeys(TABLES, record_type(start="u8", end="u8", count="u8")))
open_day = block_opener(Day, TABLES)


@compiled
def cell(row: int, columns: int, column: int) -> np.uint64:
    """The index into a flattened table."""
    return np.uint64(signed(row) * columns + signed(column))


@compiled
def bus_of(day: Day, slot: Any) -> Record:
    return day.buses[day.slot_buses[slot]]


@compiled
def lane_of(day: Day, point: int, line: int) -> Record:
    return day.lanes[cell(point, len(day.lines), line)]


@compiled
def plan_of(day: Day, line: int, stop: int) -> Record:
    return day.plans[cell(line, len(day.stops), stop)]


@compiled
def kind_and_index(node: Record) -> tuple[int, int]:
    """Whose event a node of the agenda stands for."""
    owner = node.owner >> BUS_BITS
    return owner >> INDEX_BITS, owner & (2**INDEX_BITS - 1)


@compiled
def is_at_entry(bus: Record) -> bool:
    return bus.phase == Phase.AT_CONTROL_POINT and bus.departed_s == -np.inf


def lay_out(tables: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    """Pack the values of every table. Returns the layout, a day's `memory`, and `shared`."""
    extents, own_bytes, shared_bytes = [], bytearray(), bytearray()
    for name, table in TABLES.items():
        block = shared_bytes if table.is_shared else own_bytes
        start, count = len(block), 0
        if len(tables[name]):
            values = np.ascontiguousarray(tables[name], table.kind)
            block[start:], count = values.tobytes(), values.size
        extents += [start, len(block), count]
        block += bytes(-len(block) % CACHE_LINE_BYTES)
    memory, shared = np.frombuffer(own_bytes, np.uint8), aligned_days(1, len(shared_bytes))[0]
    shared.data[:] = shared_bytes
    layout = np.frombuffer(np.array(extents, np.uint64), LAYOUT)
    # Forks take whatever memory there is beyond the template's.
    layout["forks"]["end"] = layout["forks"]["count"] = 2**62
    return layout, memory, shared


def table_in(memory: Array, layout: Array, name: str) -> Array:
    """One table of a day, or of each day of a batch, as a view for use from Python."""
    start, end, _ = layout[name].item()
    if memory.ndim == 1:  # cheaper than `view`, which checks every field
        return np.frombuffer(memory[start:end], TABLES[name].kind)
    return memory[..., start:end].view(TABLES[name].kind)


def widened(memory: Array, least_size: int) -> Array:
    """A copy of these days, each with at least this many bytes."""
    wider = aligned_days(len(memory), max(memory.shape[1], _in_whole_lines(least_size)))
    wider[:, : memory.shape[1]] = memory
    return wider


def aligned_days(days: int, size: int) -> Array:
    """Zeroed memory for a batch, in which each day starts on a cache line."""
    memory = np.zeros(days * size + CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE_BYTES
    return memory[start : start + days * size].reshape(days, size)


def _in_whole_lines(size: int) -> int:
    return size + -size % CACHE_LINE_BYTES
