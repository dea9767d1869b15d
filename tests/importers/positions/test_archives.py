"""The same pings in every form that an archive takes, and the command."""

import datetime
import gzip
import itertools
import json
import shlex
import zipfile

import polars as pl
import pytest
from click.testing import CliRunner
from google.transit.gtfs_realtime_pb2 import FeedMessage
from position_files import STARTS_S, feed_tables, morning, run_import
from transit_files import csv_text, write_feed

import busgym
from busgym.cli.main import cli
from busgym.errors import InputError
from busgym.importers.positions import archive
from busgym.importers.tables import Limits

ROWS = sorted(morning(), key=lambda row: row["timestamp"])
ZURICH = datetime.timezone(datetime.timedelta(hours=1))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run_import(tmp_path_factory.mktemp("clean"), ROWS)[1]


def renamed(*headings):
    return [dict(zip(headings, row.values(), strict=True)) for row in ROWS]


def timed(form, zone=ZURICH):
    moments = (datetime.datetime.fromtimestamp(row["timestamp"], zone) for row in ROWS)
    return [row | {"timestamp": f"{one:{form}}"} for row, one in zip(ROWS, moments, strict=True)]


@pytest.mark.parametrize(
    "headings",
    [
        "event_timestamp trip_id_performed vehicle_id latitude longitude",
        "vehicle.timestamp vehicle.trip.trip_id vehicle.vehicle.id vehicle.position.latitude "
        "vehicle.position.longitude",
        "timestamp trip.trip_id vehicle.id position.latitude position.longitude",
        "Time Trip Bus LAT LNG",
        "tmstmp tatripid vid lat lon",
        "RecordedAtTime DatedVehicleJourneyRef VehicleRef Latitude Longitude",
    ],
)
def test_the_usual_headings_are_known(tmp_path, clean, headings):
    imported, times_s = run_import(tmp_path, renamed(*headings.split()))
    assert times_s == clean
    assert set(imported.facts["columns"].values()) == set(headings.split())


def test_another_heading_can_be_named(tmp_path, clean):
    rows = renamed("Zeit", "trip_id", "vehicle_id", "Breite", "lon")
    with pytest.raises(InputError, match=r"'event_timestamp' is missing.*also missing: 'latitude'"):
        run_import(tmp_path, rows)
    assert run_import(tmp_path, rows, columns={"time": "Zeit", "lat": "Breite"})[1] == clean


@pytest.mark.parametrize(
    "rows",
    [
        timed("%Y-%m-%d %H:%M:%S"),
        timed("%Y-%m-%dT%H:%M:%S%z"),
        timed("%Y-%m-%dT%H:%M:%SZ", datetime.UTC),
        timed("%m/%d/%Y %I:%M:%S %p"),
        timed("%Y%m%d%H%M%S"),
        [row | {"date": "19.03.2024"} for row in timed("%H:%M:%S")],
        *([r | {"timestamp": r["timestamp"] * 1000**n} for r in ROWS] for n in (1, 2, 3)),
        [row | {"trip_id": row["trip_id"].upper()} for row in ROWS],
    ],
)
def test_other_spellings_give_the_same_times(tmp_path, clean, rows):
    assert run_import(tmp_path, rows)[1] == clean


def test_utc_that_does_not_say_so_is_refused_until_the_user_does(tmp_path, clean):
    rows = timed("%Y-%m-%d %H:%M:%S", datetime.UTC)
    with pytest.raises(InputError, match=r"1\.0 hours early.*timezone='Europe/Zurich'"):
        run_import(tmp_path, rows)
    assert run_import(tmp_path, rows, timezone="Europe/Zurich")[1] == clean


def test_a_feed_without_a_zone_needs_one_only_for_times_that_state_theirs(tmp_path, clean):
    tables = feed_tables() | {"agency": ""}
    with pytest.raises(InputError, match="no agency_timezone"):
        run_import(tmp_path, ROWS, tables)
    assert run_import(tmp_path, timed("%Y-%m-%d %H:%M:%S"), tables)[1] == clean


def test_bare_times_that_pass_midnight_stay_on_their_service_date(tmp_path):
    starts_s = range(23 * 3600 + 300, 25 * 3600, 600)
    rows, tables = morning(starts_s), feed_tables(starts_s)
    clocks = (datetime.datetime.fromtimestamp(row["timestamp"], ZURICH).time() for row in rows)
    bare = [
        r | {"timestamp": one, "start_date": 20240319} for r, one in zip(rows, clocks, strict=True)
    ]
    assert run_import(tmp_path, bare, tables)[1] == run_import(tmp_path, rows, tables)[1]


def snapshots(own_times=True):
    """One for each moment, by file name."""
    for time_s, rows in itertools.groupby(ROWS, lambda row: row["timestamp"]):
        feed = FeedMessage(
            header={"gtfs_realtime_version": "2.0", "timestamp": time_s + 9 * own_times}
        )
        feed.entity.add(id="news", trip_update={"trip": {"trip_id": "e25200"}})
        for row in rows:
            ping = {"trip": {"trip_id": row["trip_id"]}, "vehicle": {"id": row["vehicle_id"]}}
            ping["position"] = {name: row[name] for name in ("latitude", "longitude")}
            feed.entity.add(id="bus", vehicle=ping | ({"timestamp": time_s} if own_times else {}))
        yield f"{time_s % 7}/{time_s}.pb", feed.SerializeToString()


def written(path, files):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as packed:
            for name, content in files.items():
                packed.writestr(name, content)
        return path
    for name, content in files.items():
        (path / name).parent.mkdir(parents=True, exist_ok=True)
        (path / name).write_bytes(content)
    return path


