"""Overrides such as `demand_scale=1` or `stops.CB.berths=4`, applied to a scenario's table."""

import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from busgym.errors import InputError, check_choice, unknown_name
from busgym.scenario.keys import Incident, Line, Stop, composed
from busgym.scenario.schema import Scenario

Overrides = Mapping[str, Any] | Iterable[str]
TABLES: dict[str, type[BaseModel]] = {"stops": Stop, "lines": Line}
ALL_TABLES = TABLES | {"incidents": Incident}  # incidents have numbers, and no names
_WHOLE_NUMBER = re.compile(r"\s*[-+]?\d+(_\d+)*\s*")
_NAMED_KEY = re.compile(r"(\s*(?:stops|lines)\..+?\.[a-z_]+\s*)(=)(.*)")


def as_mapping(overrides: Overrides) -> dict[str, Any]:
    """Accept a mapping, or `key=value` texts as `--set` takes them."""
    given = list(overrides) if isinstance(overrides, Iterable) else [overrides]
    if not all(isinstance(item, str) for item in given):
        raise InputError(f"overrides must be keys with their values, not {overrides!r:.60}")
    if isinstance(overrides, Mapping):
        return dict(overrides)
    mapping: dict[str, Any] = {}
    for text in [overrides] if isinstance(overrides, str) else given:
        match = _NAMED_KEY.fullmatch(text)  # a name may hold "=" too
        key, equals, value = match.groups() if match else text.partition("=")
        if not equals:
            raise InputError(f"{text!r}: an override is written key=value")
        mapping.pop(key.strip(), None)  # a repeated key must follow any `*` in between
        mapping[key.strip()] = value.strip()
    return mapping


def apply_override(table: dict[str, Any], key: str, value: Any) -> None:
    """Set one key. `*` stands for every stop or line; an empty value unsets the key."""
    kind, _, rest = key.partition(".")
    if kind not in TABLES or not rest:
        for owner, model in TABLES.items():
            if key in model.model_fields and key not in Scenario.model_fields:
                raise InputError(f"write it as {owner}.NAME.{key}, or {owner}.*.{key} for all")
        _set(table, Scenario, key, value)
        return
    name, dot, field = rest.rpartition(".")
    if not dot:
        raise InputError(f"write it as {kind}.NAME.KEY")
    listed = table.get(kind)
    rows = [row for row in listed if isinstance(row, dict)] if isinstance(listed, list) else []
    chosen = [row for row in rows if composed(str(row.get("name"))) == composed(name)]
    if not chosen and name == "*":
        chosen = rows[1:] if field.startswith("link_") else rows
        if rows and not chosen:
            raise InputError("a corridor of one stop has no link")
    elif not chosen:
        raise InputError(unknown_name(kind[:-1], name, [str(row.get("name")) for row in rows]))
    for row in chosen:
        _set(row, TABLES[kind], field, value)


def _set(row: dict[str, Any], model: type[BaseModel], key: str, value: Any) -> None:
    check_choice("key", key, model.model_fields)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, str):
        value = _parse(value, model.model_fields[key].annotation)
    if value is None:
        row.pop(key, None)
    else:
        row[key] = value


def _parse(text: str, annotation: Any) -> Any:
    if not text:
        return None
    if _mentions(annotation, tuple) and not text.startswith("["):
        return [_parse_value(item.strip(), annotation) for item in text.split(",")]
    return _parse_value(text, annotation)


def _parse_value(text: str, annotation: Any) -> Any:
    if _mentions(annotation, str) and not text.startswith(("[", '"', "'")):
        return text
    if _mentions(annotation, bool):
        text = text.lower()
    # `int` is not simply tried, since Python drops a Ctrl-C that comes as it fails.
    numbers = (int, float) if _WHOLE_NUMBER.fullmatch(text) else (float,)
    for parse in (*numbers, lambda text: tomllib.loads(f"value = {text}")["value"]):
        try:
            return parse(text)
        except (ValueError, RecursionError):
            continue
    if text.startswith("[") and text.endswith("]") and _mentions(annotation, str):
        return [item.strip() for item in text[1:-1].split(",")]  # the shell ate the quotes
    return text


def _mentions(annotation: Any, kind: type) -> bool:
    if kind in (annotation, typing.get_origin(annotation)):
        return True
    return any(_mentions(argument, kind) for argument in typing.get_args(annotation))
