"""Hypothesis strategies for small valid corridors that use every option."""

import numpy as np
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

import busgym

DISCIPLINES = ["none", "limited", "free"]
LINK_SHAPES = ["lognormal", "normal", "gamma"]
ARRIVAL_SHAPES = ["normal", "lognormal", "gamma", "poisson"]
RULES = [
    "none",
    "headway",
    "headway:by=group",
    "schedule",
    "daganzo",
    "xuan",
    "daganzo-pilachowski:forecast=perfect",
    "bartholdi:since=release",
    "berrebi:forecast=perfect",
    "berrebi:forecast=live",
    "even-headway",
    "passenger-cost",
    "blend",
]
RUSH_S = 1500

quick = settings(
    max_examples=100,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.generate],  # most choices come from a seed, which shrinks slowly and in vain
    suppress_health_check=list(HealthCheck),
)
quicker = settings(quick, max_examples=50)


class RandomHolds:
    """Holds half of the buses, for up to 200 s."""

    observation = None

    def __init__(self, seed):
        self.seed = seed

    def __repr__(self):
        return f"RandomHolds({self.seed})"

    def holds_s(self, decisions):
        rng = np.random.default_rng([self.seed, int(decisions.time_s[0])])
        return rng.integers(-20, 21, len(decisions)) * 10.0


class RandomOrders(RandomHolds):
    """Pulls the other levers too."""

    forecast = "live"

    def __repr__(self):
        return f"RandomOrders({self.seed})"

    def orders(self, decisions):
        rng = np.random.default_rng([self.seed, 1, int(decisions.time_s[0])])
        speeds, (drop_off, priority) = rng.uniform(0.3, 2), rng.random(2) < 0.4
        return busgym.Orders(self.holds_s(decisions), speeds, drop_off, priority)


seeds = st.integers(0, 2**32)
_rules = st.shared(st.sampled_from(RULES), key="rule")  # a route must know of perfect forecasts
policies = _rules | st.builds(RandomHolds, seeds)
street_policies = policies | st.builds(RandomOrders, seeds)


@st.composite
def corridors(draw, **fixed):
    """Times are often round and spreads often 0, so that many events fall on one moment."""
    rng = np.random.default_rng(draw(seeds))
    names = [f"S{index + 1}" for index in range(draw(st.integers(1, 5)))]
    table = _top(rng) | fixed
    table["stops"] = [_stop(rng, name, name != "S1") for name in names]
    table["lines"] = [_line(rng, index, names, table) for index in range(draw(st.integers(1, 4)))]
    if "control_points" not in fixed and rng.random() < 0.6:
        places = rng.permutation(["entry", *names])
        table["control_points"] = places[: rng.integers(1, 4)].tolist()
    return busgym.Scenario(**table)


def _one(rng, *choices):
    return choices[rng.integers(len(choices))]


def _top(rng):
    return {
        "warmup_s": _one(rng, 0, 300),
        "rush_s": RUSH_S,
        "warmup_demand_share": _one(rng, 0, 0.3, 1),
        "demand_scale": _one(rng, 0, 0.5, 1, 1),
        "demand_profile": _one(rng, [1], [1], [0.5, 1.2, 0], [0, 1.2]),
        "common_line_share": _one(rng, 0, 0.5, 1),
        "lost_time_s": _one(rng, 0, 10, 30),
        "boarding_s": _one(rng, 1, 2.5),
        "alighting_s": _one(rng, 0, 1.5),
        "patron_arrivals": _one(rng, "poisson", "even"),
        "alighting": "folded",
        "overtaking": _one(rng, *DISCIPLINES),
        "link_passing": _one(rng, True, False),
        "pull_in_s": _one(rng, 0, 0, 5),
        "pull_out_s": _one(rng, 0, 0, 5),
        "arrival_distribution": _one(rng, *ARRIVAL_SHAPES),
        "link_distribution": _one(rng, *LINK_SHAPES),
        "holding_places": _one(rng, None, None, 1, 2),
        "holding_lanes": _one(rng, "separate", "separate", "shared"),
    }


def _stop(rng, name, has_link):
    row = {"name": name, "berths": _one(rng, 1, 2, 3)}
    row["overtaking"] = _one(rng, None, None, *DISCIPLINES)
    row["boarding_s"], row["alighting_s"] = _one(rng, None, None, 2), _one(rng, None, None, 1)
    if has_link and rng.random() < 0.2:
        row["link_samples_s"] = [0, 20, 90]
    elif has_link:
        row["link_mean_s"] = _one(rng, 0, 30, 60)
        row["link_sd_s"] = row["link_mean_s"] * _one(rng, 0, 0.3, 1)
        row["link_distribution"] = _one(rng, None, None, *LINK_SHAPES)
    return row


