"""What the tests of corridors from a feed share."""

import pytest
from transit_files import TUESDAY, write_feed

from busgym.importers import import_gtfs


@pytest.fixture
def imported(tmp_path):
    def run(tables, first="007", last="D", **settings):
        feed = write_feed(tmp_path / "feed.zip", tables)
        return import_gtfs(feed, first, last, **{"date": TUESDAY, "episodes": 0, **settings})

    return run
