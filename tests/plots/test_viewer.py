import itertools
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from pictured import ODD_NAMES, clockwork, eventful

import busgym
from busgym.plots.frames import text_mask
from busgym.plots.spans import Activity, day_spans, during, rest_bays
from busgym.plots.street import BUS_HEIGHT, BUS_WIDTH, lay_out_street, place_buses
from busgym.plots.style import line_color
from busgym.plots.viewer import Viewer


def plain(text):
    return re.sub(r"\x1b\[[0-9;]*m", "", text)


def pixels_of_line(frame, line):
    street = frame[:-50]  # the legend shows every line
    return np.nonzero((street == list(bytes.fromhex(line_color(line)[1:]))).all(axis=2))


def test_a_frame_shows_the_buses_in_order_and_in_their_lines_colours():
    record, viewer = busgym.record_day(clockwork()), Viewer("rgb_array", 10)
    before, frame = viewer.show(record, 50), viewer.show(record, 115)
    assert all(len(pixels_of_line(before, line)[0]) == 0 for line in range(3))
    front, rear, queued = (pixels_of_line(frame, line)[1].mean() for line in range(3))
    assert front > rear > queued


def test_a_frame_shows_waiting_patrons():
    record, viewer = busgym.record_day(eventful()), Viewer("rgb_array", 10)
    crowded = viewer.show(record, 900)
    record.waiting = lambda times_s: np.zeros((1, 4), int)
    assert (crowded[100:] != viewer.show(record, 900)[100:]).any()


@pytest.mark.parametrize(
    "scenario",
    [
        eventful(alighting="explicit"),
        busgym.uniform_corridor(1, 1, berths=50),
        busgym.uniform_corridor(200, 25, rush_s=900),
    ],
    ids=["odd", "one stop", "200 stops"],
)
def test_frames_have_one_even_size_on_any_corridor(scenario):
    frame = Viewer("rgb_array", 10).show(busgym.record_day(scenario, "headway"), 800)
    assert (frame.shape, frame.dtype) == ((560, 960, 3), np.uint8)


def test_record_video_stores_a_frame_for_each_step(tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    pytest.importorskip("moviepy")
    env = gym.make("busgym/Corridor-v0", scenario=clockwork(), render_mode="rgb_array")
    with gym.wrappers.RecordVideo(env, str(tmp_path / "videos")) as recorder:
        recorder.reset(seed=0)
        for _ in range(4):
            recorder.step(np.float32([0]))
    (video,) = (tmp_path / "videos").glob("*.mp4")
    assert ffmpeg.count_frames_and_secs(video)[0] == 5


def test_text_shows_berths_from_rear_to_front_then_the_queue():
    text = Viewer("ansi", 10).show(busgym.record_day(clockwork()), 115)
    assert re.search(r"^A +0 +0 +\[Y \]\[X \]  Z$", plain(text), re.MULTILINE)
    assert "\x1b[38;2;0;114;178mX" in text


def test_text_shows_held_and_blocked_buses():
    viewer = Viewer("ansi", 10)
    assert "(hold)  X\n" in plain(viewer.show(busgym.record_day(clockwork(), "headway:eta=2"), 160))
    record = busgym.record_day(eventful())
    spans = day_spans(record)
    text = plain(viewer.show(record, spans["start_s"][spans["activity"] == Activity.BLOCKED][0]))
    assert "!]" in text
    assert text.count("(hold)") == 3
    assert all(f"\n{name} " in text for name in ODD_NAMES[1:])


def test_without_a_display_human_mode_says_so_once_and_goes_on(monkeypatch, caplog):
    tkinter = pytest.importorskip("tkinter")

    def refuse():
        raise tkinter.TclError("no display")

    monkeypatch.setattr(tkinter, "Tk", refuse)
    with gym.make("busgym/Corridor-v0", scenario=clockwork(), render_mode="human") as env:
        env.reset(seed=0)
        env.step(np.float32([0]))
        assert env.render() is None
    assert caplog.text.count("cannot open a window (no display)") == 1


def test_the_viewer_loads_neither_environments_nor_evaluation():
    code = "import sys, busgym.plots.viewer; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"busgym.evaluation", "busgym.control.record", "matplotlib.pyplot"} & set(loaded)


@pytest.mark.parametrize("width", [200, 380, 1200])
@pytest.mark.parametrize("name", ["uniform", "chengdu", "two-way"])
def test_standing_buses_and_names_never_overlap_or_leave_the_street(name, width):
    scenario = busgym.load_scenario(name)
    holds = {(Activity.HELD, place) for place in (-1, 0, 5, len(scenario.stops) - 1)}
    street = lay_out_street(scenario, holds | rest_bays(scenario), width)
    stacks = [stack for bays in street.bays.values() for stack in bays.values()]
    stacks += [site.queue for site in street.sites]
    spots = np.array(
        [spot for stack in stacks for spot in stack.spots]
        + [spot for site in street.sites for spot in site.berths]
    )
    overlaps = (abs(spots[:, None] - spots) < (BUS_WIDTH, BUS_HEIGHT)).all(axis=2)
    assert overlaps.sum() == len(spots)
    assert (spots >= 0).all()
    assert (spots <= (street.width - BUS_WIDTH, street.height - BUS_HEIGHT)).all()
    for one, other in itertools.combinations(street.labels, 2):
        assert one.y != other.y or one.right <= other.left or other.right <= one.left
    assert all(0 <= label.left < label.right <= street.width for label in street.labels)


def test_a_queue_too_long_to_draw_shows_its_count():
    lines = [
        {"name": "X", "timetable_s": list(range(100, 130)), "arrival_spread": 0}
        | {"boardings_per_h": [0, 0, 0]}
    ]
    scenario = clockwork(lines=lines, lost_time_s=100)
    spans = during(day_spans(busgym.record_day(scenario)), 140, 140)
    _, overflows = place_buses(lay_out_street(scenario, set(), 600), spans, 140)
    assert [count for _, count in overflows] == [28]


def test_a_long_name_is_shortened_to_its_room():
    assert 40 < text_mask("Avenida de la Constitución 岗顶" * 5, 12, 60).width <= 62
