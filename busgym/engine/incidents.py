"""What nobody planned: slow links, stalled buses and crowds.

Each is drawn as the day starts, and causes no event. Links and queues look up what lasts.
"""

import math

from busgym.engine import streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.state import CROWD, NOBODY, SLOW_LINK, STALL, Day, Record
from busgym.engine.streams import Stream


@compiled_apart
def draw_incidents(day: Day, key: Stream, now_s: float) -> None:
    """Draw those that have not begun by `now_s`, given that they have not."""
    for index in range(len(day.incidents)):
        incident = day.incidents[index]
        if incident.start_s > now_s:
            stream = streams.new_stream(key, streams.INCIDENTS, index, 0)
            stream = _draw_start(day.corridor, incident, now_s, stream)
            first = 0 if incident.kind == CROWD else 1
            stop = first + int(streams.uniform(stream)[0] * (len(day.stops) - first))
            incident.stop = stop if incident.given_stop < 0 else incident.given_stop


@compiled
def _draw_start(corridor: Record, incident: Record, now_s: float, stream: Stream) -> Stream:
    luck, stream = streams.uniform(stream)
    share, stream = streams.uniform(stream)
    start_s, share_left = incident.given_start_s, 1.0 * (incident.given_start_s > now_s)
    if math.isnan(start_s):
        end_s = corridor.rush_start_s + corridor.rush_s
        left_s = min(max(end_s - now_s, 0.0), corridor.rush_s)
        start_s, share_left = end_s - share * left_s, left_s / corridor.rush_s
    chance_left = incident.chance * share_left
    happens = luck * (1 - incident.chance + chance_left) < chance_left
    incident.start_s = start_s if happens else math.inf
    return stream


@compiled
def meet_on_link(day: Day, bus: int, stop: int, now_s: float) -> None:
    """Note what befalls a bus that now starts the link into `stop`."""
    drive = day.drives[bus]
    drive.stall_s, drive.slow_factor = 0.0, 1.0
    for index in range(len(day.incidents)):
        incident = day.incidents[index]
        if incident.stop != stop or now_s < incident.start_s:
            continue
        if incident.kind == SLOW_LINK and now_s < incident.start_s + incident.duration_s:
            drive.slow_factor *= incident.factor
        elif incident.kind == STALL and incident.stalled_bus == NOBODY:
            incident.stalled_bus = bus
            drive.stall_s += incident.duration_s


@compiled
def crowd_at(day: Day, stop: int, time_s: float) -> tuple[float, float]:
    """By what crowds multiply the stop's patrons at this time, and until when they do."""
    factor, until_s = 1.0, math.inf
    for index in range(len(day.incidents)):
        incident = day.incidents[index]
        end_s = incident.start_s + incident.duration_s
        if incident.kind != CROWD or incident.stop != stop or time_s >= end_s:
            continue
        if time_s < incident.start_s:
            until_s = min(until_s, incident.start_s)
        else:
            factor, until_s = factor * incident.factor, min(until_s, end_s)
    return factor, until_s
