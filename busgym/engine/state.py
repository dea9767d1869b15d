"""The named fields of everything that a day is made of.

Each record holds its own settings beside its state, so a new day is a copy of a template.
Fields that every visit reads come first, to share cache lines.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.intrinsics import CACHE_LINE_BYTES, block_opener, signed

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
# What a bus is doing. One that is DRIVING past its due time is queueing for a berth.
TO_COME, AT_ENTRY, DRIVING, DWELLING, RESTING, AT_POINT, RETURNING, DONE = range(8)
as_index: Any = np.uint32
"""Indices are unsigned, which spares compiled code the check for negative ones."""
NOBODY = as_index(2**32 - 1)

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
    rush_gaps=INDEX,  # where `numbers` gives each queue's mean gap between patrons in the rush
    slot_buses=INDEX,  # where `numbers` gives the bus of each slot
    slot_times=INDEX,  # and its time
    upcoming=INDEX,  # lineup of each line's next bus, and of vehicles on their way back
    lead_stops=INDEX,  # stops that can affect a decision
    deciding_bus=INDEX,
    deciding_point=INDEX,
    runaway_stop=COUNT,  # -1 while all is well
    holding_places=COUNT,
    periods=INDEX,  # `numbers` starts with each demand period's end, then 1 / its demand
    is_deciding=FLAG,
    has_riders=FLAG,
    has_parallel_doors=FLAG,
    has_link_passing=FLAG,
    has_even_patrons=FLAG,
    has_shared_lane=FLAG,
    has_group_lanes=FLAG,
    has_perfect_forecast=FLAG,
    has_live_forecast=FLAG,
    compliance=REAL,
    patron_time_s=REAL,  # waiting and riding, in total
    patron_weight=REAL,  # 1 / patrons expected in the rush
    ride_s=REAL,
    initial_riders=REAL,
    denied=REAL,
    denied_wait_s=REAL,
    stranded=REAL,
    pace=DISTRIBUTION,
    slot_tolerance_s=REAL,  # a slot this soon after a demand period's end still belongs to it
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
    departed_s=REAL,  # when its last link began, or its trip ended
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
    fills_cache_lines=True,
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
)

STOP = record_type(
    next_event_s=REAL,
    berth_event_s=REAL,
    passing_s=REAL,  # when the next bus that skips the stop, or rests after it, goes on
    vacancy_s=REAL,  # since when a bus can enter; infinite while none can
    taken=BITS,
    blocked=BITS,  # doors closed, but not yet pulling out
    index=INDEX,
    inbound=INDEX,  # lineup of buses on the link or queued
    first_berth=INDEX,
    next_berth=INDEX,  # where the next berth event is
    boarding_s=REAL,
    delay_weight=REAL,  # 1 / rush buses that call
    dwell_s=REAL,
    buses=COUNT,  # inbound or in a berth
    berths=CODE,
    overtaking=CODE,
    point="i2",  # the control point after it, or -1
    has_rest=FLAG,  # a layover or a timepoint
    link=DISTRIBUTION,
    queue=BUS_QUEUE,
    passing=INDEX,  # lineup of buses on the link that skip the stop, and of those that rest
    last_link_arrival_s=REAL,
    alighting_s=REAL,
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
    alighted_s=REAL,
    saved_own=HEAD,
    saved_pool=HEAD,
    door=DOOR,
    saved_door=DOOR,
    boarders=BOARDERS,
    saved_boarders=BOARDERS,
    alightings=COUNT,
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
    berth=COUNT,
    boardings=COUNT,
    alightings=COUNT,
    load=COUNT,
)

# A node of the tree that finds the next event: the earliest among the places below it.
AGENDA = record_type(due_s=REAL, place="i8")

# One line at one stop, as planned. It is in `numbers`, since all days share it.
# A planned time runs from the entry, and is a fixed part plus a share of the bus's own headway.
PLAN = record_type(
    reach_s=REAL,
    reach_share=REAL,
    load_per_s=REAL,  # mean riders who reach the stop, per second of headway
    own_weight=REAL,  # of a second's wait in the line's own queue
    pool_weight=REAL,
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

FORK = record_type(time_s=REAL, key=STREAM)

PARTS = {
    "corridor": CORRIDOR,
    "stops": STOP,
    "berths": BERTH,
    "lines": LINE,
    "calls": CALL,
    "pools": QUEUE,
    "points": POINT,
    "lanes": LANE,
    "buses": BUS,
    "riders": np.dtype(COUNT),
    "pasts": QUEUE_PAST,
    "rested": np.dtype(INDEX),
    "agenda": AGENDA,
    "expected_s": np.dtype(REAL),
    "advances_s": np.dtype(REAL),
    "visits": VISIT,
    "forks": FORK,  # the last part, since it grows
}
SHARED_PARTS = {"numbers": np.dtype(REAL), "plans": PLAN}
EXTENT = record_type(start="u8", end="u8", count="u8")
LAYOUT = record_type(**dict.fromkeys(PARTS | SHARED_PARTS, EXTENT))


# MERGED busgym.engine.state: One day's state: named views into a single block of memory.


class Day(NamedTuple):
    corridor: Record
    stops: np.ndarray
    berths: np.ndarray
    lines: np.ndarray
    calls: np.ndarray  # by line, then stop
    pools: np.ndarray  # by group, then stop
    points: np.ndarray
    lanes: np.ndarray  # by point, then line
    buses: np.ndarray  # the lineups' anchors; then by time, so that those under way lie together
    riders: np.ndarray  # by bus, then destination; empty if alighting is folded
    pasts: np.ndarray  # by queue: the lines' own, then the pooled
    rested: np.ndarray  # by line, then stop: buses that have taken a slot at the timepoint
    agenda: np.ndarray
    expected_s: np.ndarray  # live forecasts, a row per line and one to work in; else empty
    advances_s: np.ndarray  # by slot: patrons' delay that the reward has charged for its gap
    visits: np.ndarray  # by bus, then stop; empty unless the day is recorded
    forks: np.ndarray  # when the future was drawn anew, and from which key
    numbers: np.ndarray  # read-only tables that all days share
    plans: np.ndarray  # by line, then stop


@block_opener(PARTS, SHARED_PARTS, single="corridor")
def open_day(memory: np.ndarray, layout: Record, numbers: np.ndarray) -> Day:
    return Day(
        memory[_span(layout.corridor)].view(CORRIDOR)[0],
        memory[_span(layout.stops)].view(STOP),
        memory[_span(layout.berths)].view(BERTH),
        memory[_span(layout.lines)].view(LINE),
        memory[_span(layout.calls)].view(CALL),
        memory[_span(layout.pools)].view(QUEUE),
        memory[_span(layout.points)].view(POINT),
        memory[_span(layout.lanes)].view(LANE),
        memory[_span(layout.buses)].view(BUS),
        memory[_span(layout.riders)].view(np.int32),
        memory[_span(layout.pasts)].view(QUEUE_PAST),
        memory[_span(layout.rested)].view(np.uint32),
        memory[_span(layout.agenda)].view(AGENDA),
        memory[_span(layout.expected_s)].view(np.float64),
        memory[_span(layout.advances_s)].view(np.float64),
        memory[_span(layout.visits)].view(VISIT),
        memory[_span(layout.forks)].view(FORK),
        numbers,
        numbers[_span(layout.plans)].view(PLAN),
    )


@compiled
def _span(extent: Record) -> slice:
    return slice(extent.start, extent.end)


@compiled
def cell(row: int, columns: int, column: int) -> np.uint64:
    """The index into a flattened table."""
    return np.uint64(signed(row) * columns + signed(column))


@compiled
def bus_of(day: Day, slot: Any) -> int:
    """The bus that takes this slot at the entry."""
    return as_index(day.numbers[np.uint64(day.corridor.slot_buses + slot)])


@compiled
def slot_time_s(day: Day, slot: Any) -> float:
    """Its bus's `slot_s`, from a table that all days share, and so keep in the cache."""
    return day.numbers[np.uint64(day.corridor.slot_times + slot)]


