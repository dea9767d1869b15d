"""What an environment's `render` gives: an RGB array, a window, or coloured text."""

from __future__ import annotations

import logging
import time
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image

from busgym.plots.conditions import WORDS, Conditions
from busgym.plots.frames import Painter
from busgym.plots.spans import (
    ON_LINK,
    ORDER_WORDS,
    Activity,
    Bay,
    bays_around,
    bays_of,
    clock,
    day_spans,
    during,
    has_fleet,
    status,
)
from busgym.plots.style import line_color, printable, shorten, text_columns
from busgym.scenario import Scenario

if TYPE_CHECKING:  # importing it would load the simulator
    from busgym.control.record import DayRecord

_FRAME_SIZE = (960, 560)
_NO_WINDOW = 'busgym cannot open a window (%s), and goes on without. Try render_mode="rgb_array".'
_MOST_LISTED = 12
_BAYS = {Activity.HELD: "(hold)", Activity.RESTING: "(rest)", Activity.STANDING_BY: "(rest)"}
_ACTIVITY_WORDS = {Activity.AT_RED: "at a red light", Activity.STALLED: WORDS["stall"]}
_BERTH_WORDS = {Activity.HELD: "held in its berth", Activity.RESTING: "waits in its berth"}
_LEGEND = "Berths run from rear to front; ! marks a blocked bus."


class Viewer:
    """Shows moments of days in one of Gymnasium's render modes."""

    def __init__(self, render_mode: str, fps: float) -> None:
        self._render_mode = render_mode
        self._window = _Window(fps) if render_mode == "human" else None
        self._painted: tuple[Scenario, Painter] | None = None

    def show(self, record: DayRecord, time_s: float) -> np.ndarray | str | None:
        """An RGB array for `"rgb_array"`, text for `"ansi"`, and None for `"human"`."""
        if self._render_mode == "ansi":
            return _text(record, time_s)
        if self._window is None:
            return np.array(self._frame(record, time_s))
        if self._window.is_open:
            self._window.show(self._frame(record, time_s))
        return None

    def _frame(self, record: DayRecord, time_s: float) -> Image.Image:
        if self._painted is None or self._painted[0] is not record.scenario:
            painter = Painter({"": record}, _FRAME_SIZE, fill=True)
            self._painted = record.scenario, painter
        (waiting,) = record.waiting(np.array([time_s]))
        return self._painted[1].draw(time_s, [day_spans(record)], [waiting], [Conditions(record)])

    def close(self) -> None:
        if self._window is not None:
            self._window.close()


class _Window:
    """Opens at once. With no display it says so and stays shut, as it does once it is closed."""

    def __init__(self, fps: float) -> None:
        self._period_s, self._due_s = 1 / fps, 0.0
        self._root: Any = None
        self._photo: Any = None
        try:
            import tkinter  # some builds of Python lack it
        except ImportError as error:
            logging.getLogger(__name__).warning(_NO_WINDOW, error)
            return
        try:
            self._root = tkinter.Tk()
        except tkinter.TclError as error:
            logging.getLogger(__name__).warning(_NO_WINDOW, error)
            return
        self._root.title("busgym")
        self._root.resizable(False, False)
        self._root.protocol("WM_DELETE_WINDOW", self.close)
        self._photo = tkinter.PhotoImage(master=self._root)
        tkinter.Label(self._root, image=self._photo, borderwidth=0).pack()

    @property
    def is_open(self) -> bool:
        return self._root is not None

    def show(self, frame: Image.Image) -> None:
        """Put an RGB frame into the open window, no sooner than a period after the last."""
        time.sleep(max(self._due_s - time.monotonic(), 0))
        self._due_s = time.monotonic() + self._period_s
        self._photo.configure(data=b"P6 %d %d 255 " % frame.size + frame.tobytes(), format="ppm")
        self._root.update()

    def close(self) -> None:
        root, self._root, self._photo = self._root, None, None
        if root is not None:
            root.destroy()


