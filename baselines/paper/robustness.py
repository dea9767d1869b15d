"""The experiments on how far the findings carry, beyond the paper's own corridor and model.

They try uniform corridors, the closed form, variations of the model, other dwell parameters, and
a route in Chengdu.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from baselines.paper import sections
from baselines.paper.closed_form import expected_hold_s, mean_hold_s
from baselines.paper.holding import PAPER_INTENSITIES
from baselines.paper.sections import Chart, Check, Claim, Panel, Section, Table, above, curve, near
from baselines.paper.study import (
    BootstrapEstimate,
    Case,
    Draws,
    Study,
    columns,
    guangzhou,
    guangzhou_case,
    headway_case,
    least_rise,
    summarise,
    trend,
)
from busgym.scenario import Scenario, demand, load_scenario, service, uniform_corridor

_HEADWAY_S = 200
_SMALL_SPREADS, _LARGE_SPREAD = (0.1, 0.2), 0.8
_SPREADS = (*_SMALL_SPREADS, 0.4, _LARGE_SPREAD)
_BUSES = (2, 5, 10, 20, 40, 60, 90)
_RUSH_BUSES = _BUSES[-1]
_PAPER_COEFFICIENTS = {2: 0.60, 300: 2.87}
_LOST_TIMES_S = (4, 6, 8, 11, 14, 17)


def levelled_guangzhou(stops: int, demand_scale: float) -> Scenario:
    """Guangzhou's held lines over stops that each have its mean link and each line's mean flows."""
    source = guangzhou(demand_scale=demand_scale).model_dump(mode="json")
    links: dict[str, Any] = {
        key: float(np.mean([stop[key] for stop in source["stops"][1:]]))
        for key in ("link_mean_s", "link_sd_s")
    }
    lines = [line for line in source["lines"] if line["held"]]
    for line in lines:
        line["first_stop"] = line["last_stop"] = None
        for key in ("boardings_per_h", "alightings_per_h"):
            line[key] = [float(np.mean(line[key]))] * stops
    alike = uniform_corridor(stops, berths=source["stops"][0]["berths"], **links).stops
    return Scenario.model_validate(source | {"name": "levelled", "stops": alike, "lines": lines})


def lone_line(buses: int, arrival_spread: float) -> Case:
    """A line's first buses, held a full headway apart before one stop with no patrons."""
    scenario = uniform_corridor(
        stops=1,
        lines=1,
        headway_s=_HEADWAY_S,
        arrival_spread=arrival_spread,
        boardings_per_h=0,
        warmup_s=0,
        rush_s=buses * _HEADWAY_S,
    )
    return headway_case(scenario, eta=1)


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


def _refitted(demand_scale: float) -> list[Case]:
    return [
        guangzhou_case(demand_scale=demand_scale, **fitted_dwell(lost_time_s))
        for lost_time_s in _LOST_TIMES_S
    ]


# Uniform corridors, and the lone lines that test the closed form.
_LONG = headway_case(levelled_guangzhou(20, 1))
_UNIFORM = {
    "Levelled Guangzhou, demand 1.0": _LONG,
    "Levelled Guangzhou, demand 1.5": headway_case(levelled_guangzhou(10, 1.5)),
    "Built-in uniform corridor": headway_case(load_scenario("uniform")),
}
_LONE_LINES = {(buses, spread): lone_line(buses, spread) for spread in _SPREADS for buses in _BUSES}
# Variations of the model.
_BASE, _EXPLICIT = guangzhou_case(), guangzhou_case(alighting="explicit")
_CAPACITIES = {
    f"capacity {places}": guangzhou_case(alighting="explicit", capacity=places)
    for places in (100, 80, 60)
}
_ARRIVALS = {
    f"{shape} arrivals": guangzhou_case(arrival_distribution=shape)
    for shape in ("lognormal", "gamma")
}
_POISSON = guangzhou_case(arrival_distribution="poisson", **{"lines.*.arrival_spread": None})
_NO_PASSING = {"no passing on links": guangzhou_case(link_passing=False)}
_OVERTAKING = {
    f"{kind} overtaking": guangzhou_case(overtaking=kind) for kind in ("limited", "free")
}
_PANELS = {
    "Finite capacity": {"explicit alighting": _EXPLICIT, **_CAPACITIES},
    "Bus arrivals": {**_ARRIVALS, "Poisson arrivals": _POISSON},
    "Passing on links": _NO_PASSING,
    "Overtaking at stops": _OVERTAKING,
}
_VARIANTS = {"base model": _BASE} | {
    label: case for variants in _PANELS.values() for label, case in variants.items()
}
# Other dwell parameters.
_REFITTED = _refitted(1)
_BY_LOST_TIME = {
    "refitted, demand 1.5": _refitted(1.5),
    "refitted, demand 1.0": _REFITTED,
    "kept, demand 1.5": [guangzhou_case(lost_time_s=time_s) for time_s in _LOST_TIMES_S],
}
CASES = [*_UNIFORM.values(), *_LONE_LINES.values(), *_VARIANTS.values()]
CASES += [case for sweep in _BY_LOST_TIME.values() for case in sweep]


