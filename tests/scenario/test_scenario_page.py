"""The page on scenarios keeps up with the schema."""

import re
from pathlib import Path

import pytest
from corridors import measures

import busgym

PAGE = (Path(__file__).parents[2] / "docs" / "scenario.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("heading", "model"),
    [
        ("Top level", busgym.Scenario),
        ("`[[stops]]`", busgym.Stop),
        ("A stop's `signals`", busgym.Signal),
        ("`[[lines]]`", busgym.Line),
        ("`[[incidents]]`", busgym.Incident),
    ],
)
def test_each_table_lists_exactly_the_keys_of_the_schema(heading, model):
    section = PAGE.partition(f"### {heading}\n")[2].partition("\n#")[0]
    first_cells = " ".join(re.findall(r"^\| (.+?) \|", section, re.MULTILINE))
    assert set(re.findall(r"`(\w+)[`=]", first_cells)) == set(model.model_fields) - {
        "stops",
        "lines",
        "incidents",
    }


def test_the_worked_example_runs_and_gains_from_its_extra_berth(tmp_path):
    path = tmp_path / "high-street.toml"
    path.write_text(PAGE.partition("```toml\n")[2].partition("```")[0], encoding="utf-8")
    before, after = measures(path), measures(path, **{"stops.Market.berths": 2})
    assert after["stop_delay_s"][1] < before["stop_delay_s"][1]
