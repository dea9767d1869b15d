"""A delay that stays comparable when the held lines or the control points change."""

import numpy as np

from busgym.engine.measures import Measures
from busgym.scenario import Scenario, service

BUS_DELAY = "bus_delay_s"


def bus_delay_s(scenario: Scenario, days: Measures) -> np.ndarray:
    """Each day's holding and stop delay of all rush buses, held or not, per bus.

    `cumulative_delay_s` spreads holding over the held lines alone, so marking another line as
    held can lower it although no bus moves differently.
    """
    buses = service.rush_buses(scenario)
    return np.nansum(days["line_delay_s"] * buses, axis=1) / buses.sum()