@pytest.mark.parametrize(("name", "own_times"), [("folder", True), ("all.zip", False)])
def test_snapshots_are_read_and_the_damaged_ones_named(tmp_path, name, own_times):
    files = dict(snapshots(own_times))
    first = next(iter(files))
    junk = {"cut.pb": files[first][:-9], "empty.pb": b"", "error.pb": b"<html>", ".DS_Store": b"\0"}
    files[f"{first}.gz"] = gzip.compress(files.pop(first))
    imported, times_s = run_import(tmp_path, written(tmp_path / name, files | junk))
    assert times_s == {
        f"e{start_s}": pytest.approx(list(range(start_s, start_s + 600, 100)), abs=3)
        for start_s in STARTS_S
    }
    assert imported.facts["pings"] == len(ROWS)
    assert "Skipped 3 files" in str(imported)


def parquet(rows, path):
    table = pl.DataFrame(rows).select(
        vehicle=pl.struct(
            timestamp=pl.from_epoch("timestamp").dt.replace_time_zone("UTC"),
            trip=pl.struct("trip_id"),
            position=pl.struct("latitude", "longitude"),
        )
    )
    table.write_parquet(path)
    return path


def test_parquet_gzip_workbooks_and_several_files_give_the_same_times(tmp_path, clean):
    text = csv_text(ROWS).encode()
    files = {
        "a.csv.gz": gzip.compress(csv_text(ROWS[:100]).encode()),
        "b.csv": csv_text(ROWS[100:]).replace(",", ";").replace(".", ",").encode("utf-16"),
        "README.md": b"Pings of route 9.",
    }
    packed = {"day=1/part": parquet(ROWS, tmp_path / "nested.parquet").read_bytes()}
    pl.DataFrame(ROWS).write_excel(tmp_path / "book.xlsx", float_precision=7)
    written(tmp_path, {"one.csv.gz": gzip.compress(text)})
    for source in (
        *(tmp_path / name for name in ("nested.parquet", "book.xlsx", "one.csv.gz")),
        written(tmp_path / "tables", files),
        written(tmp_path / "tables.zip", files),
        written(tmp_path / "parts.zip", packed),
        [tmp_path / "tables" / name for name in ("b.csv", "a.csv.gz")],
    ):
        assert run_import(tmp_path, source)[1] == clean


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"time,trip,lat,lon\n", "no vehicle positions"),
        (b"PAR1 and no more", "not a readable Parquet file"),
        (b"PK\x03\x04 and no more", "not a readable zip"),
        (gzip.compress(b"time,trip,lat,lon\n" * 99)[:-20], "damaged gzip"),
        (next(snapshots())[1][:-9], "damaged GTFS-Realtime snapshot"),
        (FeedMessage(header={"gtfs_realtime_version": "2.0"}).SerializeToString(), "trip updates"),
    ],
    ids=range(7),
)
def test_a_file_that_cannot_be_read_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"bad.bin: .*{cause}"):
        run_import(tmp_path, written(tmp_path, {"bad.bin": content}) / "bad.bin")


def test_an_archive_past_the_limits_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "vast.csv").open("wb") as file:
        file.truncate(archive.LIMITS.size_bytes + 1)  # which takes no room on the disk
    with pytest.raises(InputError, match="the limit is 8 GB"):
        run_import(tmp_path, tmp_path / "vast.csv")
    monkeypatch.setattr(archive, "LIMITS", Limits(10**9, 200))
    halves = {f"{half}.csv": csv_text(ROWS[half::2]).encode() for half in (0, 1)}
    for source in (ROWS, parquet(ROWS, tmp_path / "a.parquet"), written(tmp_path / "two", halves)):
        with pytest.raises(InputError, match="than the limit of 200"):
            run_import(tmp_path, source)


def test_an_id_that_looks_like_a_formula_stays_text(tmp_path):
    run_import(tmp_path, [row | {"vehicle_id": "=1+1"} for row in ROWS])
    assert set(pl.read_csv(tmp_path / "events.csv")["vehicle_id"]) == {"'=1+1"}


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_feed(tmp_path / "feed.zip", feed_tables())
    written(tmp_path, {"pings.csv": csv_text(ROWS).encode()})
    return lambda line: CliRunner().invoke(cli, shlex.split(line), catch_exceptions=False)


IMPORT = "import positions pings.csv --feed feed.zip --route 9 --episodes 2"


def test_the_command_writes_the_scenario_and_the_events_and_overwrites_neither(run, tmp_path):
    facts = json.loads(run(f"{IMPORT} --out 9.toml --events 9.csv --compliance 0.5 --json").stdout)
    assert (facts["visits"], facts["next_command"]) == (6 * len(STARTS_S), "busgym report 9.toml")
    scenario = busgym.load_scenario("9.toml")
    assert (scenario.hold_at, scenario.compliance) == ("stop", 0.5)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for flags, cause in (
        ("--events 9.csv", "already exists"),
        ("--events new.csv --out 9.toml", "already exists"),
        ("--events pings.csv --force", "holds the positions"),
        ("--events new.xlsx", "must end in .csv"),
        ("--events new.csv --direction 1", "unknown direction"),
        ("--events new.csv --window 15:00-16:00", "15:00-16:00"),
    ):
        assert cause in run(f"{IMPORT} {flags}").stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_scenario_from_the_feed_can_be_refined(run):
    run("import gtfs feed.zip --route 9 --direction 0 --episodes 0 --out planned.toml")
    assert run(f"{IMPORT} --refine planned.toml --out refined.toml").exit_code == 0
    sources = dict(busgym.load_scenario("refined.toml").sources)
    assert sources["stops.*.link_sd_s"] != "assumed"


def test_the_importer_of_stop_events_points_here(run):
    assert "`busgym import positions`" in run("import events pings.csv").stderr
