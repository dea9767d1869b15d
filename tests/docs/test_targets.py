"""The project's own targets stand in benchmarks/README.md, and the manual gives plain figures."""

import re
import shutil

from benchmarks.pages import DOCS, TARGETS
from benchmarks.speed import __main__ as speed
from benchmarks.speed.rows import TABLES, Reading, Target

MET_OR_MISSED = re.compile(r": met\b|\*\*missed\*\*|\(missed\)")


def test_the_manual_calls_no_target_met_or_missed():
    assert MET_OR_MISSED.search(TARGETS.read_text(encoding="utf-8"))
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        assert not MET_OR_MISSED.search(page.read_text(encoding="utf-8")), page.name


def test_one_run_writes_the_targets_and_every_table_of_the_speed_page(tmp_path, monkeypatch):
    shutil.copy(DOCS / "speed.md", tmp_path)
    shutil.copy(TARGETS, tmp_path)
    monkeypatch.setattr(speed, "DOCS", tmp_path)
    monkeypatch.setattr(speed, "TARGETS", tmp_path / "README.md")
    rows = [Target("Slow", 1, 2), *(Reading(table, [f"Of {table.mark}"]) for table in TABLES)]
    monkeypatch.setattr(speed, "PARTS", {"made up": lambda: rows})

    speed.main([])

    assert "| Slow | ≤ 1 | 2.00 (missed) |" in (tmp_path / "README.md").read_text(encoding="utf-8")
    page = (tmp_path / "speed.md").read_text(encoding="utf-8")
    assert "Slow" not in page
    assert all(f"| Of {table.mark} |" in page for table in TABLES)
