import pytest

from busgym.scenario.notes import log_once


@pytest.fixture
def notes(caplog):
    """Gives busgym's notes since it was last called, as if this process had given none before."""
    log_once.cache_clear()

    def taken():
        messages = [each.getMessage() for each in caplog.records if each.name == "busgym"]
        caplog.clear()
        return messages

    return taken
