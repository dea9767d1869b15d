"""The date that an import chooses when it is given none."""

import datetime
import random

import pytest
from transit_files import LOCAL, WEEK, feed_of, town, write_feed

from busgym.importers import import_gtfs

CHANGES = "service_id,date,exception_type\n"
DAYS = [datetime.date(2024, 1, 1) + datetime.timedelta(day) for day in range(60)]


def default_date(tmp_path, tables):
    return import_gtfs(write_feed(tmp_path / "feed.zip", tables), "007", "D").facts["service_date"]


def test_weeks_of_holiday_at_the_start_of_a_feed_are_passed_over(tmp_path):
    closed = "".join(f"wk,202401{day},2\n" for day in range(15, 32))
    assert default_date(tmp_path, town() | {"calendar_dates": CHANGES + closed}) == "2024-02-01"


def test_a_calendar_without_ends_has_a_date(tmp_path):
    tables = town() | {"calendar": WEEK + "wk,0,0,0,0,0,1,0,19000101,99991231\n"}
    assert datetime.date.fromisoformat(default_date(tmp_path, tables)).weekday() == 5


@pytest.mark.parametrize("seed", range(5))
def test_the_date_is_the_weekday_with_the_most_trips(tmp_path, seed):
    draw, starts_s = random.Random(seed), range(26000, 27200, 100)
    tables = feed_of(("1", starts_s, LOCAL)) | {"calendar": WEEK, "calendar_dates": CHANGES}
    trips = dict.fromkeys(DAYS, 0)
    for start_s in starts_s:
        service = f"s{start_s}"
        tables["trips"] = tables["trips"].replace(f"wk,1-{start_s}", f"{service},1-{start_s}")
        week, (first, last) = draw.choices([0, 1], k=7), sorted(draw.sample(DAYS, 2))
        tables["calendar"] += f"{service},{','.join(map(str, week))},{first},{last}\n"
        changes = {day: draw.choice([1, 2]) for day in draw.sample(DAYS, 20)}
        tables["calendar_dates"] += "".join(f"{service},{d},{k}\n" for d, k in changes.items())
        for day in DAYS:
            usual = first <= day <= last and week[day.weekday()]
            trips[day] += changes[day] == 1 if day in changes else usual
    busiest = max((day for day in DAYS if day.weekday() < 5), key=trips.get)
    assert default_date(tmp_path, tables) == str(busiest)
