"""Times, places and assumptions in the words of a reader who has never seen a scenario file."""

import collections
import re
from collections.abc import Sequence

from busgym.advice.sensitivity import Sensitivity
from busgym.errors import plural
from busgym.scenario import Scenario, service
from busgym.scenario.keys import DAY_S
from busgym.scenario.sources import AGAIN

_MOST_SECONDS, _MOST_TENTHS_MIN, _MOST_MIN = 90, 10, 120
_CLOCK_STEP_S = 5
_ID = re.compile(rf"(?<=\S) \[[^\]]*\](?=({AGAIN})*$)")
_TECHNICAL = re.compile(r"\w_\w|--\w|[=\[\]β]|\d s\b|\b(CV|sd|seed)\b")
_FIGURES = {
    "demand_scale": "the number of riders",
    "boardings_per_h": "the number of riders",
    "alightings_per_h": "the length of a ride",
    "initial_load": "the load at the start",
    "boarding_s": "the time that a rider takes to board",
    "alighting_s": "the time that a rider takes to get off",
    "lost_time_s": "the time lost at each stop",
    "berths": "the room for buses at a stop",
    "capacity": "the room on a bus",
    "link_mean_s": "the running time",
    "link_sd_s": "the variation in running times",
    "arrival_spread": "the variation in start times",
    "pace_sd": "the difference between drivers",
    "common_line_share": "the share of riders who take any line",
    "compliance": "the share of drivers who obey",
    "wait_weight": "the weight given to waiting",
    "forecast_sd": "the error of the live forecasts",
    "hold_limit_s": "the longest hold allowed",
    "hold_at": "the place where a held bus stands",
    "fleet": "the number of buses",
    "layover_s": "the rest at the terminal",
    "return_s": "the time to get back to the start",
    "return_sd_s": "the variation in the time to get back",
    "slack_s": "the spare time in the timetable",
    "timepoint": "the wait for the timetable",
    "patrons_start": "the crowd that the day's first bus meets",
    "headway_s": "the gap between buses",
    "offset_s": "the timetable",
    "timetable_s": "the timetable",
}


def duration(time_s: float) -> str:
    """Its size, such as "50 seconds" or "2.5 minutes"."""
    seconds, minutes = round(abs(time_s)), abs(time_s) / 60
    if seconds < _MOST_SECONDS and seconds != 60:
        return _amount(seconds, "second")
    if minutes < _MOST_MIN:
        return _amount(round(minutes, 1 if minutes < _MOST_TENTHS_MIN else 0), "minute")
    return _amount(round(minutes / 60, 1), "hour")


def exact_duration(time_s: float) -> str:
    """For someone who goes by a clock, such as "10 minutes 40 seconds"."""
    minutes, seconds = divmod(_CLOCK_STEP_S * round(time_s / _CLOCK_STEP_S), 60)
    parts = [_amount(own, unit) for own, unit in ((minutes, "minute"), (seconds, "second")) if own]
    return " ".join(parts) or "0 seconds"


def _amount(amount: float, unit: str) -> str:
    return f"{amount:,g} {plural(unit, amount)}"


def change(added_s: float) -> str:
    """Such as "50 seconds less", "3 minutes longer" or "as long as today"."""
    if round(added_s) == 0:
        return "as long as today"
    return f"{duration(added_s)} {'longer' if added_s > 0 else 'less'}"


def span(added_s: Sequence[float]) -> str:
    """From the worst of these changes to the best."""
    worst, best = change(max(added_s)), change(min(added_s))
    amount, _, ending = worst.partition(" ")
    if worst != best and best.partition(" ")[2] == ending:
        worst = amount
    return best if worst == best else f"from {worst} to {best}"


def listed(words: Sequence[str], last: str = "and") -> str:
    """Such as "A, B and C"."""
    joint = "; " if any("," in word for word in words) else ", "
    return f" {last} ".join(filter(None, [joint.join(words[:-1]), *words[-1:]]))


def hours(scenario: Scenario) -> str:
    """Those of the rush, by the clock where the scenario knows it."""
    if scenario.rush_start_s is None:
        return f"a busy period of {duration(scenario.rush_s)}"
    return " to ".join(clock_time(scenario.rush_start_s + own_s) for own_s in (0, scenario.rush_s))


def clock_time(time_s: float) -> str:
    minutes = round(time_s / 60) % (DAY_S // 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"


def bare_name(name: str) -> str:
    """A stop's or a line's name, without the id that an import has put after it."""
    return re.sub(f"({AGAIN})+$", "", _ID.sub("", name)) or name


def stop_name(name: str) -> str:
    """A stop that has only a number is called such as "stop 12"."""
    return f"stop {bare}" if (bare := bare_name(name)).isdecimal() else bare


def stop_names(scenario: Scenario) -> list[str]:
    """Namesakes say which way they face."""
    bare = [stop_name(stop.name) for stop in scenario.stops]
    names, counts, terminal = list(bare), collections.Counter(bare), bare[-1]
    for index in reversed(range(len(bare) - 1)):
        if scenario.stops[index].layover_s or bare[index] == bare[index + 1]:
            terminal = bare[index]
        elif counts[bare[index]] > 1 and bare[index] != terminal:
            names[index] += f" (towards {terminal})"
    return names


def place_names(scenario: Scenario, places: Sequence[int]) -> list[str]:
    names = stop_names(scenario)
    return ["the start" if place == service.ENTRY else names[place] for place in places]


def lines(scenario: Scenario, indices: Sequence[int]) -> str:
    names = [bare_name(scenario.lines[index].name) for index in indices]
    return f"{plural('line', len(names))} {listed(names)}"


def figure(key: str) -> str:
    """What a scenario's key stands for."""
    field = key.rpartition(".")[2]
    return _FIGURES.get(field, "the " + field.removesuffix("_s").replace("_", " "))


def assumption(varied: Sensitivity) -> str:
    if varied.is_joint:
        return "all the causes of bunching together"
    where = " at some stops" if varied.key.startswith("stops.") else " on some lines"
    return figure(varied.key) + (where if varied.is_partial else "")


def readable(sentence: str, scenario: Scenario) -> str | None:
    """A stored warning with its stops' plain names; None if it has keys, flags or symbols."""
    for name in (*service.stop_names(scenario), *(line.name for line in scenario.lines)):
        sentence = sentence.replace(name, bare_name(name))
    return None if _TECHNICAL.search(sentence) else sentence
