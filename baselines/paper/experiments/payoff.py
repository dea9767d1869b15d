"""Whether the delay saved at stops repays the hold, and from which stop."""

from baselines.paper import sections
from baselines.paper.claims import Claim, above, below, near
from baselines.paper.experiments.cycle import COUNTED, DEMANDS, PRE_PANDEMIC
from baselines.paper.sections import Chart, Section, Table, payoff_cells
from baselines.paper.study import Study, guangzhou, headway_run, least_rise, unheld

_BY_DEMAND = {
    scale: headway_run(guangzhou(demand_scale=scale)) for scale in (1, 1.25, 1.5, 1.75, 2)
}
_QUEUE_FREE = headway_run(guangzhou(overtaking="free", **{"stops.*.berths": 20}))
_MANY_COMMON = headway_run(guangzhou(common_line_share=0.9))
RUNS = [*_BY_DEMAND.values(), _QUEUE_FREE, _MANY_COMMON]


def section(study: Study) -> Section:
    rows = [{"Demand": scale, **payoff_cells(study, run)} for scale, run in _BY_DEMAND.items()]
    return Section(
        "Where holding pays",
        "Cumulative delay is the hold plus the delay at every stop so far. Buses are held by line "
        "at η = 0.9. The corridor without queues has 20 berths at each stop and free overtaking.",
        _charts(study),
        [_break_even_claim(study), _size_claim(study)],
        [Table("payoff-by-demand", "Holding at each demand; 1 is the counted one.", rows)],
    )


def _charts(study: Study) -> list[Chart]:
    delays = []
    for title, run in DEMANDS.items():
        curves = {each.policy: study.delay_so_far_s(each) for each in (unheld(run), run)}
        delays.append(sections.so_far_panel(title, sections.CUMULATIVE_DELAY, curves))
    runs = {f"demand {scale:g}": run for scale, run in _BY_DEMAND.items()}
    savings = sections.savings_panel(study, "Holding by line, η = 0.9", runs)
    return [
        Chart("cumulative-delay", "Holding pays where its curve is the lower.", delays),
        Chart("higher-demand", "What holding has saved by each stop, as demand grows.", [savings]),
    ]


def _break_even_claim(study: Study) -> Claim:
    counted_s, busy_s = map(study.saving_so_far_s, (COUNTED, PRE_PANDEMIC))
    readings = {
        "Holding at η = 0.9 costs about 2.2 minutes per bus.": [
            near("Holding (min)", study.mean(COUNTED, "holding_s") / 60, 2.2)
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
            above(f"Saved by stop 8 at demand {scale:g} (s)", study.saving_so_far_s(run)[:, 8])
            for scale, run in _BY_DEMAND.items()
            if scale > 1.5
        ],
        "At demand 1.5 holding makes trips faster and patrons' waits shorter.": [
            above("Trip time saved (s)", study.saving(PRE_PANDEMIC, "trip_time_s")),
            above("Wait saved (s per patron)", study.saving(PRE_PANDEMIC, "patron_wait_s")),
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
            above("Delay saved (%)", study.saving_percent(run), 20)
        ]
        for setting, run in (("the usual γ = 0.5", PRE_PANDEMIC), ("γ = 0.9", _MANY_COMMON))
    }
    return Claim("Holding saves more than 20% of the delay on Guangzhou.", "§7", readings)
