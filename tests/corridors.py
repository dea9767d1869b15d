"""Corridors small enough to work out on paper, and ways to read their days."""

import numpy as np

import busgym


def stop(name, berths=1, link_s=None, **keys):
    """A stop whose link, if it has one, always takes `link_s`."""
    link = {} if link_s is None else {"link_mean_s": link_s, "link_sd_s": 0}
    return {"name": name, "berths": berths, **link, **keys}


def line(name, slots_s=None, **keys):
    """A line that runs on time, at `slots_s` or else every 100 s."""
    table = {"name": name, "headway_s": 100, "timetable_s": slots_s, **keys}
    if "arrival_samples_s" not in keys:
        table.setdefault("arrival_spread", 0)
    return table


def corridor(stops, lines, **keys):
    """By default no warm-up, a rush of 1000 s, a lost time of 10 s and no patrons."""
    names = [row["name"] for row in stops]
    defaults = {"warmup_s": 0, "rush_s": 1000, "lost_time_s": 10, "boarding_s": 2}
    rows = [_with_counts(row, names) for row in lines]
    return busgym.Scenario(**defaults | keys, stops=stops, lines=rows)


def _with_counts(row, names):
    if "od_per_h" in row:
        return row
    first, last = row.get("first_stop", names[0]), row.get("last_stop", names[-1])
    served = names.index(last) - names.index(first) + 1 - len(row.get("skips", ()))
    return {"boardings_per_h": [0] * served, **row}


def fluid(stops, lines, **keys):
    """A corridor whose patrons are so many and so quick that they board like a fluid.

    `flow(share)` of them keep a door busy for that share of the time. One patron more or less
    moves a time by 0.01 s, so the random phase of their arrivals does not show.
    """
    return corridor(stops, lines, **{"boarding_s": 0.01, "patron_arrivals": "even"} | keys)


def flow(door_share):
    return door_share * 100 * 3600


class Holds:
    """A policy that answers with these holds in turn, then with 0, and keeps what it is told."""

    observation = None

    def __init__(self, *holds_s, **declared):
        self._holds_s = iter(holds_s)
        self.told = []
        vars(self).update(declared)

    def holds_s(self, decisions):
        self.told.append(decisions)
        return np.full(len(decisions), float(next(self._holds_s, 0)))

    def seen(self, field):
        return [getattr(decisions, field)[0].tolist() for decisions in self.told]


class Ordering(Holds):
    """The same with orders: a dict of them for each decision in turn, and then neutral ones."""

    def orders(self, decisions):
        self.told.append(decisions)
        return busgym.Orders(**next(self._holds_s, {}))


def day(scenario, policy="none", seed=0, **overrides):
    """One day's table of stop visits."""
    return busgym.record_day(scenario, policy, seed, overrides=overrides).table


def column(table, name, **where):
    """A column's values in the rows that match, such as `line="A"` or `stop="S2"`."""
    chosen = np.ones(len(table[name]), bool)
    for key, value in where.items():
        chosen &= table[key] == value
    return table[name][chosen].tolist()


def rows(table, chosen):
    return {name: values[chosen] for name, values in table.items()}


def onward_s(table):
    """When each row's bus goes on, after any rest and hold beside the road."""
    waits_s = table.get("rest_after_s", 0) + table["hold_after_s"]
    return table["departure_s"] + waits_s * np.isnan(table.get("wait_start_s", np.nan))


def measures(scenario, policy="none", seed=0, **overrides):
    """One day's measures."""
    results = busgym.evaluate(scenario, [policy], 1, seed, overrides=overrides)
    return {name: results.days(0, name)[0].tolist() for name in results.measures}


def assert_same_day(first, second):
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name], err_msg=name)
