"""The measures of finished days. A measure with no data is NaN here."""

import numpy as np

from busgym.engine.day import part
from busgym.engine.template import Template

Measures = dict[str, np.ndarray]


def measure_days(template: Template, memory: np.ndarray) -> Measures:
    """Every measure, with a row per day. Names that start with `line_` have a column per line."""
    corridor, stops, lines, calls, buses = (
        part(memory, template.layout, name)
        for name in ("corridor", "stops", "lines", "calls", "buses")
    )
    calls = calls.reshape(len(memory), *template.is_served.shape)
    wait_s, boardings = _total(calls["wait_s"]), _total(calls["boardings"])
    measures = {
        **_delays(template, stops, lines, calls),
        **_headways(template, calls),
        **_trips(template, buses),
        "patron_wait_s": _ratio(_total(wait_s), _total(boardings)),
        "line_patron_wait_s": _ratio(wait_s, boardings),
    }
    if template.scenario.alighting == "explicit":
        measures |= _riders(corridor[:, 0], _total(boardings))
    return measures


def _total(values: np.ndarray) -> np.ndarray:
    """Sum the last axis. A fixed memory order keeps every bit independent of the batch's size."""
    return np.ascontiguousarray(values).sum(axis=-1)


def _ratio(amount: np.ndarray, count: np.ndarray) -> np.ndarray:
    return amount / np.where(count > 0, count, np.nan)


def _mean_of_known(values: np.ndarray) -> np.ndarray:
    known = ~np.isnan(values)
    return _ratio(_total(np.where(known, values, 0)), known.sum(axis=-1))


def _delays(
    template: Template, stops: np.ndarray, lines: np.ndarray, calls: np.ndarray
) -> Measures:
    scenario, visits = template.scenario, template.rush_buses @ template.is_served
    holding_s = _ratio(_total(lines["holding_s"]), template.rush_buses @ template.is_held)
    stop_delay_s = _ratio(_total(calls["delay_s"].swapaxes(1, 2)), visits)
    in_berth_s = _ratio(stops["dwell_s"], visits) + scenario.pull_in_s + scenario.pull_out_s
    return {
        "cumulative_delay_s": np.fmax(holding_s, 0) + _total(np.fmax(stop_delay_s, 0)),
        "holding_s": holding_s,
        "stop_delay_s": stop_delay_s,
        "traffic_intensity": in_berth_s * _total(template.is_served.T / template.headways_s),
        "line_holding_s": _ratio(lines["holding_s"], template.rush_buses),
        "line_delay_s": _ratio(lines["holding_s"] + _total(calls["delay_s"]), template.rush_buses),
    }


def _headways(template: Template, calls: np.ndarray) -> Measures:
    departing = _headway_cv(template, calls["departures"])
    held = np.where(template.is_held[:, None], departing, np.nan)
    arriving = np.where(template.is_held[:, None], _headway_cv(template, calls["arrivals"]), np.nan)
    return {
        "headway_cv": _mean_of_known(held.reshape(len(calls), -1)),
        "stop_headway_cv": _mean_of_known(held.swapaxes(1, 2)),
        "arrival_headway_cv": _mean_of_known(arriving.swapaxes(1, 2)),
        "line_headway_cv": _mean_of_known(departing),
    }


def _headway_cv(template: Template, gaps: np.ndarray) -> np.ndarray:
    count = (template.rush_buses[:, None] - 1) * template.is_served
    mean_error = _ratio(gaps["errors"], count)
    variance = np.maximum(_ratio(gaps["squared_errors"], count) - mean_error**2, 0)
    return _ratio(np.sqrt(variance), 1 + mean_error)


def _trips(template: Template, buses: np.ndarray) -> Measures:
    rush = np.flatnonzero(template.is_rush)
    trips_s = (buses["left_s"] - buses["entry_s"]).take(template.slot_buses[rush], axis=1)
    by_line = np.split(trips_s, np.cumsum(template.rush_buses)[:-1], axis=1)
    held_s = trips_s.compress(template.is_held[template.bus_lines[rush]], axis=1)
    return {
        "trip_time_s": _mean_of_known(held_s),
        "trip_time_p95_s": _percentile(held_s, 0.95),
        "line_trip_time_s": _ratio(np.stack(list(map(_total, by_line)), 1), template.rush_buses),
    }


def _percentile(values: np.ndarray, share: float) -> np.ndarray:
    if values.shape[1] == 0:
        return np.full(len(values), np.nan)
    return np.quantile(values, share, axis=1)


def _riders(corridor: np.ndarray, boardings: np.ndarray) -> Measures:
    weight = corridor["patron_weight"]
    return {
        "patron_ride_s": _ratio(corridor["ride_s"], boardings + corridor["initial_riders"]),
        "patron_time_s": np.where(weight > 0, corridor["patron_time_s"] * weight, np.nan),
        "patrons_denied": corridor["denied"].copy(),
        "denied_wait_s": _ratio(corridor["denied_wait_s"], corridor["denied"]),
        "patrons_stranded": corridor["stranded"].copy(),
    }
