"""A Python caller is told of `import_events`'s arguments, and a command's user of flags."""

import pytest
from transit_files import csv_text, event_rows, without, write_events

from busgym.errors import InputError, naming_flags
from busgym.importers import import_events


@pytest.mark.parametrize(
    ("settings", "in_python", "flag"),
    [
        ({"episodes": -1}, "episodes must", "--episodes must"),
        ({"routes": ["none"]}, "routes: unknown", "--route: unknown"),
        ({"headways_s": {"none": 60}}, "headways_s: unknown", "--headway: unknown"),
        ({"sheet": "a"}, "so sheet has no use", "so --sheet has no use"),
        ({"columns": {"a": "b"}}, "columns={'a': 'b'}: ", "--column a=b: "),
        (
            {"refine": "guangzhou", "to_stop": "A"},
            "to_stop: has no use with refine",
            "--to: has no use with --refine",
        ),
    ],
)
def test_a_refusal_names_what_its_caller_wrote(tmp_path, settings, in_python, flag):
    path = tmp_path / "events.csv"
    write_events(path, csv_text(event_rows()))
    with pytest.raises(InputError, match=in_python) as refusal:
        import_events(path, **settings)
    assert "--" not in str(refusal.value).replace(str(path), "")
    with naming_flags(), pytest.raises(InputError, match=flag):
        import_events(path, **settings)


def test_a_warning_shows_the_argument_but_the_scenario_stores_the_flag(tmp_path):
    path = tmp_path / "events.csv"
    write_events(path, csv_text(without(event_rows(), "route_id")))
    imported = import_events(path, episodes=0)
    assert "columns={'route_id': COLUMN}" in " ".join(imported.facts["warnings"])
    assert "--column route_id=COLUMN" in " ".join(imported.scenario.warnings)
