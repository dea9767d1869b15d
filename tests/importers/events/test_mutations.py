"""Damaged feeds and event files give a usable scenario or a refusal that names the file."""

import json
import os
import random

import pytest
import xlsxwriter
from transit_files import TUESDAY, csv_text, event_rows, town, with_route_20, write_feed

from busgym import load_scenario
from busgym.errors import InputError
from busgym.importers import import_events, import_gtfs, import_gtfs_route, list_corridors

# A longer search: BUSGYM_MUTATIONS=5000 pytest tests/importers/events/test_mutations.py
SEEDS = range(int(os.environ.get("BUSGYM_MUTATIONS", "60")))
CELLS = [
    *("", " ", "NA", "nan", "inf", "-1", "0", "1", "2", "1e308", "1e-9", "9" * 30, "1,5", "１２"),
    *(
        '"',
        '""',
        "\n",
        "\0",
        "\ufeff",
        "岗顶",
        "=1+1",
        "<script>",
        "[",
        "x" * 300,
        "007",
        "D",
        "wk",
    ),
    *("00:00:00", "25:61:00", "999:00:00", "7:00", "03/04/2024", "00010101", "99991231"),
    *("2024-03-19T23:59:59+14:00", "0001-01-01T00:00:00", "9999-12-31T24:00:00Z", "45370.3"),
]


def mutate_table(text, chance):
    rows = [line.split(",") for line in text.splitlines()] or [[""]]
    row = chance.choice(rows)
    column = chance.randrange(len(row))
    match chance.randrange(9):
        case 0 | 1 | 2:
            row[column] = chance.choice(CELLS)
        case 3:
            cell, share = chance.choice(CELLS), chance.choice([0.3, 1])
            for other in rows[1:]:
                other[column : column + 1] = (
                    [cell] if chance.random() < share else other[column:][:1]
                )
        case 4:
            rows = [other[:column] + other[column + 1 :] for other in rows]
        case 5:
            rows = rows[:1] + [other for other in rows[1:] if chance.random() < chance.random()]
        case 6:
            rows += chance.choices(rows, k=5)
        case 7:
            row[column] = chance.choice(chance.choice(rows))
        case 8:
            rows = rows[: chance.randrange(len(rows) + 1)]
    return "\n".join(map(",".join, rows))


def damage_bytes(path, chance):
    data = bytearray(path.read_bytes())
    for _ in range(chance.randint(1, 4) if data else 0):
        data[chance.randrange(len(data))] = chance.randrange(256)
    path.write_bytes(data if chance.random() < 0.8 else data[: chance.randrange(len(data) + 1)])


def check_outcome(path, importing):
    try:
        result = importing()
    except ValueError as error:
        assert type(error) is InputError
        assert str(error).startswith(str(path))
        assert "the imported scenario" not in str(error)
        return
    if isinstance(result, list):
        assert all(corridor["trips"] > 0 for corridor in result)
        return
    json.dumps(result.facts, allow_nan=False)
    result.save(path.with_name("scenario.toml"))
    assert load_scenario(path.with_name("scenario.toml")) == result.scenario


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mutated_feed_is_imported_or_refused(tmp_path, seed):
    chance = random.Random(seed)
    tables = with_route_20(town()) | {
        "calendar_dates": "service_id,date,exception_type\nwk,20240320,2\nwk,20240323,1\n",
        "frequencies": "trip_id,start_time,end_time,headway_secs\nX-26000,07:00:00,08:00:00,900\n",
    }
    tables["stop_times"] = tables["stop_times"].replace("07:01:00", "")
    for name in chance.choices([*tables, "stop_times", "stop_times"], k=chance.randint(1, 3)):
        tables[name] = mutate_table(tables[name], chance)
    feed = write_feed(tmp_path / "feed.zip", tables)
    if chance.random() < 0.15:
        damage_bytes(feed, chance)
    if (kind := chance.random()) < 0.2:
        check_outcome(feed, lambda: list_corridors(feed))
    elif kind < 0.6:
        check_outcome(feed, lambda: import_gtfs(feed, "007", "D", date=TUESDAY, episodes=1))
    else:
        check_outcome(feed, lambda: import_gtfs_route(feed, "20", date=TUESDAY, episodes=1))


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    feed = write_feed(tmp_path_factory.mktemp("feed") / "feed.zip", town())
    return import_gtfs(feed, "007", "D", date=TUESDAY).scenario


@pytest.mark.parametrize("seed", SEEDS)
def test_a_mutated_event_file_is_imported_or_refused(tmp_path, planned, seed):
    chance = random.Random(seed)
    rows = event_rows() + event_rows(starts_s=[26000, 27000], route="2")
    for row in rows if chance.random() < 0.5 else ():
        arrival, departure = row["actual_arrival_time"], row["actual_departure_time"]
        row.update(door_open=arrival, door_close=departure, schedule_arrival_time=arrival)
        row.update(departure_load=9, trip_stop_sequence="0NCD".index(row["stop_id"][0]), dwell=9)
    text = csv_text(rows)
    for _ in range(chance.randint(1, 4)):
        text = mutate_table(text, chance)
    path = tmp_path / chance.choice(["events.csv"] * 4 + ["events.xlsx"])
    if path.suffix == ".csv":
        path.write_text(text, encoding="utf-8")
    else:
        with xlsxwriter.Workbook(path) as book:
            sheet = book.add_worksheet()
            for index, line in enumerate(text.splitlines()):
                sheet.write_row(index, 0, line.split(","))
    if chance.random() < 0.2:
        damage_bytes(path, chance)
    settings = {
        "window": chance.choice([None, "07:00-09:00"]),
        "timezone": chance.choice([None, None, "Europe/Zurich"]),
        "episodes": chance.choice([0, 0, 2]),
        **chance.choice([{}, {"from_stop": "007", "to_stop": "D"}, {"refine": planned}]),
    }
    check_outcome(path, lambda: import_events(path, **settings))
