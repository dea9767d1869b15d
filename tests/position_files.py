"""Pings of buses that drive at an even speed, so that the time at each stop is known by hand."""

import datetime

import numpy as np
from transit_files import STOP_TIMES, TUESDAY, WEEK, csv_text, trip_rows, write_feed

from busgym.importers import import_positions

DEGREE_M = 111_195
STOPS = "ABCDEF"
"""They lie 600 m apart along the equator. At 6 m/s, a bus takes 100 s from one to the next."""
STARTS_S = range(7 * 3600, 9 * 3600, 600)
MIDNIGHT_S = int(datetime.datetime.fromisoformat(f"{TUESDAY}T00:00+01:00").timestamp())


def feed_tables(starts_s=STARTS_S):
    """Route 9 runs east as `e<start>`, and back 900 s later as `w<start>`. Route 5 has one trip."""
    tables = {
        "agency": "agency_name,agency_timezone\nMade-up,Europe/Zurich\n",
        "routes": "route_id,route_short_name,route_type\nr9,9,3\nr5,5,3\n",
        "calendar": WEEK + "wk,1,1,1,1,1,1,1,20240101,20241231\n",
        "stops": "stop_id,stop_name,stop_lat,stop_lon\n",
        "trips": "route_id,service_id,trip_id,direction_id,block_id\nr5,wk,other,0,\n",
        "stop_times": STOP_TIMES + trip_rows("other", 25_000, [("A", 0), ("F", 300)]),
    }
    for index, stop in enumerate(STOPS):
        tables["stops"] += f"{stop},{stop} Street,0,{10 + 600 * index / DEGREE_M}\n"
    for index, start_s in enumerate(starts_s):
        for direction, (stops, after_s) in enumerate([(STOPS, 0), (STOPS[::-1], 900)]):
            trip = f"{'ew'[direction]}{start_s}"
            tables["trips"] += f"r9,wk,{trip},{direction},b{index % 3}\n"
            calls = [(stop, 100 * place) for place, stop in enumerate(stops)]
            tables["stop_times"] += trip_rows(trip, start_s + after_s, calls)
    return tables


def ping(trip, time_s, east_m, north_m=0, vehicle="v"):
    return {
        "timestamp": MIDNIGHT_S + int(time_s),
        "trip_id": trip,
        "vehicle_id": vehicle,
        "latitude": round(north_m / DEGREE_M, 7),
        "longitude": round(10 + east_m / DEGREE_M, 7),
    }


def drive(trip, start_s, vehicle="v", phase_s=7, step_s=30):
    """From a little before the start to a little after the end."""
    since_s = np.arange(phase_s % step_s - step_s, 500 + step_s, step_s)
    along_m = (6 * since_s).clip(0, 3000)
    along_m = 3000 - along_m if trip.startswith("w") else along_m
    return [ping(trip, start_s + s, m, 0, vehicle) for s, m in zip(since_s, along_m, strict=True)]


def morning(starts_s=STARTS_S, ways="e"):
    return [
        row
        for index, start_s in enumerate(starts_s)
        for way in ways
        for row in drive(
            f"{way}{start_s}", start_s + 900 * (way == "w"), f"v{index % 3}", 5 * index
        )
    ]


def run_import(folder, source, tables=None, **options):
    """The import, and by trip its time at each stop. `source` is rows, or a path."""
    if isinstance(source, list) and isinstance(source[0], dict):
        (folder / "pings.csv").write_text(csv_text(source), encoding="utf-8")
        source = folder / "pings.csv"
    feed, events = write_feed(folder / "feed", tables or feed_tables()), folder / "events.csv"
    options = {"episodes": 0, "events": events, "overwrite": True} | options
    imported = import_positions(source, feed, "9", **options)
    header, *rows = (line.split(",") for line in events.read_text(encoding="utf-8").splitlines())
    times_s = {}
    for row in (dict(zip(header, cells, strict=True)) for cells in rows):
        time_s, moment = None, row["actual_arrival_time"] or row["actual_departure_time"]
        if moment:
            day, moment = map(datetime.datetime.fromisoformat, (row["service_date"], moment))
            time_s = (moment - day).total_seconds()
        times_s.setdefault(row["trip_id_performed"], []).append(time_s)
    return imported, times_s


def dropped(imported):
    return {tally["reason"]: tally["rows"] for tally in imported.facts["dropped_pings"]}
