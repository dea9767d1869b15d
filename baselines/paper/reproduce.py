"""Every experiment, from its runs to the files that report it."""

from collections.abc import Sequence
from pathlib import Path

from baselines.paper.drawing import draw_chart
from baselines.paper.experiments import (
    chengdu,
    comparison,
    cycle,
    dwell,
    formula,
    groups,
    payoff,
    robustness,
    threshold,
    uniform,
)
from baselines.paper.page import render_page
from baselines.paper.sections import Section
from baselines.paper.sheets import write_sheets
from baselines.paper.study import Study, play_study
from busgym.evaluation.workers import Workers
from busgym.files import replacing_together, write_text
from busgym.plots.figures import save_figure

PAGE = "index.html"
_EXPERIMENTS = (
    *(cycle, payoff, threshold, comparison, groups, uniform),
    *(formula, robustness, dwell, chengdu),
)


def run_experiments(
    episodes: int, seed: int, workers: Workers, agents: Sequence[str] = (), progress: bool = False
) -> Study:
    """Play what the experiments need. `agents` are policy names that join the comparison."""
    runs = comparison.agent_runs(agents) + [run for each in _EXPERIMENTS for run in each.RUNS]
    return play_study(runs, episodes, seed, workers, agents, progress)


def write_report(study: Study, folder: Path) -> list[Section]:
    """Write each figure, its data and the page."""
    sections: list[Section] = [experiment.section(study) for experiment in _EXPERIMENTS]
    with replacing_together(folder) as scratch:
        write_sheets(sections, scratch)
        for section in sections:
            for chart in section.charts:
                save_figure(draw_chart(chart), scratch / f"{chart.name}.png")
        write_text(scratch / PAGE, render_page(study, sections, scratch))
    return sections
