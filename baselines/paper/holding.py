"""The paper's main experiments: the vicious cycle, where holding pays, and the threshold η."""

from baselines.paper import sections
from baselines.paper.sections import Chart, Claim, Panel, Section, Table, above, below, curve, near
from baselines.paper.study import Study, guangzhou_case, headway_case, least_rise, trend

PAPER_INTENSITIES = {1: 0.78, 2: 0.81, 10: 0.71}
"""By stop, at the counted demand."""

_BY_DEMAND = {scale: guangzhou_case(demand_scale=scale) for scale in (1, 1.25, 1.5, 1.75, 2)}
_COUNTED, _PRE_PANDEMIC = _BY_DEMAND[1], _BY_DEMAND[1.5]
_DEMANDS = {"Counted demand (1.0)": _COUNTED, "Pre-pandemic demand (1.5)": _PRE_PANDEMIC}
_CYCLE_CHARTS = {
    "stop-delay": "stop_delay_s",
    "headway-spread": "arrival_headway_cv",
    "traffic-intensity": "traffic_intensity",
}
_QUEUE_FREE = guangzhou_case(overtaking="free", **{"stops.*.berths": 20})
_MANY_COMMON = guangzhou_case(common_line_share=0.9)
_ETAS = (0.5, 0.6, 0.7, 0.8, 0.9, 1)
_PAPER_ETAS = (1, 0.9, 0.8)
_BY_ETA = {
    title: {eta: headway_case(case.scenario, eta) for eta in _ETAS}
    for title, case in _DEMANDS.items()
}
CASES = [*_BY_DEMAND.values(), _QUEUE_FREE, _MANY_COMMON]
CASES += [case for sweep in _BY_ETA.values() for case in sweep.values()]


def report_on(study: Study) -> list[Section]:
    return [_cycle_section(study), _payoff_section(study), _threshold_section(study)]


def _cycle_section(study: Study) -> Section:
    """The vicious cycle on Guangzhou, and how holding abates it."""
    return Section(
        "The vicious cycle",
        "Guangzhou's ten stops, without holding and with buses held by line at η = 0.9. "
        "Claims are judged at the counted demand unless they say otherwise.",
        [_cycle_chart(study, name, measure) for name, measure in _CYCLE_CHARTS.items()],
        [_cycle_claim(study), _abatement_claim(study)],
    )


def _cycle_chart(study: Study, name: str, measure: str) -> Chart:
    panels = [
        sections.stops_panel(study, title, (case.unheld, case), measure)
        for title, case in _DEMANDS.items()
    ]
    caption = f"{sections.PER_STOP[measure]} along the corridor, with and without holding."
    return Chart(name, caption, panels)