def _line(rng, index, names, table):
    """The first line is held and runs the whole way, so that every control point has a bus."""
    row = {"name": f"L{index + 1}", "headway_s": _one(rng, 60, 100, 300)}
    row["group"] = _one(rng, None, "G1", "G1", "G2")
    if rng.random() < 0.25:
        row["timetable_s"] = sorted([*(10 * rng.integers(0, 150, 6)).tolist(), RUSH_S])
    else:
        row["offset_s"] = _one(rng, 0, 0, 30)
    if rng.random() < 0.2:
        row["arrival_samples_s"] = [-60, 0, 0, 120]
    else:
        row["arrival_spread"] = _one(rng, 0, 0.3, 1)
    if index and rng.random() < 0.5:
        first, last = sorted(rng.integers(0, len(names), 2))
        names = names[first : last + 1]
        row |= {"first_stop": names[0], "last_stop": names[-1], "held": _one(rng, True, False)}
    row["skips"] = [name for name in names[1:-1] if rng.random() < 0.25]
    return row | _patrons(rng, len(names) - len(row["skips"]), table)


def _patrons(rng, served, table):
    """Flows low enough that four lines in one group cannot board for ever."""
    is_explicit = table["alighting"] == "explicit"
    if is_explicit and rng.random() < 0.4:
        trips = np.triu(rng.integers(0, 40, (served, served + _one(rng, 0, 1))), 1)
        return {"od_per_h": trips.tolist(), "initial_load": _one(rng, None, 3)}
    boardings, alightings = rng.integers(0, 3, (2, served)) * [[80], [10]]
    return {"boardings_per_h": boardings.tolist(), "alightings_per_h": alightings.tolist()}


@st.composite
def corridors_with_loads(draw):
    """Corridors with explicit alighting, either kind of doors, and buses that fill up."""
    scenario = draw(corridors(alighting="explicit"))
    overrides = {
        "doors": draw(st.sampled_from(["sequential", "parallel"])),
        "capacity": draw(st.sampled_from([9, 15, None])),
        "lines.L1.capacity": draw(st.sampled_from([None, 10])),
    }
    return busgym.load_scenario(scenario, overrides)


_plain_corridors = corridors() | corridors_with_loads()


@st.composite
def routes(draw, base=_plain_corridors):
    """Any of those corridors, with fleets, rests and drivers who differ."""
    scenario, rng = draw(base), np.random.default_rng(draw(seeds))
    overrides = {
        "patrons_start": _one(rng, "zero", "first_bus"),
        "pace_sd": _one(rng, 0, 0.3),
        "compliance": _one(rng, 1, 0.6),
        "wait_weight": _one(rng, 1, 2.5),
    }
    for stop in scenario.stops:
        overrides[f"stops.{stop.name}.layover_s"] = _one(rng, 0, 0, 40)
        overrides[f"stops.{stop.name}.slack_s"] = _one(rng, 0, 0, 60)
        overrides[f"stops.{stop.name}.timepoint"] = _one(rng, False, False, True)
    for line in scenario.lines:
        if rng.random() < 0.7 and "perfect" not in draw(_rules):
            overrides |= {f"lines.{line.name}.{key}": value for key, value in _fleet(rng).items()}
    return busgym.load_scenario(scenario, overrides)


def _fleet(rng):
    return_s = _one(rng, 0, 60, 200)
    return {
        "fleet": _one(rng, 1, 2, 3, 6),
        "return_s": return_s,
        "return_sd_s": return_s * _one(rng, 0, 1),
        "layover_s": _one(rng, 0, 30),
        "dispatch": _one(rng, "timetable", "when_ready"),
    }


any_corridor = _plain_corridors | routes()


@st.composite
def streets(draw, base=any_corridor, most_signals=2, **fixed):
    """Any of those, with holds at the stop, limits, errors, incidents, signals and levers."""
    scenario, rng = draw(base), np.random.default_rng(draw(seeds))
    names = [stop.name for stop in scenario.stops]
    overrides = {
        "hold_at": _one(rng, "stop", "stop", "lane"),
        "hold_limit_s": _one(rng, None, None, 0, 50),
        "forecast_sd": _one(rng, 0, 0.3),
        "min_speed": _one(rng, 1, 0.5),
        "max_speed": _one(rng, 1, 1.25),
        "drop_off_only": scenario.alighting == "explicit" and _one(rng, True, True, False),
        "priority_s": _one(rng, 0, 10, 40),
        "incidents": [_incident(rng, names) for _ in range(rng.integers(4))],
    }
    if rng.random() < 0.5:
        overrides["control_points"] = ["entry", *names]
    for name in names[1:]:
        overrides[f"stops.{name}.signals"] = [
            _signal(rng) for _ in range(rng.integers(most_signals + 1))
        ]
    return busgym.load_scenario(scenario, overrides | fixed)


def _incident(rng, names):
    kind = _one(rng, "crowd", "slow_link", "stall") if names[1:] else "crowd"
    return {
        "kind": kind,
        "duration_s": _one(rng, 30, 200, 600),
        "factor": None if kind == "stall" else _one(rng, 0, 3, 8),
        "chance": _one(rng, 0.5, 1),
        "start_s": _one(rng, None, None, 0, 600),
        "stop": _one(rng, None, names[-1]),
    }


def _signal(rng):
    return {
        "cycle_s": 60,
        "green_s": _one(rng, 10, 30, 60),
        "at": _one(rng, 0, 0.5, 1),
        "offset_s": _one(rng, None, 0, 20),
    }


anywhere = any_corridor | streets()
