import pytest
from transit_files import write_events

from busgym.importers import import_events


@pytest.fixture
def imported(tmp_path):
    def run(rows, **settings):
        path = write_events(tmp_path / "events.csv", rows)
        return import_events(path, **{"window": "07:00-09:00", "episodes": 0, **settings})

    return run
