"""A scenario's TOML file: reading a built-in one or a user's, and writing one with comments."""

import copy
import itertools
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import tomlkit

from busgym import ids
from busgym.errors import InputError, check_format, unknown_name
from busgym.files import PathLike, check_output_file, read_text, write_text
from busgym.scenario import service
from busgym.scenario.keys import (
    FORMAT,
    ROUTE_KEYS,
    STREET_KEYS,
    Incident,
    Line,
    Signal,
    Stop,
    on_one_line,
)
from busgym.scenario.notes import log_idle_settings, log_once
from busgym.scenario.overrides import ALL_TABLES, Overrides, apply_overrides, as_mapping
from busgym.scenario.schema import Scenario
from busgym.scenario.tasks import task_named
from busgym.scenario.validation import InvalidFieldsError

ScenarioLike = Scenario | PathLike
_BUILT_IN = (
    "guangzhou", "chengdu", "uniform", "chicago", "loop", "two-way", "chengdu-route", "avenue",
)  # fmt: skip
MAX_FILE_BYTES = 8 * 2**20
_CHENGDU_ROUTE = """\
format = 2
name = "chengdu-route"
patrons_start = "first_bus"
control_points = ["entry", "40204", "30297", "30280", "20534", "10216", "10444"]
"""


def load_scenario(scenario: ScenarioLike, overrides: Overrides | None = None) -> Scenario:
    """Load a built-in corridor, a TOML file or a `Scenario`, with some keys changed.

    A valid setting that has no effect on this corridor is logged as a warning, once.

    Args:
        scenario: A path, a `Scenario`, an id such as `"busgym/Chicago-v0"`, or a built-in name:
            `"guangzhou"`, `"chengdu"`, `"uniform"`, `"chicago"`, `"loop"`, `"two-way"`,
            `"chengdu-route"` or `"avenue"`. A benchmark's task has a name too, such as
            `"routes-v2/loop"`.
        overrides: Such as `{"demand_scale": 1, "stops.CB.berths": 4}`.

    Raises:
        InputError: The message names the file, the place and the cause.
    """
    corridor, notes = _changed(scenario, overrides)
    for note in notes:
        log_once(f"Note: {corridor.name}: {note}")
    log_idle_settings(corridor)
    return corridor


def changed_scenario(scenario: ScenarioLike, overrides: Overrides | None) -> Scenario:
    """`load_scenario` without its notes, for variants that the user did not ask for."""
    return _changed(scenario, overrides)[0]


def _changed(scenario: ScenarioLike, overrides: Overrides | None) -> tuple[Scenario, list[str]]:
    if isinstance(scenario, Scenario):
        # Validated again, because `model_copy` skips the checks that the engine relies on.
        source, table = scenario.name, scenario.model_dump(mode="json", warnings=False)
    elif isinstance(scenario, dict):  # as an environment's spec stores it in JSON
        source, table = str(scenario.get("name", "scenario")), copy.deepcopy(scenario)
    elif isinstance(scenario, str | os.PathLike):
        source, table = str(scenario), _read_table(scenario)
    else:
        raise InputError(f"scenario must be a name, a path or a Scenario, not {scenario!r:.60}")
    mapping = as_mapping(overrides or {})
    try:
        notes = apply_overrides(table, mapping)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return validate_table(table, source), notes


def validate_table(table: Mapping[str, Any], source: str) -> Scenario:
    """Build a scenario from the keys of its file. Errors start with `source`."""
    try:
        check_format(table.get("format"), FORMAT)
        return Scenario.model_validate(table)
    except InvalidFieldsError as error:
        raise InputError(error.message(source)) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_credit(source: PathLike) -> list[str]:
    """The comment at the top of a file, which a copy keeps: it says whose data these are."""
    lines = _read_source(source).splitlines()
    return [line[1:].strip() for line in itertools.takewhile(lambda x: x.startswith("#"), lines)]


def _read_table(source: PathLike) -> dict[str, Any]:
    if found := task_named(source):
        suite, task = found
        table = _read_table(suite.path(task))
        apply_overrides(table, task.overrides)
        return table | {"name": suite.full_name(task)}
    text = _read_source(source)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        lines = text.split("\n")
        quote = f": {lines[int(place[1]) - 1]!r:.80}" if place else ""  # shows invisible characters
        raise InputError(f"{source}: not valid TOML: {error}{quote}") from None


