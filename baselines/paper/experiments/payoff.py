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
RUNS = [*_BY_DEMAND.values(), _QUEUE_FREE]


def section(study: Study) -> Section:
    rows = [{"Demand": scale, **payoff_cells(study, run)} for scale, run in _BY_DEMAND.items()]
    return Section(
        "Where holding pays",
        "Cumulative delay is the hold plus the delay at every stop so far. Buses are held by line "
        "at η = 0.9. The corridor without queues has 20 berths at each stop and free overtaking.",
        _charts(study),
        [*_break_even_claims(study), *_conclusion_claims(study)],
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


def _break_even_claims(study: Study) -> list[Claim]:
    counted_s, busy_s = map(study.saving_so_far_s, (COUNTED, PRE_PANDEMIC))
    return [
        Claim(
            "Holding at η = 0.9 costs about 2.2 minutes per bus.",
            "§5.2",
            [near("Holding (min)", study.mean(COUNTED, "holding_s") / 60, 2.2)],
        ),
        Claim(
            "At the counted demand holding does not pay within ten stops, though the gap narrows.",
            "§5.2",
            [
                below("Largest saving by any stop (s)", counted_s.max(axis=1)),
                above("Least narrowing at a stop (s)", least_rise(counted_s)),
            ],
        ),
        Claim(
            "At demand 1.5 holding pays from stop 9.",
            "§5.2",
            [
                below("Largest saving up to stop 8 (s)", busy_s[:, :9].max(axis=1)),
                above("Smallest saving from stop 9 (s)", busy_s[:, 9:].min(axis=1)),
            ],
        ),
        Claim(
            "At yet higher demand holding pays on shorter corridors.",
            "§5.2",
            [
                above(f"Saved by stop 8 at demand {scale:g} (s)", study.saving_so_far_s(run)[:, 8])
                for scale, run in _BY_DEMAND.items()
                if scale > 1.5
            ],
        ),
    ]


def _conclusion_claims(study: Study) -> list[Claim]:
    return [
        Claim(
            "Holding saves more than 20% of the delay. The paper does not say in which setting; "
            "this is its usual one, γ = 0.5 at demand 1.5.",
            "§7",
            [above("Delay saved (%)", study.saving_percent(PRE_PANDEMIC), 20)],
        ),
        Claim(
            "At demand 1.5 holding makes trips faster and patrons' waits shorter.",
            "§7",
            [
                above("Trip time saved (s)", study.saving(PRE_PANDEMIC, "trip_time_s")),
                above("Wait saved (s per patron)", study.saving(PRE_PANDEMIC, "patron_wait_s")),
            ],
        ),
        Claim(
            "In a corridor free of bus queues, holding only adds delay.",
            "§7",
            [below("Delay saved (s)", study.saving(_QUEUE_FREE))],
        ),
    ]
