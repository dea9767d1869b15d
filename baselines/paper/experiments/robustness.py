"""The variations of the model that the paper says leave its findings standing."""

from collections.abc import Mapping
from typing import Any

from baselines.paper.claims import Check, Claim, above, near
from baselines.paper.sections import Chart, Section, Table, payoff_cells, savings_panel
from baselines.paper.study import (
    Interval,
    Run,
    Study,
    guangzhou,
    headway_run,
    interval,
    trend,
    unheld,
)


def _variant(**overrides: Any) -> Run:
    return headway_run(guangzhou(**overrides))


_BASE, _EXPLICIT = _variant(), _variant(alighting="explicit")
_CAPACITIES = {
    f"capacity {places}": _variant(alighting="explicit", capacity=places)
    for places in (100, 80, 60)
}
_ARRIVALS = {
    f"{shape} arrivals": _variant(arrival_distribution=shape) for shape in ("lognormal", "gamma")
}
_POISSON = _variant(arrival_distribution="poisson", **{"lines.*.arrival_spread": None})
_NO_PASSING = {"no passing on links": _variant(link_passing=False)}
_OVERTAKING = {f"{kind} overtaking": _variant(overtaking=kind) for kind in ("limited", "free")}
_PANELS = {
    "Finite capacity": {"explicit alighting": _EXPLICIT, **_CAPACITIES},
    "Bus arrivals": {**_ARRIVALS, "Poisson arrivals": _POISSON},
    "Passing on links": _NO_PASSING,
    "Overtaking at stops": _OVERTAKING,
}
_VARIANTS = {"base model": _BASE} | {
    label: run for variants in _PANELS.values() for label, run in variants.items()
}
RUNS = list(_VARIANTS.values())


def section(study: Study) -> Section:
    panels = [savings_panel(study, key, {"base model": _BASE, **_PANELS[key]}) for key in _PANELS]
    return Section(
        "Robustness",
        "Guangzhou at demand 1.5, held by line at η = 0.9, with one assumption changed at a time. "
        "A capacity needs loads, so there patrons ride to a stop and alight; explicit alighting "
        "alone is the control. The paper gives no capacity. Lognormal and gamma arrivals keep each "
        "bus's mean and spread. Poisson arrivals keep neither, and enter no claim.",
        [Chart("robustness", "What holding has saved by each stop, under each variation.", panels)],
        _claims(study),
        [_table(study)],
    )


def _table(study: Study) -> Table:
    rows = [
        {"Variation": label, **payoff_cells(study, run), "Denied per day": _denied(study, run)}
        for label, run in _VARIANTS.items()
    ]
    caption = "Holding under each variation, and the patrons whom full buses leave behind unheld."
    return Table("robustness-payoff", caption, rows)


def _denied(study: Study, run: Run) -> Interval:
    if run.scenario.capacity is None:
        return Interval(0, 0, 0)
    return interval(study.mean(unheld(run), "patrons_denied"))


def _similar(study: Study, variants: Mapping[str, Run]) -> list[Check]:
    return [
        near(f"{label}: {case} ÷ base model's", study.mean(own) / study.mean(base), 1)
        for label, run in variants.items()
        for case, own, base in (
            ("delay unheld", unheld(run), unheld(_BASE)),
            ("delay held", run, _BASE),
        )
    ]


def _cycle_is_abated(study: Study, variants: Mapping[str, Run]) -> list[Check]:
    checks = []
    for label, run in variants.items():
        slope_s = trend(study.mean(unheld(run), "stop_delay_s"))
        checks += [
            above(f"{label}: slope of delay unheld (s per stop)", slope_s),
            above(f"{label}: saved at stops (s)", study.saving(run, "stop_delay_s").sum(axis=1)),
        ]
    return checks


def _claims(study: Study) -> list[Claim]:
    change_s = -interval(study.saving(_EXPLICIT)).mean
    capacity = {
        "With a finite capacity the cycle still occurs, and holding still abates it.": (
            _cycle_is_abated(study, _CAPACITIES)
        ),
        "With a finite capacity holding still pays over the ten stops. With explicit "
        f"alighting and no capacity, it changes the delay by {change_s:+.0f} s.": [
            above(f"{label}: saved (s)", study.saving(run)) for label, run in _CAPACITIES.items()
        ],
    }
    alike = "Delay is within a tenth of the base model's, held or not,"
    arrivals = {f"{alike} with lognormal or gamma arrivals.": _similar(study, _ARRIVALS)}
    passing = {f"{alike} if buses may not pass on links.": _similar(study, _NO_PASSING)}
    overtaking = {
        "With overtaking at stops the cycle would still occur, and holding would abate it. "
        "Whether that repays the hold is in the table below.": _cycle_is_abated(study, _OVERTAKING)
    }
    return [
        Claim("The main findings stand if buses have a finite capacity.", "§3.2", capacity),
        Claim("Other distributions of bus arrivals give similar outcomes.", "§3.1", arrivals),
        Claim("The model is a good approximation where buses may not pass.", "§3.1", passing),
        Claim("The cycle and its abatement survive overtaking at stops.", "§2", overtaking),
    ]
