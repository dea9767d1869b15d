"""Simulated days as TIDES files, which `import_events` reads back."""

import datetime
from pathlib import Path

import polars as pl

from busgym.control.record import DayRecord
from busgym.errors import InputError, check_count
from busgym.evaluation.rollout import record_day
from busgym.files import PathLike, check_output_folder, write_csv
from busgym.policies.lookup import PolicyLike
from busgym.scenario import ScenarioLike, load_scenario

_FIRST_DATE = datetime.date(2024, 1, 1)
_RUSH_START = datetime.time(7)
_MOST_DAYS = 1000
_TIMES = {
    "actual_arrival_time": "arrival_s",
    "actual_departure_time": "departure_s",
    "door_open": "door_open_s",
    "door_close": "door_close_s",
}


def export_tides(
    scenario: ScenarioLike,
    folder: PathLike,
    *,
    days: int = 20,
    policy: PolicyLike = "none",
    seed: int = 0,
    overwrite: bool = False,
) -> None:
    """Write simulated days to `stop_visits.csv` and `trips_performed.csv` in a folder.

    The days are the weekdays from 2024-01-01. Each rush starts at 07:00, after its warm-up.
    The scenario needs `alighting = "explicit"`, or it has no alightings to count.
    """
    corridor = load_scenario(scenario)
    if corridor.alighting != "explicit":
        raise InputError(f'{corridor.name}: counting alightings needs alighting = "explicit"')
    days = check_count("days", days, 1, _MOST_DAYS)
    target = check_output_folder(folder, overwrite)
    visits = pl.concat(
        _visits(record_day(corridor, policy, seed, day), _weekday(day)) for day in range(days)
    )
    trips = visits.select("service_date", "trip_id_performed", "vehicle_id", "route_id")
    _write(target / "stop_visits.csv", visits.drop("route_id"))
    _write(target / "trips_performed.csv", trips.unique(maintain_order=True))


def _weekday(index: int) -> datetime.date:
    weeks, days = divmod(index, 5)
    return _FIRST_DATE + datetime.timedelta(weeks=weeks, days=days)


def _visits(record: DayRecord, date: datetime.date) -> pl.DataFrame:
    start = datetime.datetime.combine(date, _RUSH_START)

    def timestamp(column: str) -> pl.Expr:
        since_start_ms = ((pl.col(column).fill_nan(None) - record.scenario.warmup_s) * 1000).round()
        moment = pl.lit(start) + pl.duration(milliseconds=since_start_ms.cast(pl.Int64))
        return moment.dt.to_string("%Y-%m-%dT%H:%M:%S%.3f")

    rows = pl.DataFrame({name: column.tolist() for name, column in record.table.items()})
    if "vehicle" not in rows.columns:
        rows = rows.with_columns(vehicle="bus", rest_after_s=0.0)
    # On the street, a bus leaves a stop when its layover there is over.
    rest_s = pl.col("rest_after_s").fill_nan(0)
    if "wait_start_s" in rows.columns:  # a wait in the berth is over when the bus departs
        rest_s = pl.when(pl.col("wait_start_s").is_nan()).then(rest_s).otherwise(0)
    rows = rows.with_columns(pl.col("departure_s") + rest_s)
    trip = pl.format("{}-{}", "line", "bus")
    sequence = pl.int_range(1, pl.len() + 1).over("line", "bus")
    return rows.filter(~pl.col("is_skipped")).select(
        service_date=pl.lit(date),
        trip_id_performed=trip,
        trip_stop_sequence=sequence,
        vehicle_id=pl.format("{}-{}", "line", "vehicle"),
        route_id="line",
        stop_id="stop",
        schedule_arrival_time=pl.when(sequence == 1).then(timestamp("slot_s")),
        **{field: timestamp(column) for field, column in _TIMES.items()},
        boarding_1="boardings",
        alighting_1="alightings",
        departure_load="load",
    )


def _write(path: Path, rows: pl.DataFrame) -> None:
    write_csv(path, rows.columns, rows.iter_rows())