def _text(record: DayRecord, time_s: float) -> str:
    """A row for each stop and bay, from top to bottom. A bus is its line's name, in its colour."""
    scenario, bays, spans = record.scenario, bays_of(record), day_spans(record)
    (waiting,) = record.waiting(np.array([time_s]))
    now, buses = during(spans, time_s, time_s), _BusNames(scenario)
    names = [shorten(stop.name, 20) for stop in scenario.stops]
    width = max(map(text_columns, [*names, "(hold)"]))
    berths_width = max(stop.berths for stop in scenario.stops) * (buses.width + 3)
    conditions = Conditions(record)
    lights, incidents = _lights(conditions, time_s, len(names)), conditions.during(time_s, time_s)
    rows = [
        f"{printable(scenario.name)}, {clock(scenario, time_s)}",
        ", ".join(status(spans, time_s, waiting)),
        f"{'stop':{width}}  {lights[-1]}on link  waiting  {'berths':{berths_width}}  queue",
    ]

    def beside(places: list[Bay]) -> list[str]:
        outside = now[now["berth"] == 0]
        return [
            f"{_BAYS[activity]:{width}}  {buses.listed(outside[outside['stop'] == at], activity)}"
            for activity, at in places
        ]

    for index, stop in enumerate(scenario.stops):
        here, (before, after) = now[now["stop"] == index], bays_around(index, bays)
        driving = np.isin(here["activity"], ON_LINK).sum()
        row = (
            f"{_pad(names[index], width)}  {lights[index]}{driving:7}  {waiting[index]:7}  "
            f"{' ' * (berths_width - stop.berths * (buses.width + 3))}"
            f"{buses.in_berths(here, stop.berths)}  {buses.listed(here, Activity.QUEUED)}"
        )
        notes = [WORDS[each.kind] for each in incidents if each.stop == index] + buses.notes(here)
        if notes:
            row = f"{row.rstrip()}  ({'; '.join(notes)})"
        rows += [*beside(before), row, *beside(after)]
    if has_fleet(scenario):
        rows.append(f"{'(back)':{width}}  {buses.listed(now, Activity.RETURNING)}")
    return "".join(f"{row.rstrip()}\n" for row in [*rows, _LEGEND])


def _lights(conditions: Conditions, time_s: float, stops: int) -> list[str]:
    """The column of signals, by stop and then its heading. It is empty if there are none."""
    places, words = (
        conditions.signals["stop_index"],
        np.where(conditions.are_red(time_s), "red", "green"),
    )
    if len(places) == 0:
        return [""] * (stops + 1)
    cells = [*(" ".join(words[places == stop]) for stop in range(stops)), "signals"]
    width = max(len("signals  "), len("green ") * np.bincount(places).max() + 1)
    return [cell.ljust(width) for cell in cells]


class _BusNames:
    def __init__(self, scenario: Scenario) -> None:
        self._names = [shorten(line.name, 8) for line in scenario.lines]
        self.width = max(map(text_columns, self._names))

    def _painted(self, line: int, width: int = 0) -> str:
        red, green, blue = bytes.fromhex(line_color(line)[1:])
        return f"\x1b[38;2;{red};{green};{blue}m{_pad(self._names[line], width)}\x1b[0m"

    def in_berths(self, spans: np.ndarray, berths: int) -> str:
        cells = [" " * (self.width + 1)] * berths
        for span in spans[spans["berth"] > 0]:
            mark = "!" if span["activity"] == Activity.BLOCKED else " "
            cells[-span["berth"]] = self._painted(span["line"], self.width) + mark
        return "".join(f"[{cell}]" for cell in cells)

    def notes(self, spans: np.ndarray) -> list[str]:
        """What the street and its orders do to these buses."""
        notes = []
        for line, activity, berth, orders in spans[
            ["line", "activity", "berth", "orders"]
        ].tolist():
            doing = (_BERTH_WORDS if berth else _ACTIVITY_WORDS).get(activity)
            words = [doing] if doing else []
            words += [word for order, word in ORDER_WORDS.items() if orders & order]
            if words:
                notes.append(f"{self._painted(line)} {', '.join(words)}")
        return notes

    def listed(self, spans: np.ndarray, activity: Activity) -> str:
        lines = spans["line"][spans["activity"] == activity].tolist()
        more = f" and {len(lines) - _MOST_LISTED} more" if len(lines) > _MOST_LISTED else ""
        return " ".join(map(self._painted, lines[:_MOST_LISTED])) + more


def _pad(text: str, width: int) -> str:
    return text + " " * (width - text_columns(text))