def chengdu_cases() -> list[Case]:
    """Not among `CASES`, because loading this scenario logs a note, which no import should."""
    chengdu = load_scenario("chengdu")
    return [Case(chengdu, "none"), headway_case(chengdu), Case(chengdu, "schedule")]


def report_on(study: Study) -> list[Section]:
    return [
        _uniform_section(study),
        _closed_form_section(study),
        _variations_section(study),
        _dwell_section(study),
        _chengdu_section(study),
    ]


def _uniform_section(study: Study) -> Section:
    """Corridors whose stops are all alike."""
    panels = [
        sections.stops_panel(study, title, (case.unheld, case), measure)
        for title, case in _UNIFORM.items()
        for measure in ("stop_delay_s", "arrival_headway_cv")
    ]
    rows = [
        {"Corridor": title, **sections.payoff_cells(study, case)}
        for title, case in _UNIFORM.items()
    ]
    return Section(
        "Uniform corridors",
        "The paper does not describe its uniform corridors. Ours level Guangzhou: its six held "
        "lines serve every stop with their mean flows, over links of the mean length, for 20 stops "
        "at demand 1.0 and 10 at demand 1.5. The built-in uniform corridor joins them.",
        [Chart("uniform-corridors", "Delay and headway variation where stops are alike.", panels)],
        _uniform_claims(study),
        [Table("uniform-payoff", "Holding by line at η = 0.9.", rows)],
    )


def _rises(study: Study, measure: str, unit: str = "") -> list[Check]:
    return [
        above(f"{title}: smallest rise{unit}", least_rise(study.mean(case.unheld, measure)))
        for title, case in _UNIFORM.items()
    ]


def _uniform_claims(study: Study) -> list[Claim]:
    rises = "rises from each stop to the next where all stops have the same demand."
    rising = {
        f"Delay {rises}": _rises(study, "stop_delay_s", " (s)"),
        f"Headway variation {rises}": _rises(study, "arrival_headway_cv"),
    }
    saved = above("Delay saved over 20 levelled stops (s)", study.saving(_LONG))
    longer = "At the counted demand holding might pay on a corridor of more than ten stops"
    return [
        Claim("The cycle worsens at every stop of a uniform corridor.", "§5.1", rising),
        Claim(f"{longer}.", "§5.2", {f"{longer}, read as: it does on 20.": [saved]}),
    ]


def _closed_form_section(study: Study) -> Section:
    """The closed form for holding delay, against the simulator."""
    caption = "The mean hold of a line's first buses: equation 3 and the simulator."
    return Section(
        "The closed form for holding delay",
        f"One line with a headway of {_HEADWAY_S} s, no warm-up and η = 1. The closed form takes "
        "buses to arrive in timetable order, which they do less as the arrival spread C_H grows. "
        f"Claims are judged over {_RUSH_BUSES} buses, a five-hour rush.",
        [Chart("closed-form", caption, [_closed_form_panel(study, each) for each in _SPREADS])],
        [_accuracy_claim(study), _growth_claim(study)],
    )


def _holds_s(study: Study, spread: float) -> Draws:
    return columns(study.mean(_LONE_LINES[buses, spread], "holding_s") for buses in _BUSES)


