"""The values over which a rule's options are tuned. They stand in the options' annotations."""

import typing
from collections.abc import Iterator
from typing import Any, Literal


class Tried:
    """Marks an option with the values to try, in rising order.

    Those of a whole number are all that is tried. Those of a float are the rungs of a ladder,
    between which the search goes on. A `Literal` option needs no mark.
    """

    def __init__(self, *values: float) -> None:
        self.values = values


def choices(rule: type) -> dict[str, tuple[Any, ...]]:
    """The discrete options, each with its values."""
    return {name: values for name, kind, values in _options(rule) if kind is not float}


def ladders(rule: type) -> dict[str, tuple[float, ...]]:
    """The continuous options, each with its rungs. The first says how firmly the rule holds."""
    return {name: values for name, kind, values in _options(rule) if kind is float}


def _options(rule: type) -> Iterator[tuple[str, Any, tuple[Any, ...]]]:
    for name, hint in typing.get_type_hints(rule, include_extras=True).items():
        if typing.get_origin(hint) is Literal:
            yield name, str, typing.get_args(hint)
        for mark in getattr(hint, "__metadata__", ()):
            if isinstance(mark, Tried):
                yield name, hint.__origin__, mark.values
