"""The headway spread that the model predicts along Chengdu's route 3."""

from baselines.paper.sections import Chart, Section, stops_panel
from baselines.paper.study import Run, Study, headway_run
from busgym.scenario import load_scenario

_CHENGDU = load_scenario("chengdu")
RUNS = [Run(_CHENGDU, "none"), headway_run(_CHENGDU), Run(_CHENGDU, "schedule")]


def section(study: Study) -> Section:
    panel = stops_panel(study, "Chengdu, route 3", RUNS, "arrival_headway_cv")
    first, last = panel.series[0].y.mean[[0, -1]]
    caption = "Headway variation along the route, with and without holding at the entry."
    return Section(
        "Chengdu's predicted headway spread",
        "One line over 35 stops, which the paper does not study. Without holding, the model "
        f"predicts that the CV of arrival headways goes from {first:.2f} at the first stop to "
        f"{last:.2f} at the last. Berths and the boarding time are assumed, and the prediction is "
        "not compared with observed headways here.",
        [Chart("chengdu", caption, [panel])],
    )
