"""Small GTFS feeds and stop-event files, whose answers can be worked out by hand."""

import itertools
import zipfile

import numpy as np

WEEK = "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date\n"
STOP_TIMES = "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
TUESDAY = "2024-03-19"

# Along the equator, so that distances are as the longitudes: 1, 3 and 2 from 007 to D.
STOPS = """stop_id,stop_name,stop_lat,stop_lon
W,West End,0,10.000
007,Café Central,0,10.001
NA,Market,0,10.002
C,"Church, North",0,10.005
D,Docks,0,10.007
E,East End,0,10.009
"""


def clock(time_s):
    return f"{time_s // 3600:02}:{time_s // 60 % 60:02}:{time_s % 60:02}"


def trip_rows(trip, start_s, calls):
    """`calls` pairs each stop with its seconds after the start, or with None for a blank time."""
    times = ["" if after_s is None else clock(start_s + after_s) for _, after_s in calls]
    return "".join(
        f"{trip},{time},{time},{stop},{10 * (index + 1)}\n"
        for index, ((stop, _), time) in enumerate(zip(calls, times, strict=True))
    )


def feed_of(*routes):
    """Tables for routes given as (route id, start times, calls), which run on weekdays."""
    tables = {
        "stops": STOPS,
        "routes": "route_id,route_short_name,route_type\n",
        "trips": "route_id,service_id,trip_id\n",
        "stop_times": STOP_TIMES,
        "calendar": WEEK + "wk,1,1,1,1,1,0,0,20240115,20240628\n",
    }
    for route in dict.fromkeys(route for route, _, _ in routes):
        tables["routes"] += f"{route},{route},3\n"
    for route, starts_s, calls in routes:
        for start_s in starts_s:
            tables["trips"] += f"{route},wk,{route}-{start_s}\n"
            tables["stop_times"] += trip_rows(f"{route}-{start_s}", start_s, calls)
    return tables


LOCAL = [("007", 0), ("NA", 60), ("C", 180), ("D", 270)]


def town():
    """Two locals, an express, a line that joins at NA and one that only calls at 007."""
    return feed_of(
        ("1", range(6 * 3600 + 120, 10 * 3600, 600), [("W", -100), *LOCAL, ("E", 400)]),
        ("2", [24000, 25200, 25500, 27000, 32400], LOCAL),
        ("X", [26000, 27800, 29600], [("007", 0), ("C", 150), ("D", 240)]),
        ("J", [26100, 29700], [("W", -90), ("NA", 0), ("C", 120), ("D", 210)]),
        ("T", [26200, 28000], [("W", -100), ("007", 0)]),
    )


OUT = [("W", 0), ("007", 200), ("NA", 400), ("C", 600), ("D", 800), ("E", 1000)]
BACK = [(stop, 1000 - time_s) for stop, time_s in reversed(OUT)]


def add_trip(tables, trip, start_s, calls, route="20", direction="", block=""):
    tables["trips"] += f"{route},wk,{trip},{direction},{block}\n"
    tables["stop_times"] += trip_rows(trip, start_s, calls)


def with_route_20(tables, starts_s=range(6 * 3600, 10 * 3600, 600), blocks=True):
    """Five buses, 600 s apart: 1,000 s each way, with 400 s at the far end and 600 s at home."""
    tables["routes"] += "20,20,3\n"
    tables["trips"] = tables["trips"].replace("trip_id", "trip_id,direction_id,block_id", 1)
    for index, start_s in enumerate(starts_s):
        block = f"bus{index % 5}" if blocks else ""
        add_trip(tables, f"out-{start_s}", start_s, OUT, direction=0, block=block)
        add_trip(tables, f"back-{start_s}", start_s + 1400, BACK, direction=1, block=block)
    return tables


def write_feed(path, tables, encoding="utf-8", inside=""):
    """A zip if the path ends so, or else a folder."""
    files = {
        f"{inside}{name}.txt": text if isinstance(text, bytes) else text.encode(encoding)
        for name, text in tables.items()
    }
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)
    else:
        for name, data in files.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(data)
    return path


