"""What the report's script needs in order to play one day: streets, sprites and spans."""

import io
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from PIL import Image

from busgym.control.record import DayRecord
from busgym.plots import street
from busgym.plots.conditions import ALERT, ALERT_INK, Conditions
from busgym.plots.frames import NOTICE_OPACITY, bus_sprite, legend_items, signal_sprite
from busgym.plots.pages import data_uri
from busgym.plots.spans import Activity, Excerpt, during, lost_s, start_of_day_s
from busgym.plots.style import INK, MUTED, line_color
from busgym.scenario import Scenario

_WIDTHS = (380, 700, 1200)  # for a phone, a tablet and a desktop
_SPRITE_SCALE = 3
# These keep the page of a huge corridor to a few megabytes.
_MOST_SPANS, _MOST_COUNTS = 300_000, 300_000
_LEAST_COUNT_STEP_S = 10


def replay_data(records: Mapping[str, DayRecord]) -> dict[str, Any]:
    """The day under each policy, as plain values for JSON. Times are whole seconds."""
    excerpt = Excerpt(records, 0, math.inf)
    scenario = excerpt.scenario
    middle_s = scenario.warmup_s + scenario.rush_s / 2
    start_s, end_s = _affordable(excerpt, middle_s)
    counts_per_step = len(scenario.stops) * len(records)
    step_s = max(_LEAST_COUNT_STEP_S, math.ceil((end_s - start_s) * counts_per_step / _MOST_COUNTS))
    times_s = np.arange(start_s, end_s + 1, step_s)
    streets = [
        street.lay_out_street(scenario, excerpt.bays, width, excerpt.berth_waits)
        for width in _WIDTHS
    ]
    return {
        "startS": start_s,
        "endS": end_s,
        "firstShownS": min(max(round(middle_s), start_s), end_s),
        "rushS": [scenario.warmup_s, scenario.warmup_s + scenario.rush_s],
        "clockS": start_of_day_s(scenario),
        "countStepS": step_s,
        "phases": {activity.name.lower(): activity.value for activity in Activity},
        "look": _look(scenario, np.concatenate(excerpt.spans)),
        "widths": _WIDTHS,
        "streets": [_plain(vars(each)) for each in streets],
        "days": [
            _spans(spans, start_s, end_s)
            | _conditions(record, start_s, end_s)
            | {"waiting": record.waiting(times_s).tolist()}
            for record, spans in zip(records.values(), excerpt.spans, strict=True)
        ],
    }


def _affordable(excerpt: Excerpt, middle_s: float) -> tuple[int, int]:
    """The whole day, or else as much around the middle of the rush as the page can hold."""
    starts_s = np.concatenate([spans["start_s"] for spans in excerpt.spans])
    reach_s = math.inf
    if len(starts_s) > _MOST_SPANS:
        reach_s = np.partition(abs(starts_s - middle_s), _MOST_SPANS)[_MOST_SPANS]
    return int(max(middle_s - reach_s, 0)), math.ceil(min(middle_s + reach_s, excerpt.end_s))


def _spans(spans: np.ndarray, start_s: int, end_s: int) -> dict[str, Any]:
    """Each start is given as the time since the one before, which keeps the numbers short."""
    shown = during(spans, start_s, end_s)
    starts_s, ends_s = (np.ceil(shown[name]).astype(int) for name in ("start_s", "end_s"))
    return {
        "gapS": np.diff(starts_s, prepend=0).tolist(),
        "lengthS": (ends_s - starts_s).tolist(),
        "earlierLostS": lost_s(spans[spans["end_s"] <= start_s], start_s),
        "phase": shown["activity"].tolist(),
        **{name: shown[name].tolist() for name in ("line", "stop", "berth")},
        **{name: shown[name].tolist() for name in ("leg", "orders") if shown[name].any()},
    }


def _conditions(record: DayRecord, start_s: int, end_s: int) -> dict[str, Any]:
    conditions = Conditions(record)
    plans = [conditions.signals[name] for name in ("offset_s", "cycle_s", "green_s")]
    taken = conditions.taken
    return {
        "signals": np.transpose(plans).tolist(),
        "greensTaken": taken[(taken[:, 1] <= end_s) & (start_s <= taken[:, 2])].round(2).tolist(),
        "incidents": _plain(conditions.during(start_s, end_s)),
    }


def _look(scenario: Scenario, spans: np.ndarray) -> dict[str, Any]:
    """The sheet has a row for each line, and a column for each activity and orders that occur."""
    columns = sorted(set(spans[["activity", "orders"]].tolist()))
    width, height = street.BUS_WIDTH * _SPRITE_SCALE, street.BUS_HEIGHT * _SPRITE_SCALE
    lights = [signal_sprite(is_red, _SPRITE_SCALE) for is_red in (False, True)]
    lights_y = height * len(scenario.lines)
    sheet = Image.new("RGBA", (width * max(len(columns), 2), lights_y + lights[0].height))
    for line, column in itertools.product(range(len(scenario.lines)), range(len(columns))):
        activity, orders = columns[column]
        sprite = bus_sprite(line_color(line), activity, _SPRITE_SCALE, orders)
        sheet.paste(sprite, (column * width, line * height))
    for column, sprite in enumerate(lights):
        sheet.paste(sprite, (column * width, lights_y))
    return {
        "sheet": _png(sheet),
        "columns": {f"{activity},{orders}": at for at, (activity, orders) in enumerate(columns)},
        "signal": [street.SIGNAL_WIDTH, street.SIGNAL_HEIGHT],
        "signalsY": lights_y,
        "notice": {"color": ALERT, "opacity": NOTICE_OPACITY, "ink": ALERT_INK},
        "stall": _plain(street.STALL_NOTICE),
        "sheetScale": _SPRITE_SCALE,
        "bus": [street.BUS_WIDTH, street.BUS_HEIGHT],
        "dot": street.DOT_SIZE,
        "text": street.TEXT_SIZE,
        "road": [street.ROAD, street.ROAD_WIDTH],
        "mostLifts": street.MOST_LIFTS,
        "ink": INK,
        "muted": MUTED,
    }


def replay_key(scenario: Scenario) -> list[tuple[str, str]]:
    """An image and a name for each line, each way of being kept waiting, signal and order."""
    items = itertools.chain(*legend_items([scenario], _SPRITE_SCALE))
    return [(_png(sprite), name) for sprite, name in items]


def _png(image: Image.Image) -> str:
    content = io.BytesIO()
    image.save(content, "png")
    return data_uri("image/png", content.getvalue())


def _plain(value: Any) -> Any:
    """Named tuples as objects, and lengths to a tenth."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return round(value, 1) if isinstance(value, float) else value
