"""Overrides such as `demand_scale=1` or `stops.CB.berths=4`, applied to a scenario's table."""

import contextlib
import copy
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from busgym.errors import InputError, check_choice, unknown_name
from busgym.scenario.keys import ALL_POINTS, Incident, Line, Signal, Stop, composed
from busgym.scenario.schema import Scenario

Overrides = Mapping[str, Any] | Iterable[str]
TABLES: dict[str, type[BaseModel]] = {"stops": Stop, "lines": Line}
ALL_TABLES = TABLES | {"incidents": Incident}  # incidents have numbers, and no names
_PREFIXES: dict[type[BaseModel], str] = {
    Stop: "stops.NAME",
    Line: "lines.NAME",
    Incident: "incidents.NUMBER",
    Signal: "stops.NAME.signals.NUMBER",
}
_SIGNAL = re.compile(r"(.+)\.signals(?:\.([^.]+))?")
# A refusal says incidents[2].factor, so that is understood too.
_PLACE_IN_ERRORS = re.compile(
    rf"(^incidents|\.signals(?=\[[^.]+\.(?:{'|'.join(Signal.model_fields)})$))\[(\d+|\*)\]"
)
_UNQUOTED = re.compile(r"""\b(kind|stop) *= *([^\s"',}]+(?: +[^\s"',}]+)*)""")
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


def apply_overrides(table: dict[str, Any], overrides: Mapping[str, Any]) -> list[str]:
    """Set each key in turn, and return notes on them. An empty value unsets a key."""
    notes = []
    for key, value in overrides.items():
        try:
            rows, model, field = _find(table, _PLACE_IN_ERRORS.sub(r"\1.\2", key))
            _check_key(model, field)
            for row in rows:
                _set(row, model, field, copy.deepcopy(value))
        except InputError as error:
            raise InputError(f"cannot set {key}: {error}") from None
        if not rows:
            notes.append(f"{key} has no effect: there is no such {model.__name__.lower()}")
    points = overrides.get("control_points")
    if isinstance(points, str) and points == ALL_POINTS:
        if any(row.get("name") == ALL_POINTS for row in _rows(table, "stops")):
            notes.append("control_points=all is taken as the stop of that name, not as all places")
        else:
            table["control_points"] = ALL_POINTS
    return notes


def _find(table: dict[str, Any], key: str) -> tuple[list[dict[str, Any]], type[BaseModel], str]:
    """The rows that a key names, their kind, and its last part. `*` names all that can have it."""
    kind, _, rest = key.partition(".")
    if kind not in ALL_TABLES or not rest:
        return [table], Scenario, key
    name, dot, field = rest.rpartition(".")
    if not dot:
        raise InputError(f"write it as {_PREFIXES[ALL_TABLES[kind]]}.KEY")
    rows = _rows(table, kind)
    if kind == "incidents":
        if (name, field) == ("*", "factor"):
            rows = [row for row in rows if row.get("kind") != "stall"]
        return _numbered(rows, name, "incident"), Incident, field
    if kind == "stops" and field not in Stop.model_fields and (match := _SIGNAL.fullmatch(name)):
        if match[2] is None:
            raise InputError(f"write it as {_PREFIXES[Signal]}.KEY")
        links = [_rows(stop, "signals") for stop in _named(rows, match[1], kind, "")]
        if match[1] == "*" and match[2].isdecimal():
            links = [link for link in links if len(link) >= float(match[2])]
        signals = [each for link in links for each in _numbered(link, match[2], "signal")]
        return signals, Signal, field
    return _named(rows, name, kind, field), TABLES[kind], field


def _rows(owner: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """The tables under a key, each made a dict of its own, since a caller's may be shared."""
    listed = owner.get(key)
    if not isinstance(listed, list | tuple):
        return []
    owner[key] = [dict(row) if isinstance(row, dict | BaseModel) else row for row in listed]
    return [row for row in owner[key] if isinstance(row, dict)]


def _named(rows: list[dict[str, Any]], name: str, kind: str, field: str) -> list[dict[str, Any]]:
    if chosen := [row for row in rows if composed(str(row.get("name"))) == composed(name)]:
        return chosen
    if name != "*":
        raise InputError(unknown_name(kind[:-1], name, [str(row.get("name")) for row in rows]))
    if not field.startswith(("link_", "signals")):
        return rows
    if len(rows) == 1:
        raise InputError("a corridor of one stop has no link")
    return rows[1:]


def _numbered(rows: list[dict[str, Any]], number: str, noun: str) -> list[dict[str, Any]]:
    if number == "*":
        return rows
    numbered = {str(own): [row] for own, row in enumerate(rows, 1)}
    if number not in numbered:
        raise InputError(
            f"there is no {noun} {number:.60} among {len(rows)}; count from 1, or give * for all"
        )
    return numbered[number]


def _check_key(model: type[BaseModel], key: str) -> None:
    if key not in model.model_fields:
        for owner, prefix in _PREFIXES.items():
            is_within = model is Scenario or (model, owner) == (Stop, Signal)
            if is_within and key in owner.model_fields:
                every = re.sub("[A-Z]+", "*", prefix)
                raise InputError(f"write it as {prefix}.{key}, or {every}.{key} for all")
    check_choice("key", key, model.model_fields)


def _set(row: dict[str, Any], model: type[BaseModel], key: str, value: Any) -> None:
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
    if _mentions(annotation, Signal):
        return _parse_tables(text, "[{cycle_s=90,green_s=50}]")
    if _mentions(annotation, Incident):
        return _parse_tables(text, '[{kind="stall",duration_s=300}]')
    if _mentions(annotation, tuple) and not text.startswith("["):
        return [_parse_value(item.strip(), annotation) for item in text.split(",")]
    return _parse_value(text, annotation)


def _parse_tables(text: str, example: str) -> list[Any]:
    for spelling in (text, _UNQUOTED.sub(r'\1="\2"', text)):  # the shell may have eaten the quotes
        with contextlib.suppress(ValueError, RecursionError):
            if isinstance(value := tomllib.loads(f"value = {spelling}")["value"], list):
                return value
    raise InputError(f"must be a list of tables, such as '{example}', not {text!r:.60}")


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
