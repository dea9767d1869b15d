"""Time and peak memory of `busgym import gtfs` on a large feed: python -m benchmarks.gtfs_import.

Every trip of the made-up feed runs on the chosen date, so none can be discarded as it is read,
and two of three times are blank. The time target is judged on CPU time over all threads, which
other work on the machine does not inflate as it does the wall time. A miss exits with status 1.
At the default size, the figures are written into the manual.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

import polars as pl
import psutil

from benchmarks.pages import DOCS, markdown, publish

MOST_SECONDS, MOST_BYTES = 30, 1.5e9
MOST_GROWTH = 1.25
"""How much faster than the feed the CPU time may grow."""

STOPS_PER_TRIP, TRIPS_PER_ROUTE = 40, 125
ROUTES_PER_TRUNK, TRUNK = 8, range(15, 25)
STOP_TIMES, SMALLER_BY = 5_000_000, 5
IMPORT = ["--from", "trunk-0-15", "--to", "trunk-0-24", "--date", "2024-03-19"]


class Cost(NamedTuple):
    cpu_s: float
    peak_bytes: int
    wall_s: float


def write_feed(path: Path, stop_times: int) -> None:
    """Routes of 40 stops, which share a trunk of ten stops in sets of eight."""
    row = pl.col("row")
    trip, place = row // STOPS_PER_TRIP, row % STOPS_PER_TRIP
    route = trip // TRIPS_PER_ROUTE
    time_s = 5 * 3600 + 500 * (trip % TRIPS_PER_ROUTE) + 37 * (route % 13) + 75 * place
    clock = pl.when(place % 3 == 0).then((time_s * 10**9).cast(pl.Time).dt.to_string("%H:%M:%S"))
    calls = pl.select(row=pl.int_range(stop_times)).select(
        trip_id=pl.format("weekday-service-trip-{}", trip),
        arrival_time=clock,
        departure_time=clock,
        stop_id=pl.when(place.is_in(TRUNK))
        .then(pl.format("trunk-{}-{}", route // ROUTES_PER_TRUNK, place))
        .otherwise(pl.format("branch-{}-{}", route, place)),
        stop_sequence=place,
        pickup_type=0,
        drop_off_type=0,
        shape_dist_traveled=place * 412.5,
        route_id=route,
    )
    days = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
    period = {"start_date": 20240101, "end_date": 20241231}
    tables = {
        "stop_times": calls.drop("route_id"),
        "trips": calls.select("trip_id", "route_id", service_id=1).unique(),
        "routes": calls.select("route_id", route_type=3).unique(),
        "stops": calls.unique("stop_id").select(
            "stop_id", stop_lat=pl.col("stop_sequence") / 250, stop_lon=10
        ),
        "calendar": pl.DataFrame({"service_id": 1, **dict.fromkeys(days, 1), **period}),
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, table in tables.items():
            archive.writestr(f"{name}.txt", table.write_csv())


def run_import(kind: str, path: Path, flags: list[str]) -> tuple[Cost, dict]:
    """Run the command in a process of its own, and watch that."""
    command = [sys.executable, "-m", "busgym", "import", kind, str(path), *flags, "--json"]
    cpu_s, peak_bytes, start_s = 0.0, 0, time.monotonic()
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen(command, stdout=output)
        while process.poll() is None:
            try:
                cpu_s = sum(process.cpu_times()[:2])
                peak_bytes = max(peak_bytes, process.memory_info().rss)
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.03)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return Cost(cpu_s, peak_bytes, time.monotonic() - start_s), json.load(output)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stop-times", type=int, default=STOP_TIMES)
    large = parser.parse_args().stop_times
    small, costs = large // SMALLER_BY, {}
    with tempfile.TemporaryDirectory() as folder:
        feed = Path(folder, "feed.zip")
        for size in (small, large):
            write_feed(feed, size)
            costs["--from --to", size], facts = run_import("gtfs", feed, IMPORT)
            if facts["n_full_routes"] != ROUTES_PER_TRUNK or len(facts["stop_ids"]) != len(TRUNK):
                sys.exit("The import did not find the trunk.")
        for flags in (["--route", "0"], ["--list"]):
            costs[flags[0], large], _ = run_import("gtfs", feed, flags)
    rows = [
        [f"`{flags}`", f"{size:,}", f"{cost.cpu_s:.1f}", f"{cost.peak_bytes / 1e9:.2f}"]
        for (flags, size), cost in costs.items()
    ]
    print(table := markdown(["Flags", "Stop times", "CPU (s)", "Memory (GB)"], rows, labels=1))
    if large == STOP_TIMES:
        publish(DOCS / "importing.md", "cost", table)
    cost = costs["--from --to", large]
    growth = cost.cpu_s / costs["--from --to", small].cpu_s
    print(f"\n{SMALLER_BY} times the stop times take {growth:.1f} times the CPU time.")
    met = (
        cost.cpu_s < MOST_SECONDS
        and cost.peak_bytes < MOST_BYTES
        and growth < MOST_GROWTH * SMALLER_BY
    )
    targets = f"Linear, under {MOST_SECONDS} CPU s and {MOST_BYTES / 1e9} GB"
    print(f"{targets}: {'met' if met else 'MISSED'}.")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
