"""One moment of a day as coloured text, with a row for each stop and bay."""

from collections.abc import Collection

import numpy as np

from busgym.plots.spans import Bay, Phase, bays_around, clock, during, has_fleet, status
from busgym.plots.style import line_color, printable, shorten, text_columns
from busgym.scenario import Scenario

_MOST_LISTED = 12
_BAYS = {Phase.HELD: "(hold)", Phase.RESTING: "(rest)", Phase.STANDING_BY: "(rest)"}
_KEY = "Berths run from rear to front; ! marks a blocked bus."


def draw_text(
    scenario: Scenario,
    bays: Collection[Bay],
    time_s: float,
    spans: np.ndarray,
    waiting: np.ndarray,
) -> str:
    """The corridor from top to bottom. Each bus is its line's name, in its line's colour."""
    now, buses = during(spans, time_s, time_s), _Buses(scenario)
    names = [shorten(stop.name, 20) for stop in scenario.stops]
    width = max(map(text_columns, [*names, "(hold)"]))
    berths_width = max(stop.berths for stop in scenario.stops) * (buses.width + 3)
    rows = [
        f"{printable(scenario.name)}, {clock(scenario, time_s)}",
        ", ".join(status(spans, time_s, waiting)),
        f"{'stop':{width}}  on link  waiting  {'berths':{berths_width}}  queue",
    ]

    def beside(places: list[Bay]) -> list[str]:
        return [
            f"{_BAYS[phase]:{width}}  {buses.listed(now[now['stop'] == at], phase)}"
            for phase, at in places
        ]

    for index, stop in enumerate(scenario.stops):
        here, (before, after) = now[now["stop"] == index], bays_around(index, bays)
        driving = np.isin(here["phase"], (Phase.DRIVING, Phase.SKIPPING)).sum()
        row = (
            f"{_pad(names[index], width)}  {driving:7}  {waiting[index]:7}  "
            f"{' ' * (berths_width - stop.berths * (buses.width + 3))}"
            f"{buses.in_berths(here, stop.berths)}  {buses.listed(here, Phase.QUEUED)}"
        )
        rows += [*beside(before), row, *beside(after)]
    if has_fleet(scenario):
        rows.append(f"{'(back)':{width}}  {buses.listed(now, Phase.RETURNING)}")
    return "".join(f"{row.rstrip()}\n" for row in [*rows, _KEY])


class _Buses:
    def __init__(self, scenario: Scenario) -> None:
        self._names = [shorten(line.name, 8) for line in scenario.lines]
        self.width = max(map(text_columns, self._names))

    def _painted(self, line: int, width: int = 0) -> str:
        red, green, blue = bytes.fromhex(line_color(line)[1:])
        return f"\x1b[38;2;{red};{green};{blue}m{_pad(self._names[line], width)}\x1b[0m"

    def in_berths(self, spans: np.ndarray, berths: int) -> str:
        cells = [" " * (self.width + 1)] * berths
        for span in spans[np.isin(spans["phase"], (Phase.DWELLING, Phase.BLOCKED))]:
            mark = "!" if span["phase"] == Phase.BLOCKED else " "
            cells[-span["berth"]] = self._painted(span["line"], self.width) + mark
        return "".join(f"[{cell}]" for cell in cells)

    def listed(self, spans: np.ndarray, phase: Phase) -> str:
        lines = spans["line"][spans["phase"] == phase].tolist()
        more = f" and {len(lines) - _MOST_LISTED} more" if len(lines) > _MOST_LISTED else ""
        return " ".join(map(self._painted, lines[:_MOST_LISTED])) + more


def _pad(text: str, width: int) -> str:
    return text + " " * (width - text_columns(text))
