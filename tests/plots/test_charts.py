import itertools
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pytest
from matplotlib.text import Text
from pictured import ODD_NAMES

import busgym
from busgym.evaluation.estimates import Estimate
from busgym.plots.charts import plot_by_line, plot_by_stop, plot_trade_off
from busgym.plots.figures import add_legend, figure_bytes, new_figure, save_figure
from busgym.plots.style import line_color, policy_style, policy_styles, shorten

RULES = ["none", "headway", "schedule", "daganzo", "xuan", "daganzo-pilachowski"]
RULES += ["bartholdi", "berrebi"]


def around(mean, margin=0.01):
    return Estimate(mean, margin / 2, mean - margin, mean + margin)


def count_collisions(figure, texts):
    figure.draw_without_rendering()
    boxes = [Text.get_window_extent(text) for text in texts]
    return sum(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_each_rule_has_a_colour_and_a_marker_of_its_own():
    styles = [policy_style(name) for name in [*RULES, "agent:delay", "python:mine.policy"]]
    assert len({style.color for style in styles}) == len({style.marker for style in styles}) == 10


@pytest.mark.parametrize("rule", RULES)
def test_spelling_out_a_rules_defaults_keeps_its_look(rule):
    assert policy_style(busgym.make_policy(rule).name) == policy_style(rule)


def test_variants_differ_in_more_than_colour_and_leave_the_rule_its_look():
    names = ["headway", *(f"headway:eta={eta}" for eta in (0.5, 0.6, 0.7, 0.8, 1))]
    names += ["agent:delay", "agent:regular", "agent:runs/mine"]
    styles = policy_styles(names)
    assert len({style[1:] for style in styles.values()}) == len(names)
    assert styles["headway"] == policy_style("headway")
    assert styles == policy_styles(reversed(names))


def test_thirty_lines_have_thirty_colours():
    assert len({line_color(index) for index in range(30)}) == 30


def test_a_shortened_name_keeps_both_ends():
    assert shorten("Central Station, platform 12", 13) == "Central …m 12"


@pytest.mark.parametrize("plot", [plot_by_stop, plot_by_line])
@pytest.mark.parametrize("stops", [1, 10, 35, 200])
def test_labels_along_the_axis_do_not_collide(plot, stops):
    figure, (axes,) = new_figure(size=(8, 4))
    names = [f"Long Street number {index}" for index in range(stops)]
    plot(axes, names, {"none": around(np.arange(stops))}, "Delay (s)")
    assert count_collisions(figure, axes.get_xticklabels()) == 0
    assert len(axes.get_xticklabels()) >= min(stops, 25)


def test_stops_whose_short_names_are_alike_are_numbered():
    _, (axes,) = new_figure()
    names = [f"Central Station {side} side entrance" for side in ("north", "south")]
    plot_by_stop(axes, names, {"none": around(np.ones(2))}, "Delay (s)")
    assert [label.get_text()[:5] for label in axes.get_xticklabels()] == ["1. Ce", "2. Ce"]


def test_the_names_of_crowded_points_do_not_collide():
    figure, (axes,) = new_figure()
    points = {name: (around(300 + index), around(0.7)) for index, name in enumerate(RULES)}
    plot_trade_off(axes, points | {"far": (around(500), around(1.2))})
    assert len(axes.texts) == 9
    assert count_collisions(figure, axes.texts) == 0


@pytest.mark.parametrize("suffix", [".png", ".svg", ".pdf"])
def test_odd_names_stay_text(tmp_path, suffix):
    settings = dict(dict.items(matplotlib.rcParams))
    figure, (axes,) = new_figure()
    plot_by_stop(axes, ODD_NAMES, {"_$x^$": around(np.ones(4))}, "$x^$")
    add_legend(figure)
    save_figure(figure, tmp_path / f"chart{suffix}")
    assert [label.get_text() for label in axes.get_xticklabels()][1:] == ODD_NAMES[1:]
    assert [text.get_text() for text in figure.legends[0].texts] == ["_$x^$"]
    assert [path.name for path in tmp_path.iterdir()] == [f"chart{suffix}"]
    assert dict(dict.items(matplotlib.rcParams)) == settings


def test_an_svg_is_valid_and_the_same_each_time():
    def svg():
        figure, (axes,) = new_figure()
        plot_by_stop(axes, ["--><script>", "B"], {"none": around(np.ones(2))}, "Delay (s)")
        return figure_bytes(figure, ".svg")

    content = svg()
    assert not [node for node in ElementTree.fromstring(content).iter() if "script" in node.tag]
    assert content == svg()


def test_a_join_looks_like_its_first_rule_and_yet_differs():
    styles = policy_styles(["even-headway", "even-headway+cruise", "cruise+priority", "cruise"])
    assert styles["even-headway+cruise"].marker == styles["even-headway"].marker
    assert styles["cruise+priority"].marker == styles["cruise"].marker
    assert len(set(styles.values())) == 4