def _closed_form_panel(study: Study, spread: float) -> Panel:
    exact_s = (np.full(2, mean_hold_s(buses, _HEADWAY_S, spread)) for buses in _BUSES)
    series = [
        curve("simulated", _BUSES, _holds_s(study, spread).T),
        curve("equation 3", _BUSES, exact_s),
    ]
    return Panel(f"C_H = {spread:g}", "Buses so far", sections.HOLDING, series)


def _accuracy(study: Study, spread: float) -> Check:
    ratio = mean_hold_s(_RUSH_BUSES, _HEADWAY_S, spread) / _holds_s(study, spread)[:, -1]
    return near(f"Equation 3 ÷ simulated, C_H = {spread:g}", ratio, 1)


def _accuracy_claim(study: Study) -> Claim:
    readings = {
        "The closed form is very accurate, where buses rarely swap places.": [
            _accuracy(study, spread) for spread in _SMALL_SPREADS
        ],
        "The closed form is very accurate, at an arrival spread like Guangzhou's.": [
            _accuracy(study, _LARGE_SPREAD)
        ],
    }
    return Claim("The closed form predicts holding delay very accurately.", "Appendix B", readings)


def _growth_claim(study: Study) -> Claim:
    narrow, wide = _SMALL_SPREADS
    narrow_s, wide_s = _holds_s(study, narrow), _holds_s(study, wide)
    ratio = wide_s[:, -1] / narrow_s[:, -1]
    spread = study.mean(_LONE_LINES[_RUSH_BUSES, wide].unheld, "arrival_headway_cv")[:, 0]
    readings = {
        "Holding delay is proportional to the spread of arrivals.": [
            near(f"Hold at C_H = {wide:g} ÷ hold at {narrow:g}", ratio, wide / narrow)
        ],
        "The mean hold keeps growing with the number of buses.": [
            above(f"Smallest rise along the curve, C_H = {wide:g} (s)", least_rise(wide_s))
        ],
        "The coefficient of equation 2 grows from 0.60 at bus 2 to 2.87 at bus 300.": [
            near(f"At bus {bus}", np.full(2, expected_hold_s(bus, 1, 1)), expected, 0.01)
            for bus, expected in _PAPER_COEFFICIENTS.items()
        ],
        "Headways at the entry have a CV of √2 C_H.": [
            near(f"CV at C_H = {wide:g}", spread, math.sqrt(2) * wide)
        ],
    }
    text = "Holds for a full headway grow with the spread of arrivals, and through the rush."
    return Claim(text, "§3.1", readings)


def _variations_section(study: Study) -> Section:
    """The variations of the model that the paper says leave its findings standing."""
    panels = [
        sections.savings_panel(study, key, {"base model": _BASE, **_PANELS[key]}) for key in _PANELS
    ]
    return Section(
        "Robustness",
        "Guangzhou at demand 1.5, held by line at η = 0.9, with one assumption changed at a time. "
        "A capacity needs loads, so there patrons ride to a stop and alight; explicit alighting "
        "alone is the control. The paper gives no capacity. Lognormal and gamma arrivals keep each "
        "bus's mean and spread. Poisson arrivals keep neither, and enter no claim.",
        [Chart("robustness", "What holding has saved by each stop, under each variation.", panels)],
        _variations_claims(study),
        [_variations_table(study)],
    )


def _variations_table(study: Study) -> Table:
    rows = [
        {
            "Variation": label,
            **sections.payoff_cells(study, case),
            "Denied per day": _denied(study, case),
        }
        for label, case in _VARIANTS.items()
    ]
    caption = "Holding under each variation, and the patrons whom full buses leave behind unheld."
    return Table("robustness-payoff", caption, rows)


def _denied(study: Study, case: Case) -> BootstrapEstimate:
    if case.scenario.capacity is None:
        return BootstrapEstimate(0, 0, 0)
    return study.estimate(case.unheld, "patrons_denied")


def _similar(study: Study, variants: Mapping[str, Case]) -> list[Check]:
    return [
        near(f"{label}: {what} ÷ base model's", study.mean(own) / study.mean(base), 1)
        for label, case in variants.items()
        for what, own, base in (
            ("delay unheld", case.unheld, _BASE.unheld),
            ("delay held", case, _BASE),
        )
    ]


