"""Corridors for the tests of pictures."""

from busgym import Orders, Scenario

ODD_NAMES = ["<script>alert(1)</script>", "$x^$", "=1+1", "岗顶"]
INCIDENTS = [
    {"kind": "stall", "stop": "C", "start_s": 200, "duration_s": 100},
    {"kind": "slow_link", "stop": "C", "start_s": 290, "duration_s": 100, "factor": 3},
    {"kind": "crowd", "stop": "A", "start_s": 420, "duration_s": 100, "factor": 4},
]
"""For `high_street`."""


def clockwork(**keys):
    """No chance and no patrons: buses dwell 20 s, drive 60 s, and come at stated times.

    Lines X, Y and Z reach the two berths of stop A at 100, 105 and 110 s, and X again at 150 s.
    So the own headway of X's buses is 50 s.
    """
    lines = [
        {"name": name, "timetable_s": slots, "headway_s": 100, "arrival_spread": 0}
        | {"boardings_per_h": [0, 0, 0]}
        for name, slots in (("X", [100, 150]), ("Y", [105]), ("Z", [110]))
    ]
    link = {"link_mean_s": 60, "link_sd_s": 0}
    stops = [{"name": "A", "berths": 2}, *({"name": name, "berths": 2} | link for name in "BC")]
    table = {"warmup_s": 0, "rush_s": 300, "lost_time_s": 20, "boarding_s": 2}
    return Scenario.model_validate(table | {"stops": stops, "lines": lines} | keys)


def eventful(**keys):
    """A crowded corridor with odd names, a skip, a short line and three control points."""
    link = {"link_mean_s": 40, "link_sd_s": 15}
    stops = [
        {"name": name, "berths": 2} | (link if index else {})
        for index, name in enumerate(ODD_NAMES)
    ]
    routes = [
        (4, {}),
        (3, {"skips": [ODD_NAMES[1]]}),
        (3, {"first_stop": ODD_NAMES[1]}),
        (3, {"last_stop": ODD_NAMES[2], "held": False}),
    ]
    lines = [
        {"name": name, "headway_s": 120, "arrival_spread": 0.7, "boardings_per_h": [350] * calls}
        | route
        for name, (calls, route) in zip(ODD_NAMES, routes, strict=True)
    ]
    table = {
        "name": "</title><img src=x> $x^$ 岗顶",
        "warmup_s": 300,
        "rush_s": 1800,
        "lost_time_s": 12,
        "boarding_s": 2,
        "control_points": ["entry", ODD_NAMES[1], ODD_NAMES[3]],
    }
    return Scenario.model_validate(table | {"stops": stops, "lines": lines} | keys)


def shuttle(**line_keys):
    """Two vehicles and no chance: trips are due at 100, 200, 500 and 600 s.

    A bus dwells 20 s, drives 60 s, and rests 30 s after B, so that a trip takes 210 s. It then
    takes 50 s to come back, and 40 s of layover.
    """
    line = {"name": "X", "timetable_s": [100, 200, 500, 600], "arrival_spread": 0}
    line |= {"boardings_per_h": [0, 0, 0], "fleet": 2, "return_s": 50, "layover_s": 40}
    link = {"berths": 1, "link_mean_s": 60, "link_sd_s": 0}
    stops = [
        {"name": "A", "berths": 1},
        {"name": "B", "layover_s": 30} | link,
        {"name": "C"} | link,
    ]
    return clockwork(stops=stops, lines=[line | line_keys], rush_s=600)


def bunched(**keys):
    """A short route whose buses start unevenly, as an import with a poor fit would leave it."""
    link = {"link_mean_s": 90, "link_sd_s": 10}
    stops = [{"name": name, "berths": 2} | (link if name != "A" else {}) for name in "ABCDEF"]
    line = {"name": "X", "headway_s": 300, "arrival_spread": 0.6, "fleet": 6, "return_s": 400}
    table = {
        "rush_s": 7200,
        "patrons_start": "first_bus",
        "stops": stops,
        "lines": [line | {"boardings_per_h": [100] * 5 + [0]}],
        "warnings": ["The fit is poor."],
        "fit": ["The headway CV is off by 0.30."],
        "sources": {"boarding_s": "assumed", "lines.*.arrival_spread": "measured"},
    }
    return clockwork(**table | keys)


def eventful_street(**keys):
    """`eventful` with holds in the berth, shared patrons, signals, incidents and every order."""
    signals = [{"cycle_s": 60, "green_s": 30, "at": 0.3}, {"cycle_s": 90, "green_s": 50}]
    street = {
        "alighting": "explicit",
        "hold_at": "stop",
        "hold_limit_s": 60,
        "min_speed": 0.6,
        "max_speed": 1.3,
        "drop_off_only": True,
        "priority_s": 10,
        "compliance": 0.8,
        "common_line_share": 0.5,
        "demand_scale": 0.4,
        "control_points": ["entry", *ODD_NAMES[1:3]],
        "incidents": [
            {"kind": "stall", "duration_s": 200},
            {"kind": "slow_link", "duration_s": 400, "factor": 3},
            {"kind": "crowd", "duration_s": 400, "factor": 5, "stop": ODD_NAMES[2]},
        ],
    }
    table = eventful().model_dump(mode="json", exclude_unset=True)
    table["stops"][2] |= {"timepoint": True, "slack_s": 90, "signals": signals}
    table["stops"][3] |= {"signals": signals[:1]}
    for line in table["lines"]:
        line |= {"group": "G", "alightings_per_h": [0] + [150] * (len(line["boardings_per_h"]) - 1)}
    return Scenario.model_validate(table | street | keys)


def high_street(**keys):
    """One line and no chance: buses come at 100, 300 and 500 s, dwell 20 s and drive 60 s.

    They are held at the entry, and in the berth of B. Halfway to B is a signal, which is red in
    the last 60 s of every 100 s.
    """
    signal = {"cycle_s": 100, "green_s": 40, "at": 0.5, "offset_s": 0}
    link = {"berths": 1, "link_mean_s": 60, "link_sd_s": 0}
    stops = [{"name": "A", "berths": 1}, {"name": "B", "signals": [signal]} | link]
    line = {"name": "X", "timetable_s": [100, 300, 500], "arrival_spread": 0}
    table = {
        "stops": [*stops, {"name": "C"} | link],
        "lines": [line | {"boardings_per_h": [0, 0, 0]}],
        "rush_s": 600,
        "alighting": "explicit",
        "control_points": ["entry", "B"],
        "hold_at": "stop",
        "min_speed": 0.5,
        "drop_off_only": True,
        "priority_s": 10,
    }
    return clockwork(**table | keys)


class Ordering:
    """A policy that gives every bus the same orders."""

    observation = None

    def __init__(self, **orders):
        self._orders = Orders(**orders)

    def orders(self, bus):
        return self._orders
