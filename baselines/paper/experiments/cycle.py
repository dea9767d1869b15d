"""The vicious cycle on Guangzhou, and how holding abates it."""

from baselines.paper.claims import Claim, above, below, near
from baselines.paper.sections import PER_STOP, Chart, Section, stops_panel
from baselines.paper.study import Study, guangzhou, headway_run, least_rise, trend, unheld

PAPER_INTENSITIES = {1: 0.78, 2: 0.81, 10: 0.71}
"""By stop, at the counted demand."""

COUNTED, PRE_PANDEMIC = RUNS = [headway_run(guangzhou(demand_scale=scale)) for scale in (1, 1.5)]
DEMANDS = {"Counted demand (1.0)": COUNTED, "Pre-pandemic demand (1.5)": PRE_PANDEMIC}
_CHARTS = {
    "stop-delay": "stop_delay_s",
    "headway-spread": "arrival_headway_cv",
    "traffic-intensity": "traffic_intensity",
}


def section(study: Study) -> Section:
    return Section(
        "The vicious cycle",
        "Guangzhou's ten stops, without holding and with buses held by line at η = 0.9. "
        "Claims are judged at the counted demand unless they say otherwise.",
        [_chart(study, name, measure) for name, measure in _CHARTS.items()],
        [_cycle_claim(study), _abatement_claim(study)],
    )


def _chart(study: Study, name: str, measure: str) -> Chart:
    panels = [stops_panel(study, key, (unheld(run), run), measure) for key, run in DEMANDS.items()]
    return Chart(name, f"{PER_STOP[measure]} along the corridor, with and without holding.", panels)


def _cycle_claim(study: Study) -> Claim:
    delay_s, intensity, spread = (
        study.mean(unheld(COUNTED), measure)
        for measure in ("stop_delay_s", "traffic_intensity", "arrival_headway_cv")
    )
    readings = {
        "Without holding, delay trends upward along the corridor, also over stops 4 to 7.": [
            above("Slope over all stops (s per stop)", trend(delay_s)),
            above("Slope over stops 4 to 7 (s per stop)", trend(delay_s[:, 3:7])),
        ],
        "Arrival headways vary more at each stop than at the one before.": [
            above("Smallest rise in CV", least_rise(spread))
        ],
        "Delay drops at stops 3, 8 and 10.": [
            above(f"Drop at stop {stop} (s)", delay_s[:, stop - 2] - delay_s[:, stop - 1])
            for stop in (3, 8, 10)
        ],
        "Stop 10 has more delay than stops 1 and 2, though its traffic intensity is lower.": [
            above("Delay over the higher of them (s)", delay_s[:, 9] - delay_s[:, :2].max(1)),
            below("Intensity over the lower", intensity[:, 9] - intensity[:, :2].min(1)),
        ],
        "Traffic intensity is 0.78, 0.81 and 0.71 at stops 1, 2 and 10. Our times per patron "
        "are fitted to these three, so this is no independent test.": [
            near(f"Intensity at stop {stop}", intensity[:, stop - 1], expected)
            for stop, expected in PAPER_INTENSITIES.items()
        ],
    }
    text = "Bus queues start a vicious cycle: delay and bunching grow along the corridor."
    return Claim(text, "§5.1, §7", readings)


def _abatement_claim(study: Study) -> Claim:
    saved_s, busy_saved_s = (study.saving(run, "stop_delay_s") for run in RUNS)
    slope_s, busy_slope_s = (trend(study.mean(unheld(run), "stop_delay_s")) for run in RUNS)
    readings = {
        "Holding lowers delay and headway variation at every stop.": [
            above("Smallest saving at a stop (s)", saved_s.min(axis=1)),
            above("Smallest fall in CV", study.saving(COUNTED, "arrival_headway_cv").min(1)),
        ],
        "Holding saves more at downstream stops.": [
            above("Slope of the saving (s per stop)", trend(saved_s))
        ],
        "Both the cycle and its abatement grow from demand 1.0 to 1.5.": [
            above("Rise in the slope of delay (s per stop)", busy_slope_s - slope_s),
            above("Rise in delay saved at stops (s)", (busy_saved_s - saved_s).sum(axis=1)),
        ],
    }
    return Claim("Holding buses at the corridor's entry abates the cycle.", "§5.1, §7", readings)
