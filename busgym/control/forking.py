"""Copies of days under way, each with a newly drawn future."""

import numpy as np

from busgym.control.kernel import DECIDING
from busgym.engine import state
from busgym.engine.compiler.decorators import Kernel
from busgym.engine.day import open_day, part, widened
from busgym.engine.forks import redraw_future
from busgym.engine.template import Template


def with_room_for_a_fork(memory: np.ndarray, templates: list[Template]) -> np.ndarray:
    forks = part(memory, templates[0].layout, "corridor")["forks"][:, 0].astype(int)
    sizes = [len(template.memory) for template in templates] + (forks + 1) * state.FORK.itemsize
    return widened(memory, int(sizes.max()))


def redraw(
    memory: np.ndarray,
    numbers: np.ndarray,
    settings: np.ndarray,
    status: np.ndarray,
    seeds: np.ndarray,
) -> None:
    """Draw anew the future of the days that are under way. The tables are those of a batch."""
    for day in np.flatnonzero(status == DECIDING):
        own = day if len(settings) > 1 else 0
        layout = settings["layout"][own : own + 1].copy()
        by_due = part(memory[day], layout, "buses")["due_s"].argsort(kind="stable")
        arguments = (memory[day], layout, numbers[own], seeds[day], by_due, np.empty(len(by_due)))
        _redraw_day.bind(*arguments)(*arguments)


@Kernel
def _redraw_day(
    memory: np.ndarray,
    layout: np.ndarray,
    numbers: np.ndarray,
    seed: np.uint64,
    by_due: np.ndarray,
    work_s: np.ndarray,
) -> None:
    redraw_future(open_day(memory, layout[0], numbers), seed, by_due, work_s)
