"""Corridors whose stops are all alike."""

from typing import Any

import numpy as np

from baselines.paper.claims import Check, Claim, above
from baselines.paper.sections import Chart, Section, Table, payoff_cells, stops_panel
from baselines.paper.study import Study, guangzhou, headway_run, least_rise, unheld
from busgym.scenario import Scenario, load_scenario, uniform_corridor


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


_LONG = headway_run(levelled_guangzhou(20, 1))
_CORRIDORS = {
    "Levelled Guangzhou, demand 1.0": _LONG,
    "Levelled Guangzhou, demand 1.5": headway_run(levelled_guangzhou(10, 1.5)),
    "Built-in uniform corridor": headway_run(load_scenario("uniform")),
}
RUNS = list(_CORRIDORS.values())


def section(study: Study) -> Section:
    panels = [
        stops_panel(study, title, (unheld(run), run), measure)
        for title, run in _CORRIDORS.items()
        for measure in ("stop_delay_s", "arrival_headway_cv")
    ]
    rows = [{"Corridor": title, **payoff_cells(study, run)} for title, run in _CORRIDORS.items()]
    return Section(
        "Uniform corridors",
        "The paper does not describe its uniform corridors. Ours level Guangzhou: its six held "
        "lines serve every stop with their mean flows, over links of the mean length, for 20 stops "
        "at demand 1.0 and 10 at demand 1.5. The built-in uniform corridor joins them.",
        [Chart("uniform-corridors", "Delay and headway variation where stops are alike.", panels)],
        _claims(study),
        [Table("uniform-payoff", "Holding by line at η = 0.9.", rows)],
    )


def _rises(study: Study, measure: str, unit: str = "") -> list[Check]:
    return [
        above(f"{title}: smallest rise{unit}", least_rise(study.mean(unheld(run), measure)))
        for title, run in _CORRIDORS.items()
    ]


def _claims(study: Study) -> list[Claim]:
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