@compiled
def lane_of(day: Day, point: int, line: int) -> Record:
    return day.lanes[cell(point, len(day.lines), line)]


@compiled
def plan_of(day: Day, line: int, stop: int) -> Record:
    return day.plans[cell(line, len(day.stops), stop)]


def lay_out(counts: Mapping[str, int]) -> tuple[np.ndarray, int]:
    """Where each part lies, given how many records it has, and the bytes that all take."""
    extents, size = [], 0
    for name, dtype in PARTS.items():
        end = size + counts[name] * dtype.itemsize
        extents += [size, end, counts[name]]
        size = end + -end % CACHE_LINE_BYTES
    extents += [0, 0, 0] * len(SHARED_PARTS)
    layout = np.frombuffer(np.array(extents, np.uint64), LAYOUT)
    layout["forks"]["end"] = 2**62  # whatever memory there is beyond the template's
    return layout, size


def part(memory: np.ndarray, layout: np.ndarray, name: str) -> np.ndarray:
    """One part of a day, or of each day of a batch, as a view for use from Python."""
    start, end, _ = layout[name].item()
    if memory.ndim == 1:  # cheaper than `view`, which checks every field
        return np.frombuffer(memory[start:end], PARTS[name])
    return memory[..., start:end].view(PARTS[name])


def widened(memory: np.ndarray, least_size: int) -> np.ndarray:
    """A copy of these days, each with at least this many bytes."""
    size = max(memory.shape[1], least_size + -least_size % CACHE_LINE_BYTES)
    wider = aligned_days(len(memory), size)
    wider[:, : memory.shape[1]] = memory
    return wider


def aligned_days(days: int, size: int) -> np.ndarray:
    """Zeroed memory for a batch, in which each day starts on a cache line."""
    memory = np.zeros(days * size + CACHE_LINE_BYTES, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE_BYTES
    return memory[start : start + days * size].reshape(days, size)
