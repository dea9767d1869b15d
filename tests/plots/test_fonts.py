import pytest
from pictured import clockwork

import busgym
from busgym.plots import render, style
from busgym.plots.viewer import Viewer

UNDRAWABLE = "\U00016a40\U00016a41"  # Mro, for which matplotlib has no font
ONLY_IN_STIX = "\u2a36"


@pytest.fixture(autouse=True)
def only_matplotlibs_fonts(monkeypatch, notes):  # `notes` forgets those already given
    installed = {name: path for name, path in style._installed().items() if "mpl-data" in path}
    monkeypatch.setattr(style, "_installed", lambda: installed)
    yield
    style._family_with.cache_clear()


def day_with_stop(name):
    return busgym.record_day(clockwork(), overrides={"stops.B.name": name})


@pytest.mark.parametrize("suffix", [".svg", ".gif"])
def test_letters_that_no_font_has_get_one_note(tmp_path, caplog, suffix):
    render({"none": day_with_stop(UNDRAWABLE)}, tmp_path / f"day{suffix}", length_s=3)
    (note,) = caplog.messages
    assert "font is missing" in note
    assert UNDRAWABLE in note


def test_an_environments_frames_give_the_note_once_and_its_text_needs_none(caplog):
    record, viewer = day_with_stop(UNDRAWABLE), Viewer("rgb_array", 10)
    Viewer("ansi", 10).show(record, 100)
    assert caplog.messages == []
    viewer.show(record, 100)
    viewer.show(record, 110)
    assert len(caplog.messages) == 1


def test_any_installed_font_that_has_a_letter_is_used_without_a_note(caplog):
    assert style.font_families("Genève Ωμέγα Москва") == ["DejaVu Sans"]
    assert style.font_families(f"A{ONLY_IN_STIX}") == ["DejaVu Sans", "STIXGeneral"]
    Viewer("rgb_array", 10).show(day_with_stop(f"Genève {ONLY_IN_STIX}"), 100)
    assert caplog.messages == []
