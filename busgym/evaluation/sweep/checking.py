"""Whether the days in a journal are still those that its policies would play.

A fingerprint sees an edit to a policy's code or data, and then all its days are played again to
see whether the edit matters. Every case's first day is played again regardless, for what no
fingerprint sees: a file that the policy reads, or a change to the simulator.
"""

from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np

from busgym.engine.measures import Measures
from busgym.evaluation.sweep.grid import spell
from busgym.evaluation.sweep.journal import Journal, Stretch

Outcome = Measures | str
Player = Callable[[Sequence[Stretch]], Iterator[Outcome]]
_STRETCHES_AT_ONCE = 32  # keeps workers busy, and wastes little after the first difference


def change_in(journal: Journal, play: Player, edited: Collection[str]) -> str | None:
    """How the stored days differ from today's, if they do. `edited` names the policies in doubt."""
    cells = journal.header.cells
    in_doubt = [own for own in journal.stretches if cells[own.case].policy in edited]
    for start in range(0, len(in_doubt), _STRETCHES_AT_ONCE):
        some = in_doubt[start : start + _STRETCHES_AT_ONCE]
        for stretch, outcome in zip(some, list(play(some)), strict=True):
            if change := _change(journal, stretch, outcome):
                return change
    firsts = [own for own in journal.stretches if not own.first]
    firsts = [own for own in firsts if cells[own.case].policy not in edited]
    outcomes = list(play([own._replace(end=1) for own in firsts]))
    by_chance = set()
    for stretch, outcome in zip(firsts, outcomes, strict=True):
        policy = cells[stretch.case].policy
        if policy in by_chance or not _change(journal, stretch._replace(end=1), outcome):
            continue
        # A network's last bits depend on the batch, so only the whole stretch can tell.
        once, again = play([stretch, stretch])
        if isinstance(once, str) or isinstance(again, str):
            continue  # an error may pass, and is no reason to lose days
        if _differing_days(once, again).any():
            by_chance.add(policy)
        elif change := _change(journal, stretch, once):
            return change
    return None


def _change(journal: Journal, stretch: Stretch, outcome: Outcome) -> str | None:
    cell = journal.header.cells[stretch.case]
    if isinstance(outcome, str):
        return f"in which {cell} played days that now fail: {outcome}"
    differs = _differing_days(journal.days_of(stretch), outcome)
    if not differs.any():
        return None
    day = stretch.first + int(differs.argmax())
    which = f"day {day}" if day else "its first day"
    where = f" at {spell(cell.settings)}" if cell.settings else ""
    return f"in which {cell.policy} played {which} differently{where}: it has changed since"


def _differing_days(stored: Measures, fresh: Measures) -> np.ndarray:
    """The margin lets a sweep go on from another machine's days."""
    agree = [
        np.isclose(stored[name], fresh[name], rtol=1e-6, atol=1e-6, equal_nan=True)
        for name in stored.keys() & fresh.keys()
    ]
    return ~np.all(agree, axis=0)