def _read_source(source: PathLike) -> str:
    """The text of a built-in corridor or a file."""
    if env_id := ids.id_in(source):
        source = ids.scenario_of(env_id)
    if found := task_named(source):
        source = found[0].path(found[1])
    name, path = str(source), Path(source)
    is_file = os.path.isfile(path)  # noqa: PTH113 (Path.is_file raises if the name is too long)
    if name in ids.ID_OF_GENERATOR and (env_id or not is_file):
        raise InputError(
            f"{env_id or name} draws a new scenario for each day, and this needs a single one, "
            "such as busgym.random_street(0), busgym.random_route(0) or busgym.random_corridor(0) "
            "gives"
        )
    if source in _BUILT_IN or (name.lower() in _BUILT_IN and not is_file):
        return _built_in_text(name.lower())
    if not path.suffix and len(path.parts) <= 1 and not is_file:
        raise InputError(f"{name}: no such file, and {unknown_name('scenario', name, _BUILT_IN)}")
    return read_text(path, MAX_FILE_BYTES)


def _built_in_text(name: str) -> str:
    if name == "chengdu-route":  # the same numbers, which are kept once
        return _built_in_text("chengdu").replace('format = 1\nname = "chengdu"\n', _CHENGDU_ROUTE)
    file = resources.files("busgym.scenario") / "corridors" / f"{name}.toml"
    return file.read_text(encoding="utf-8")


def save_scenario(scenario: Scenario, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a commented TOML file that `load_scenario` reads back unchanged."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"give a Scenario, as load_scenario returns, not {scenario!r:.60}")
    write_text(check_output_file(path, overwrite), scenario_text(scenario))


def scenario_text(
    scenario: Scenario, header: Sequence[str] = (), comments: Mapping[str, str] | None = None
) -> str:
    """The file's text.

    Args:
        scenario: What to write.
        header: Lines of comment for the top of the file.
        comments: Comments by key, named as overrides name them: `boarding_s`,
            `stops.CB.berths`, `incidents.2.factor`, or `stops.*.berths` for every stop.
    """
    comments = comments or {}
    lines = [_comment(line) for line in header]
    for key, value in _values(scenario):
        remark = _joined(comments.get(key), Scenario.model_fields[key].description)
        if value is None:
            lines.append(_comment(f"{key} (not set): {remark}"))
        elif key not in (*ALL_TABLES, "sources"):
            lines.append(_assignment(key, value, remark))
    if scenario.sources:
        lines.append(f"\n[sources]  {_comment(str(Scenario.model_fields['sources'].description))}")
        lines += [_assignment(_toml(key), source, "") for key, source in scenario.sources]
    for kind in ALL_TABLES:
        lines += _table_lines(kind, getattr(scenario, kind), comments)
    return "\n".join(lines) + "\n"


def _table_lines(kind: str, rows: Sequence[Any], comments: Mapping[str, str]) -> Iterator[str]:
    undescribed = {key: field.description for key, field in ALL_TABLES[kind].model_fields.items()}
    for number, row in enumerate(rows, 1):
        yield f"\n[[{kind}]]"
        name = getattr(row, "name", number)
        for key, value in _values(row):
            if value is None and kind == "incidents" and key in undescribed and key != "factor":
                yield _comment(f"{key} (not set): {undescribed.pop(key)}")
            if value is None or value == ():
                continue
            remark = comments.get(f"{kind}.{name}.{key}", comments.get(f"{kind}.*.{key}"))
            description = undescribed.pop(key, None)
            yield _assignment(key, value, _joined(remark, description))
            if key == "signals" and description:
                for own, field in Signal.model_fields.items():
                    yield _comment(f"  {own}: {field.description}")


def _values(table: Scenario | Stop | Line | Signal | Incident) -> list[tuple[str, Any]]:
    """A route's or a street's file shows all of its top-level keys, to make them easy to change."""
    hidden = table.idle_newer_keys()
    if isinstance(table, Scenario) and service.is_route(table):
        hidden -= set(ROUTE_KEYS)
    if isinstance(table, Scenario) and service.is_street(table):
        hidden -= set(STREET_KEYS)
    return [(key, getattr(table, key)) for key in type(table).model_fields if key not in hidden]


def _joined(*remarks: str | None) -> str:
    return "; ".join(filter(None, remarks))


def _assignment(key: str, value: Any, comment: str) -> str:
    return f"{key} = {_toml(value)}" + (f"  {_comment(comment)}" if comment else "")


def _toml(value: Any) -> str:
    if isinstance(value, Signal):
        keys = (_assignment(key, own, "") for key, own in _values(value) if own is not None)
        return f"{{ {', '.join(keys)} }}"
    if isinstance(value, tuple) and len(value) > 1 and isinstance(value[0], Signal):
        return "[\n" + "".join(f"    {_toml(signal)},\n" for signal in value) + "]"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return tomlkit.item(value).as_string()


def _comment(text: str) -> str:
    # A line break in a user's name must not end the comment.
    return f"# {on_one_line(text)}".rstrip()
