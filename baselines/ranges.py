"""The values over which a rule's options are tuned. They stand in the options' annotations."""

import typing
from collections.abc import Iterator
from typing import Any, Literal


class Tried:
    """Marks an option with the values to try, in rising order.

    Those of a whole number are all that is tried. Those of a float are the rungs of a ladder,
    between which the search goes on. A `Literal` option needs no mark. Where a rule has several
    floats, `step` is each one's first move when they are searched together.
    """

    def __init__(self, *values: float, step: float = 0.1) -> None:
        self.values, self.step = values, step


def choices(rule: type) -> dict[str, tuple[Any, ...]]:
    """The discrete options, each with its values."""
    return {name: tried.values for name, kind, tried in _options(rule) if kind is not float}


def ladders(rule: type) -> dict[str, tuple[float, ...]]:
    """The continuous options, each with its rungs. The first says how firmly the rule holds."""
    return {name: tried.values for name, kind, tried in _options(rule) if kind is float}


def first_steps(rule: type) -> list[float]:
    """Those of the continuous options, in their order."""
    return [tried.step for _, kind, tried in _options(rule) if kind is float]


def _options(rule: type) -> Iterator[tuple[str, Any, Tried]]:
    for name, hint in typing.get_type_hints(rule, include_extras=True).items():
        if typing.get_origin(hint) is Literal:
            yield name, str, Tried(*typing.get_args(hint))
        for mark in getattr(hint, "__metadata__", ()):
            if isinstance(mark, Tried):
                yield name, hint.__origin__, mark
