"""Each trip's own part of the day's totals. A day keeps these only if it is asked to.

A cost is booked once it is known in full, so a trip's account is complete up to any decision on it.
The last account is the common one. It takes the costs of buses that nobody decides on.
"""

from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely, signed
from busgym.engine.state import Day, Record

DELAY, PATRON_DELAY, PATRON_TIME, CROSS_DELAY, GAP_ERRORS = range(5)
"""The `totals` of an account. Each has the unit of the same total of the corridor or the line."""


@compiled
def book(day: Day, bus: Record, total: int, amount: float) -> None:
    if rarely(len(day.accounts) > 0):
        _book(day, bus, signed(total), amount)


@compiled_apart
def _book(day: Day, bus: Record, total: int, amount: float) -> None:
    account = day.accounts[slot_of(day, bus)]
    payer = account if account.is_own else common_account(day)
    payer.totals[total] += amount


@compiled
def slot_of(day: Day, bus: Record) -> int:
    return signed(day.lines[bus.line].first_slot) + bus.trip


@compiled
def common_account(day: Day) -> Record:
    return day.accounts[len(day.accounts) - 1]


@compiled
def note_ended_trip(day: Day, bus: Record) -> None:
    """Put it on the list of ended trips, which starts at the common account."""
    if rarely(len(day.accounts) > 0) and day.accounts[slot_of(day, bus)].is_own:
        day.accounts[slot_of(day, bus)].next_ended = common_account(day).next_ended
        common_account(day).next_ended = slot_of(day, bus)
