import pytest

from busgym.scenario.notes import _log_if_new


@pytest.fixture
def notes(caplog):
    """Gives busgym's notes since it was last called, as if this process had given none before."""
    _log_if_new.cache_clear()

    def taken():
        messages = [each.getMessage() for each in caplog.records if each.name == "busgym"]
        caplog.clear()
        return messages

    return taken
