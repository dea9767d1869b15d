"""The hyper-parameters of a run as plain data, so that a checkpoint can hold them.

A name with dots, such as `policy_kwargs.net_arch`, stands for an entry of a nested dict. Each
algorithm checks the names and values that it is given.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, JsonValue

from agents.archive import validate
from busgym.errors import InputError

Share = Annotated[float, Field(ge=0, le=1)]
Size = Annotated[float, Field(ge=0, le=1e9)]
Count = Annotated[int, Field(ge=1, le=10**9)]
_Model = TypeVar("_Model", bound=BaseModel)


class Checked(BaseModel):
    """An algorithm's hyper-parameters, with their ranges and defaults."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _flattened(given: Any) -> Any:
    return dict(_entries(given, "")) if isinstance(given, Mapping) else given


def _entries(table: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from _entries(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", _plain(value)


def _plain(value: Any) -> Any:
    """A class, such as `torch.nn.ReLU`, goes by its name."""
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    if isinstance(value, np.generic):
        return value.item()
    return value.__name__ if isinstance(value, type) else value


Hyperparameters = Annotated[dict[str, JsonValue], BeforeValidator(_flattened)]


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The names with dots as nested dicts. An entry replaces a plain value of its parent's name."""
    root: dict[str, Any] = {}
    for name, value in flat.items():
        *parents, last = name.split(".")
        table = root
        for parent in parents:
            if not isinstance(table.get(parent), dict):
                table[parent] = {}
            table = table[parent]
        table[last] = value
    return root


def checked(model: type[_Model], given: Mapping[str, Any], owner: str) -> _Model:
    try:
        return validate(model, given)
    except InputError as error:
        raise InputError(f"hyper-parameter of {owner}: {error}") from None