EVENT_COLUMNS = [
    "service_date",
    "route_id",
    "trip_id_performed",
    "stop_id",
    "actual_arrival_time",
    "actual_departure_time",
    "boarding_1",
    "alighting_1",
]
EVENT_STOPS = ["007", "NA", "C", "D"]


def event_rows(dates=("2024-03-19", "2024-03-20"), starts_s=range(25320, 32400, 600), route="1"):
    """Trips with links of 40, 100 and 70 s, and dwells of 6 + 2 a boarding + 1 an alighting.

    On average a bus boards 2 patrons at each stop, and sets down 1.5.
    """
    rows = []
    for date in dates:
        for trip, time_s in enumerate(starts_s):
            for index, (stop, link_s) in enumerate(zip(EVENT_STOPS, (0, 40, 100, 70), strict=True)):
                boardings, alightings = 1 + (trip + index) % 3, (trip + index) % 4
                arrival_s = time_s + link_s
                time_s = arrival_s + 6 + 2 * boardings + alightings
                times = [f"{date}T{clock(moment_s)}" for moment_s in (arrival_s, time_s)]
                values = [date, route, f"{route}-{trip}", stop, *times, boardings, alightings]
                rows.append(dict(zip(EVENT_COLUMNS, values, strict=True)))
    return rows


def csv_text(rows):
    lines = [list(rows[0]), *(row.values() for row in rows)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)


def write_events(path, rows):
    path.write_text(rows if isinstance(rows, str) else csv_text(rows), encoding="utf-8")
    return path


TREES = ("Ash", "Birch", "Cedar", "Dale")


def steady_rows(starts_s=range(25200, 28800, 600), stops=TREES, name="1", **more):
    """Trips that leave on time, stand 20 s at each stop, board 2, and drive 100 s between stops."""
    return [
        {
            "service_date": TUESDAY,
            "route_id": "1",
            "trip_id_performed": f"{name}-{start_s}",
            "stop_id": stop,
            "actual_arrival_time": clock(start_s + 120 * index - 20),
            "actual_departure_time": clock(start_s + 120 * index),
            "boarding_1": 2,
            **more,
        }
        for start_s in starts_s
        for index, stop in enumerate(stops)
    ]


def later(row, by_s, *fields):
    """The row, with these times moved; by default both."""
    moved = {}
    for field in fields or ("actual_arrival_time", "actual_departure_time"):
        hours, minutes, seconds = map(int, row[field].split(":"))
        moved[field] = clock(3600 * hours + 60 * minutes + seconds + by_s)
    return row | moved


def street_rows(seed=0, days=2, stops=10, link_sd_s=8, start_sd_s=15):
    """A bus every 360 s, with links of about 90 s and dwells of 8 s and 3 s a boarding."""
    random, rows = np.random.default_rng(seed), []
    for day, trip in itertools.product(range(days), range(24)):
        slot_s, load = 24660 + 360 * trip, 0
        time_s = slot_s + round(random.normal(0, start_sd_s))
        for index in range(stops):
            is_last = index == stops - 1
            boardings = 0 if is_last else int(random.poisson(1.8))
            alightings = load if is_last else min(load, int(random.poisson(1.5)))
            load, dwell_s = load + boardings - alightings, 8 + 3 * boardings
            rows.append(
                {
                    "service_date": f"2024-03-{18 + day}",
                    "route_id": "R",
                    "trip_id_performed": f"t{trip}",
                    "vehicle_id": f"v{trip % 8}",
                    "trip_stop_sequence": index + 1,
                    "stop_id": f"S{index + 1}",
                    "actual_arrival_time": clock(time_s - 14),
                    "actual_departure_time": clock(time_s - 14 + dwell_s),
                    "schedule_departure_time": clock(slot_s + 104 * index),
                    "boarding_1": boardings,
                    "alighting_1": alightings,
                    "departure_load": load,
                }
            )
            time_s += dwell_s + max(10, round(random.normal(90, link_sd_s)))
    return rows


def without(rows, *columns):
    return [{key: value for key, value in row.items() if key not in columns} for row in rows]