def _cycle_claim(study: Study) -> Claim:
    delay_s, intensity, spread = (
        study.mean(_COUNTED.unheld, measure)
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
    both = _COUNTED, _PRE_PANDEMIC
    saved_s, busy_saved_s = (study.saving(case, "stop_delay_s") for case in both)
    slope_s, busy_slope_s = (trend(study.mean(case.unheld, "stop_delay_s")) for case in both)
    readings = {
        "Holding lowers delay and headway variation at every stop.": [
            above("Smallest saving at a stop (s)", saved_s.min(axis=1)),
            above("Smallest fall in CV", study.saving(_COUNTED, "arrival_headway_cv").min(1)),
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


def _payoff_section(study: Study) -> Section:
    """Whether the delay saved at stops repays the hold, and from which stop."""
    rows = [
        {"Demand": scale, **sections.payoff_cells(study, case)}
        for scale, case in _BY_DEMAND.items()
    ]
    return Section(
        "Where holding pays",
        "Cumulative delay is the hold plus the delay at every stop so far. Buses are held by line "
        "at η = 0.9. The corridor without queues has 20 berths at each stop and free overtaking.",
        _payoff_charts(study),
        [_break_even_claim(study), _size_claim(study)],
        [Table("payoff-by-demand", "Holding at each demand; 1 is the counted one.", rows)],
    )


def _payoff_charts(study: Study) -> list[Chart]:
    delays = []
    for title, case in _DEMANDS.items():
        curves = {each.policy: study.delay_so_far_s(each) for each in (case.unheld, case)}
        delays.append(sections.so_far_panel(title, sections.CUMULATIVE_DELAY, curves))
    cases = {f"demand {scale:g}": case for scale, case in _BY_DEMAND.items()}
    savings = sections.savings_panel(study, "Holding by line, η = 0.9", cases)
    return [
        Chart("cumulative-delay", "Holding pays where its curve is the lower.", delays),
        Chart("higher-demand", "What holding has saved by each stop, as demand grows.", [savings]),
    ]


def _break_even_claim(study: Study) -> Claim:
    counted_s, busy_s = map(study.saving_so_far_s, (_COUNTED, _PRE_PANDEMIC))
    readings = {
        "Holding at η = 0.9 costs about 2.2 minutes per bus.": [
            near("Holding (min)", study.mean(_COUNTED, "holding_s") / 60, 2.2)
        ],
        "At the counted demand holding does not pay within ten stops, though the gap narrows.": [
            below("Largest saving by any stop (s)", counted_s.max(axis=1)),
            above("Least narrowing at a stop (s)", least_rise(counted_s)),
        ],
        "At demand 1.5 holding pays from stop 9.": [
            below("Largest saving up to stop 8 (s)", busy_s[:, :9].max(axis=1)),
            above("Smallest saving from stop 9 (s)", busy_s[:, 9:].min(axis=1)),
        ],
        "At yet higher demand holding pays on shorter corridors.": [
            above(f"Saved by stop 8 at demand {scale:g} (s)", study.saving_so_far_s(case)[:, 8])
            for scale, case in _BY_DEMAND.items()
            if scale > 1.5
        ],
        "At demand 1.5 holding makes trips faster and patrons' waits shorter.": [
            above("Trip time saved (s)", study.saving(_PRE_PANDEMIC, "trip_time_s")),
            above("Wait saved (s per patron)", study.saving(_PRE_PANDEMIC, "patron_wait_s")),
        ],
        "In a corridor free of bus queues, holding only adds delay.": [
            below("Delay saved (s)", study.saving(_QUEUE_FREE))
        ],
    }
    text = "Holding repays its own delay, but only on a long corridor with bus queues."
    return Claim(text, "§5.2, §7", readings)


def _size_claim(study: Study) -> Claim:
    readings = {
        f"Holding saves more than 20% of the delay at demand 1.5 and {setting}.": [
            above("Delay saved (%)", study.saving_percent(case), 20)
        ]
        for setting, case in (("the usual γ = 0.5", _PRE_PANDEMIC), ("γ = 0.9", _MANY_COMMON))
    }
    return Claim("Holding saves more than 20% of the delay on Guangzhou.", "§7", readings)


def _threshold_section(study: Study) -> Section:
    """The headway threshold η."""
    return Section(
        "Shortening the headway threshold",
        "A bus is held until η headways have passed since its line's last release. "
        "Claims are judged at demand 1.5.",
        _threshold_charts(study),
        _threshold_claims(study),
    )


def _threshold_charts(study: Study) -> list[Chart]:
    by_stop, by_eta = [], []
    for title, sweep in _BY_ETA.items():
        labelled, cases = {f"η = {eta:g}": sweep[eta] for eta in _PAPER_ETAS}, sweep.values()
        by_stop.append(sections.savings_panel(study, title, labelled))
        series = [
            curve("net saving", _ETAS, map(study.saving, cases)),
            curve("holding", _ETAS, (study.mean(case, "holding_s") for case in cases)),
            curve(
                "saved at stops",
                _ETAS,
                (study.saving(case, "stop_delay_s").sum(1) for case in cases),
            ),
        ]
        by_eta.append(Panel(title, "Threshold η (headways)", "Time (s per bus)", series))
    return [
        Chart("eta-by-stop", "What holding by line has saved by each stop.", by_stop),
        Chart("eta", "The net saving is the delay saved at stops less the hold.", by_eta),
    ]


def _threshold_claims(study: Study) -> list[Claim]:
    full, usual, short = cases = [headway_case(_PRE_PANDEMIC.scenario, eta) for eta in _PAPER_ETAS]
    full_s, usual_s, short_s = map(study.saving, cases)
    hold_ratio = study.mean(usual, "holding_s") / study.mean(full, "holding_s")
    hold_change_s, stop_change_s, cv_change = (
        study.lead(usual, short, measure) for measure in ("holding_s", "stop_delay_s", "headway_cv")
    )
    shorter = {
        "At η = 1 holding is worse than doing nothing, at every stop.": [
            below("Largest saving by any stop (s)", study.saving_so_far_s(full).max(axis=1))
        ],
        "Going from η = 1 to 0.9 cuts holding by 58%.": [
            near("Cut in holding (%)", 100 * (1 - hold_ratio), 58)
        ],
    }
    shorter_still = {
        "The benefit dwindles at η = 0.8, read as: it saves less than η = 0.9.": [
            below("Saving at 0.8 less that at 0.9 (s)", short_s - usual_s)
        ],
        "The same, read as diminishing returns: at η = 0.8 holds are shorter still, but "
        "headways are less regular and stops save less.": [
            below("Change in holding from 0.9 (s)", hold_change_s),
            above("Change in headway CV", cv_change),
            above("Change in delay at stops (s)", stop_change_s.sum(axis=1)),
            below(
                "Gain from 0.9 to 0.8 less that from 1 to 0.9 (s)", short_s - 2 * usual_s + full_s
            ),
        ],
    }
    return [
        Claim(
            "Releasing buses at 0.9 headways, not 1, cuts holding by over half.", "§5.3", shorter
        ),
        Claim("The benefit dwindles at 0.8 headways.", "§5.3", shorter_still),
    ]