def _cycle_is_abated(study: Study, variants: Mapping[str, Case]) -> list[Check]:
    checks = []
    for label, case in variants.items():
        slope_s = trend(study.mean(case.unheld, "stop_delay_s"))
        checks += [
            above(f"{label}: slope of delay unheld (s per stop)", slope_s),
            above(f"{label}: saved at stops (s)", study.saving(case, "stop_delay_s").sum(axis=1)),
        ]
    return checks


def _variations_claims(study: Study) -> list[Claim]:
    change_s = -summarise(study.saving(_EXPLICIT)).mean
    capacity = {
        "With a finite capacity the cycle still occurs, and holding still abates it.": (
            _cycle_is_abated(study, _CAPACITIES)
        ),
        "With a finite capacity holding still pays over the ten stops. With explicit "
        f"alighting and no capacity, it changes the delay by {change_s:+.0f} s.": [
            above(f"{label}: saved (s)", study.saving(case)) for label, case in _CAPACITIES.items()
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


def _dwell_section(study: Study) -> Section:
    """How the findings move with the dwell parameters, which the paper leaves out."""
    return Section(
        "The dwell parameters that the paper leaves out",
        "The paper gives no lost time and no times per patron. Everything above uses a lost time "
        "of 8 s, from the authors' earlier simulator, with times per patron fitted to the paper's "
        "three traffic intensities. It was preferred to other lost times partly because it "
        "reproduces the paper's break-even stop, so that agreement is no independent test. Here "
        "the lost time varies, and the times per patron are either refitted or kept. "
        + " ".join(_where_holding_pays(study, label) for label in _BY_LOST_TIME),
        [_dwell_chart(study)],
        tables=[_dwell_payoff_table(study), _dwell_fit_table(study)],
    )


def _where_holding_pays(study: Study, label: str) -> str:
    cases = _BY_LOST_TIME[label]
    paying = [
        f"{case.scenario.lost_time_s:g}" for case in cases if summarise(study.saving(case)).low > 0
    ]
    where = f"lost times of {', '.join(paying)} s" if paying else "none of the lost times"
    return f"{label.capitalize()}: holding clearly pays at {where}."


def _dwell_chart(study: Study) -> Chart:
    x_label = "Lost time (s per stop)"
    saved, delays = [], []
    for label, cases in _BY_LOST_TIME.items():
        saved.append(curve(label, _LOST_TIMES_S, map(study.saving, cases)))
        unheld_s = (study.mean(case.unheld) for case in cases)
        delays.append(curve(label, _LOST_TIMES_S, unheld_s, "none"))
    return Chart(
        "lost-time",
        "Delay without holding and the saving with it, with times per patron refitted or kept.",
        [
            Panel("No holding", x_label, sections.CUMULATIVE_DELAY, delays),
            Panel("Holding by line, η = 0.9", x_label, sections.DELAY_SAVED, saved),
        ],
    )


def _dwell_payoff_table(study: Study) -> Table:
    rows = [
        {
            "Times per patron": label,
            "Lost time (s)": case.scenario.lost_time_s,
            "Slope unheld (s per stop)": summarise(trend(study.mean(case.unheld, "stop_delay_s"))),
            **sections.payoff_cells(study, case),
        }
        for label, cases in _BY_LOST_TIME.items()
        for case in cases
    ]
    return Table("lost-time-payoff", "The cycle, and holding at η = 0.9, at each lost time.", rows)


def _dwell_fit_table(study: Study) -> Table:
    rows = []
    for case in _REFITTED:
        intensity = study.mean(case.unheld, "traffic_intensity")
        times_s = {
            "Lost time (s)": case.scenario.lost_time_s,
            "Boarding (s)": case.scenario.boarding_s,
            "Alighting (s)": case.scenario.alighting_s,
        }
        intensities = {
            f"Stop {stop} (paper: {expected})": summarise(intensity[:, stop - 1])
            for stop, expected in PAPER_INTENSITIES.items()
        }
        rows.append({**times_s, **intensities})
    caption = "The refitted times, and the traffic intensities they give."
    return Table("lost-time-fit", caption, rows)


def _chengdu_section(study: Study) -> Section:
    """The headway spread that the model predicts along Chengdu's route 3."""
    panel = sections.stops_panel(study, "Chengdu, route 3", chengdu_cases(), "arrival_headway_cv")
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
