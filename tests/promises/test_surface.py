import importlib
from pathlib import Path

import pytest
from promises import snapshots


@pytest.fixture(scope="module")
def surface():
    return snapshots.surface()


def test_no_public_name_argument_or_flag_disappears_or_changes(surface):
    promised = snapshots.read(snapshots.SURFACE)
    # The file also has the signature that one version of Python gives to every enum.
    ours = {name: promised[name] for name in promised if not name.startswith("busgym.Phase(")}
    assert {name: surface.get(name) for name in ours} == ours


def test_every_addition_is_recorded(surface):
    additions = surface.keys() - snapshots.read(snapshots.SURFACE).keys()
    assert not additions, "run python tests/promises/snapshots.py"


def test_the_api_page_lists_every_public_name():
    page = (Path(__file__).parents[2] / "docs" / "api.md").read_text(encoding="utf-8")
    headings = {line for line in page.splitlines() if line.startswith("### ")}
    for module in snapshots.MODULES:
        names = importlib.import_module(module).__all__
        assert {f"### `{module}.{name}`" for name in names} <= headings
