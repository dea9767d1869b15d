"""How the findings move with the dwell parameters, which the paper leaves out."""

import numpy as np

from baselines.paper import sections
from baselines.paper.experiments.cycle import PAPER_INTENSITIES
from baselines.paper.sections import Chart, Panel, Section, Table, curve, payoff_cells
from baselines.paper.study import Run, Study, guangzhou, headway_run, interval, trend, unheld
from busgym.scenario import demand, service

_LOST_TIMES_S = (4, 6, 8, 11, 14, 17)


def fitted_dwell(lost_time_s: float) -> dict[str, float]:
    """The dwell keys that, with this lost time, best fit the paper's three traffic intensities."""
    scenario, stops = guangzhou(demand_scale=1), [stop - 1 for stop in PAPER_INTENSITIES]
    buses_per_s = np.zeros(len(scenario.stops))
    for line in scenario.lines:
        buses_per_s[service.served_stops(scenario, line)] += 1 / service.headway_s(line)
    patrons_per_s = np.sum(demand.rush_counts_per_s(scenario), axis=1).T
    serving = np.array(list(PAPER_INTENSITIES.values())) - lost_time_s * buses_per_s[stops]
    boarding_s, alighting_s = np.linalg.lstsq(patrons_per_s[stops], serving)[0].round(2).tolist()
    return {"lost_time_s": lost_time_s, "boarding_s": boarding_s, "alighting_s": alighting_s}


def _refitted(demand_scale: float) -> list[Run]:
    return [
        headway_run(guangzhou(demand_scale=demand_scale, **fitted_dwell(lost_time_s)))
        for lost_time_s in _LOST_TIMES_S
    ]


_COUNTED = _refitted(1)
_SWEEPS = {
    "refitted, demand 1.5": _refitted(1.5),
    "refitted, demand 1.0": _COUNTED,
    "kept, demand 1.5": [headway_run(guangzhou(lost_time_s=time_s)) for time_s in _LOST_TIMES_S],
}
RUNS = [run for sweep in _SWEEPS.values() for run in sweep]


def section(study: Study) -> Section:
    return Section(
        "The dwell parameters that the paper leaves out",
        "The paper gives no lost time and no times per patron. Everything above uses a lost time "
        "of 8 s, from the authors' earlier simulator, with times per patron fitted to the paper's "
        "three traffic intensities. It was preferred to other lost times partly because it "
        "reproduces the paper's break-even stop, so that agreement is no independent test. Here "
        "the lost time varies, and the times per patron are either refitted or kept. "
        + " ".join(_verdict_text(study, label, runs) for label, runs in _SWEEPS.items()),
        [_chart(study)],
        tables=[_payoff_table(study), _fit_table(study)],
    )


def _verdict_text(study: Study, label: str, runs: list[Run]) -> str:
    paying = [
        f"{run.scenario.lost_time_s:g}" for run in runs if interval(study.saving(run)).low > 0
    ]
    where = f"lost times of {', '.join(paying)} s" if paying else "none of the lost times"
    return f"{label.capitalize()}: holding clearly pays at {where}."


def _chart(study: Study) -> Chart:
    x_label = "Lost time (s per stop)"
    saved, delays = [], []
    for label, runs in _SWEEPS.items():
        saved.append(curve(label, _LOST_TIMES_S, map(study.saving, runs)))
        delays.append(curve(label, _LOST_TIMES_S, map(study.mean, map(unheld, runs)), "none"))
    return Chart(
        "lost-time",
        "Delay without holding and the saving with it, with times per patron refitted or kept.",
        [
            Panel("No holding", x_label, sections.CUMULATIVE_DELAY, delays),
            Panel("Holding by line, η = 0.9", x_label, sections.DELAY_SAVED, saved),
        ],
    )


def _payoff_table(study: Study) -> Table:
    rows = [
        {
            "Times per patron": label,
            "Lost time (s)": run.scenario.lost_time_s,
            "Slope unheld (s per stop)": interval(trend(study.mean(unheld(run), "stop_delay_s"))),
            **payoff_cells(study, run),
        }
        for label, runs in _SWEEPS.items()
        for run in runs
    ]
    return Table("lost-time-payoff", "The cycle, and holding at η = 0.9, at each lost time.", rows)


def _fit_table(study: Study) -> Table:
    rows = []
    for run in _COUNTED:
        intensity = study.mean(unheld(run), "traffic_intensity")
        times_s = {
            "Lost time (s)": run.scenario.lost_time_s,
            "Boarding (s)": run.scenario.boarding_s,
            "Alighting (s)": run.scenario.alighting_s,
        }
        intensities = {
            f"Stop {stop} (paper: {expected})": interval(intensity[:, stop - 1])
            for stop, expected in PAPER_INTENSITIES.items()
        }
        rows.append({**times_s, **intensities})
    return Table(
        "lost-time-fit", "The refitted times, and the traffic intensities they give.", rows
    )
