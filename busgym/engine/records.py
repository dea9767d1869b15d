"""The named fields of everything that a day is made of.

Each record holds its own settings beside its state, so a new day is a copy of a template.
Indices are unsigned, which spares compiled code the check for negative ones.
"""

from typing import Any

import numpy as np

Record = Any
"""One element of an array of the types below. Its fields are attributes."""

REAL, INDEX, COUNT, CODE, FLAG, STREAM = "f8", "u4", "i4", "u1", "?", "u8"


def record_type(**fields: Any) -> np.dtype:
    """An aligned record, whose fields are attributes in Python as they are in compiled code."""
    formats = [np.dtype(kind) for kind in fields.values()]
    # NumPy forgets the alignment of a nested np.record, so words stand in for it here.
    stand_ins = [("", (REAL, kind.itemsize // 8) if kind.names else kind) for kind in formats]
    packed: Any = np.dtype(stand_ins, align=True)
    offsets = [packed.fields[name][1] for name in packed.names]
    layout = {"names": list(fields), "formats": formats, "offsets": offsets}
    return np.dtype((np.record, layout | {"itemsize": packed.itemsize}))


NO_OVERTAKING, LIMITED_OVERTAKING, FREE_OVERTAKING = range(3)
LOGNORMAL, NORMAL, GAMMA, OBSERVED, FIXED = range(5)
VACANT, BOARDING, BLOCKED, PULLING_OUT = range(4)

CORRIDOR = record_type(
    now_s=REAL,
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
    upcoming=INDEX,  # lineup of each line's next bus to reach the corridor
    lead_stops=INDEX,  # stops upstream of the last control point
    deciding_bus=INDEX,
    deciding_point=INDEX,
    runaway_stop=COUNT,  # -1 while all is well
    holding_places=COUNT,
    periods=INDEX,  # `numbers` starts with each demand period's end, then with its factor
    is_deciding=FLAG,
    has_riders=FLAG,
    has_parallel_doors=FLAG,
    has_link_passing=FLAG,
    has_even_patrons=FLAG,
    has_shared_lane=FLAG,
    has_group_lanes=FLAG,
    has_perfect_forecast=FLAG,
    patron_time_s=REAL,  # waiting and riding, in total
    patron_weight=REAL,  # 1 / patrons expected in the rush
    ride_s=REAL,
    initial_riders=REAL,
    denied=REAL,
    denied_wait_s=REAL,
    stranded=REAL,
)

DISTRIBUTION = record_type(
    location=REAL,  # normal: mean; lognormal: mean of the log; gamma: shape
    scale=REAL,
    first_sample=INDEX,  # in `numbers`
    samples=INDEX,
    kind=CODE,
)

BUS = record_type(
    due_s=REAL,  # its place in the lineup that it is in
    ahead=INDEX,
    behind=INDEX,
    line=INDEX,
    is_rush=FLAG,
    stream=STREAM,
    entry_s=REAL,
    slot_s=REAL,
    left_s=REAL,
    load_since_s=REAL,
    mean_initial_load="f4",
    load=COUNT,
)

LINE = record_type(
    headway_s=REAL,
    first_stop=INDEX,
    last_stop=INDEX,
    first_bus=INDEX,
    end_bus=INDEX,
    group=INDEX,
    capacity=COUNT,
    entry_point=COUNT,  # -1 if it is not held at the entry
    is_held=FLAG,
    is_poisson=FLAG,
    holding_s=REAL,
    stop_delay_s=REAL,
    wait_s=REAL,
    boardings=REAL,
    arrival=DISTRIBUTION,  # of the time from one headway before the slot
)

STOP = record_type(
    next_event_s=REAL,
    berth_event_s=REAL,
    passing_s=REAL,  # when the next bus that skips the stop goes by
    vacancy_s=REAL,  # since when a bus can enter; infinite while none can
    boarding_s=REAL,
    delay_weight=REAL,  # 1 / rush buses that call
    delay_s=REAL,
    dwell_s=REAL,
    index=INDEX,
    inbound=INDEX,  # lineup of buses on the link or queued
    passing=INDEX,  # lineup of buses on the link that skip the stop
    first_berth=INDEX,
    end_berth=INDEX,
    next_berth=INDEX,  # where the next berth event is
    free_berth=INDEX,  # the one that the next bus takes
    buses=COUNT,  # inbound or in a berth
    queued=COUNT,  # as of the last `delay_so_far_s`
    overtaking=CODE,
    link=DISTRIBUTION,
    last_link_arrival_s=REAL,
    alighting_s=REAL,
)

QUEUE = record_type(
    next_s=REAL,  # arrival of the first patron not yet served, who may still be to come
    stream=STREAM,
    gap_s=REAL,  # mean gap in the current demand period
    period_end_s=REAL,
    denied_until_s=REAL,  # a full bus has left behind everyone who came by this time
    rush_rate=REAL,
    period=INDEX,
)

DOOR = record_type(
    ready_s=REAL,  # when it can take its next patron
    starts_s=REAL,  # sum of the times at which its patrons began to board
    wait_s=REAL,
    denied_wait_s=REAL,
    boardings=COUNT,
    denied=COUNT,
)

BERTH = record_type(
    event_s=REAL,
    open_s=REAL,
    close_s=REAL,
    alighted_s=REAL,
    bus=INDEX,
    call=INDEX,
    pool=INDEX,  # the queue that the bus's group shares
    partner=INDEX,  # ring of the berths whose open doors share that queue
    room=COUNT,
    alightings=COUNT,
    phase=CODE,
    door=DOOR,
    saved_door=DOOR,
    saved_own=QUEUE,
    saved_pool=QUEUE,
)

GAPS = record_type(last_s=REAL, errors=REAL, squared_errors=REAL)  # errors in headways

# One line at one stop.
CALL = record_type(
    arrivals=GAPS,
    departures=GAPS,
    pool=INDEX,
    point=COUNT,  # the control point after the stop, or -1 if the line is not held there
    destinations=INDEX,  # cumulative shares, in `numbers`
    is_served=FLAG,
    own=QUEUE,
    destination_stream=STREAM,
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
    group_release_s=REAL,
    offset_s=REAL,  # timetable time from the entry to here
    door_share=REAL,
    group_headway_s=REAL,
    next_bus=INDEX,  # whose slot the next bus to pass takes
    partner=INDEX,  # ring of the group's lanes
)

# One bus at one stop, kept only when the day is recorded.
VISIT = record_type(
    arrival_s=REAL,
    berth_entry_s=REAL,
    door_open_s=REAL,
    door_close_s=REAL,
    departure_s=REAL,
    hold_before_s=REAL,
    hold_after_s=REAL,
    berth=COUNT,
    boardings=COUNT,
    alightings=COUNT,
    load=COUNT,
)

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
    "visits": VISIT,
}
EXTENT = record_type(start="u8", end="u8")
LAYOUT = record_type(**dict.fromkeys(PARTS, EXTENT))
