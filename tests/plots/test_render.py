import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pictured import ODD_NAMES, clockwork, eventful
from PIL import Image

import busgym
from busgym.cli.main import cli
from busgym.envs.single import CorridorEnv
from busgym.plots.spans import Excerpt
from busgym.plots.time_space import time_space_figure


@pytest.fixture
def render(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    busgym.save_scenario(eventful(), "odd.toml")
    return lambda *arguments: CliRunner().invoke(cli, ["render", "odd.toml", *arguments])


def test_the_csv_holds_each_policys_record_of_the_day_asked_for(render):
    assert render("--out", "day.csv", "--seed", "4", "--day", "2").exit_code == 0
    table = pd.read_csv("day.csv")
    results = busgym.evaluate(eventful(), ["none", "headway"], 3, seed=4)
    held = table[table.is_rush & (table.line_index < 3)].groupby("policy", sort=False)
    holds_s = (held.hold_before_s.sum() + held.hold_after_s.sum()) / 45
    assert holds_s.tolist() == pytest.approx([0, results.days("headway", "holding_s")[2]])
    assert set(table.stop) == {*ODD_NAMES, "'=1+1"} - {"=1+1"}


def test_a_diagram_is_written_with_odd_names(render):
    assert render("--out", "new/day.PNG", "--line", "$x^$").exit_code == 0
    with Image.open("new/day.PNG") as image:
        assert image.format == "PNG"


def test_a_diagram_draws_each_link_between_its_times_and_stops():
    records = {name: busgym.record_day(clockwork(), name) for name in ("none", "headway:eta=2")}
    figure = time_space_figure(Excerpt(records), ["X"])
    free, held = (
        [(path * (60, 1)).round(6).tolist() for path in axes.collections[1].get_segments()]
        for axes in figure.axes[:2]
    )
    assert [[170, 0], [230, 1]] in free
    assert [[220, 0], [280, 1]] in held
    assert [[125, 0], [185, 1]] not in free  # line Y, which is not picked out


def test_a_diagram_names_all_of_35_stops():
    figure = time_space_figure(Excerpt({"none": busgym.record_day("chengdu")}))
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) == 35
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_gif_has_a_frame_for_each_step_and_a_panel_for_each_policy(render):
    assert render("--out", "two.gif", "--minutes", "1", "--step", "10").exit_code == 0
    assert render("--out", "one.gif", "--minutes", "0.01", "--policy", "xuan").exit_code == 0
    with Image.open("two.gif") as two, Image.open("one.gif") as one:
        assert (two.n_frames, one.n_frames) == (6, 1)
        assert two.height > one.height + 100
        assert two.convert("RGB").getpixel((0, 0)) == (255, 255, 255)


def test_an_mp4_has_a_frame_for_each_step(render):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    assert render("--out", "day.mp4", "--minutes", "1", "--step", "10").exit_code == 0
    assert ffmpeg.count_frames_and_secs("day.mp4")[0] == 6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out day.txt", "must end in one of"),
        ("--out odd.toml/day.png", "cannot be written"),
        ("--out day.png --line nope", "unknown line 'nope'"),
        ("--out day.png --start 999", "start must lie within the day"),
        ("--out day.png --start nan", "start must lie within the day"),
        ("--out day.png --minutes 0", "length must be above 0"),
        ("--out day.png --step 5", "only an animation"),
        ("--out day.png --day -1", "day must be a whole number"),
        ("--out day.gif --line 岗顶", "only a diagram"),
        ("--out day.gif --step 0", "step must be a number"),
        ("--out day.gif --step 0.001", "limit of 2,000 frames"),
        ("--out day.csv --start 5", "holds the whole day"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_file(render, tmp_path, arguments, cause):
    result = render(*arguments.split())
    assert (result.exit_code, cause in result.stderr) == (2, True), result.output
    assert [path.name for path in tmp_path.iterdir()] == ["odd.toml"]


def test_an_occupied_path_is_refused_first_unless_forced(render, tmp_path):
    (tmp_path / "day.csv").write_bytes(b"mine")
    assert "already exists" in render("--out", "day.csv", "--policy", "nope").stderr
    assert (tmp_path / "day.csv").read_bytes() == b"mine"
    assert render("--out", "day.csv", "--force").exit_code == 0
    assert (tmp_path / "day.csv").read_bytes().startswith(b"policy,line,")


def test_the_usual_excerpt_is_the_last_hour_of_the_rush():
    excerpt = Excerpt({"none": busgym.record_day(eventful(rush_s=7200))})
    assert (excerpt.start_s, excerpt.end_s) == (3900, 7500)


def test_an_unfinished_day_is_refused():
    env = CorridorEnv(clockwork(), render_mode="ansi")
    env.reset(seed=0)
    env.step(np.float32([0]))
    with pytest.raises(ValueError, match="still under way"):
        Excerpt({"mine": env.batch.record(0)})
