"""The largest corridors, overloaded ones, and the engine run as plain Python."""

import os
import subprocess
import sys

import numpy as np
import pytest
from corridors import column, corridor, day, line, measures, stop

import busgym


def test_200_stops_100_lines_and_a_24_hour_rush_run_to_the_end():
    measured = measures(busgym.uniform_corridor(200, 100, rush_s=86_400), "schedule")
    assert len(measured["stop_delay_s"]) == 200
    assert np.isfinite([*measured["stop_delay_s"], *measured["line_trip_time_s"]]).all()


def test_an_overloaded_corridor_runs_to_its_end_and_its_stop_is_named():
    # Bus k waits 100 (k - 1) s at the first stop, and leaves it just in time for the second.
    stops = [stop("Jam"), stop("Calm", link_s=10)]
    results = busgym.evaluate(
        corridor(stops, [line("A")], rush_s=10_000, lost_time_s=200), "none", 2
    )
    assert results.estimate(0, "stop_delay_s").mean.tolist() == [100 * 99 / 2, 0]
    assert results.overloaded_stops(0) == ["Jam"]
    assert "Jam" in str(results).partition("Overloaded")[2]


def test_a_corridor_that_never_clears_is_refused_with_the_stop_and_a_remedy():
    # Each stop multiplies the bus's lateness by ten. The crowd at S0 brings the limit near.
    stops = [stop("S0", boarding_s=0), *(stop(f"S{index}", link_s=60) for index in range(1, 30))]
    scenario = corridor(stops, [line("A", [100], boardings_per_h=[1e6] + [1620] * 29)])
    with pytest.raises(ValueError, match=r"does not clear.*stop 'S\d+'.*capacity"):
        measures(scenario)
    ends_s = column(day(scenario, alighting="explicit", capacity=50), "departure_s")
    assert ends_s[-1] == 100 + 30 * 10 + 29 * 60


def test_a_line_without_a_bus_leaves_the_others_running():
    lines = [line("late", offset_s=5000), line("A", [100])]
    assert column(day(corridor([stop("S1")], lines), "headway:by=group"), "departure_s") == [110]


def test_a_corridor_in_which_nothing_takes_time_ends():
    lines = [line(name, [0, 0, 0], boardings_per_h=[100, 100]) for name in "AB"]
    scenario = corridor([stop("S1"), stop("S2", link_s=0)], lines, lost_time_s=0, boarding_s=0)
    assert column(day(scenario, control_points=["entry", "S1"]), "departure_s") == [0] * 12


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {
            "alighting": "explicit",
            "capacity": 12,
            "overtaking": "limited",
            "link_distribution": "gamma",
            "link_passing": False,
            "control_points": ["entry", "S2"],
            "demand_profile": [1, 2],
        },
    ],
    ids=["plain", "options"],
)
def test_the_engine_gives_the_same_day_as_plain_python(keys, tmp_path):
    scenario = busgym.uniform_corridor(3, 2, warmup_s=200, rush_s=900, **keys)
    busgym.save_scenario(scenario, tmp_path / "tiny.toml")
    program = (
        "import busgym, numpy;"
        "numpy.save('day', busgym.record_day('tiny.toml', 'xuan').table['departure_s'])"
    )
    subprocess.run(
        [sys.executable, "-W", "error", "-c", program],
        cwd=tmp_path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        check=True,
    )
    compiled_s = day(scenario, "xuan")["departure_s"]
    assert np.load(tmp_path / "day.npy") == pytest.approx(compiled_s, rel=1e-12)
