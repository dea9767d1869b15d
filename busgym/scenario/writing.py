"""A scenario as a commented TOML file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomlkit

from busgym.errors import InputError
from busgym.files import PathLike, check_output_file, write_text
from busgym.scenario import service
from busgym.scenario.keys import ROUTE_KEYS, Line, Stop
from busgym.scenario.overrides import TABLES
from busgym.scenario.schema import Scenario


def save_scenario(scenario: Scenario, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a commented TOML file that `load_scenario` reads back unchanged."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"give a Scenario, as load_scenario returns, not {scenario!r:.60}")
    write_text(check_output_file(path, overwrite), scenario_text(scenario))


def scenario_text(
    scenario: Scenario, header: Sequence[str] = (), notes: Mapping[str, str] | None = None
) -> str:
    """The file's text.

    Args:
        scenario: What to write.
        header: Lines of comment for the top of the file.
        notes: Comments by key, named as overrides name them: `boarding_s`,
            `stops.CB.berths`, or `stops.*.berths` for every stop.
    """
    notes = notes or {}
    lines = [_comment(line) for line in header]
    for key, value in _values(scenario):
        note = "; ".join(filter(None, (notes.get(key), Scenario.model_fields[key].description)))
        if value is None:
            lines.append(_comment(f"{key} (not set): {note}"))
        elif key not in (*TABLES, "sources"):
            lines.append(_assignment(key, value, note))
    if scenario.sources:
        lines.append(f"\n[sources]  {_comment(str(Scenario.model_fields['sources'].description))}")
        lines += [_assignment(_toml(key), source, "") for key, source in scenario.sources]
    for kind in TABLES:
        lines += _table_lines(kind, getattr(scenario, kind), notes)
    return "\n".join(lines) + "\n"


def _table_lines(kind: str, rows: Sequence[Any], notes: Mapping[str, str]) -> Iterator[str]:
    undescribed = {key: field.description for key, field in TABLES[kind].model_fields.items()}
    for row in rows:
        yield f"\n[[{kind}]]"
        for key, value in _values(row):
            if value is not None and value != ():
                note = notes.get(f"{kind}.{row.name}.{key}", notes.get(f"{kind}.*.{key}"))
                comment = "; ".join(filter(None, (note, undescribed.pop(key, None))))
                yield _assignment(key, value, comment)


def _values(table: Scenario | Stop | Line) -> list[tuple[str, Any]]:
    """A route's file shows all of its top-level keys, so that they are easy to change."""
    is_route = isinstance(table, Scenario) and service.is_route(table)
    hidden = table.idle_newer_keys().difference(ROUTE_KEYS if is_route else ())
    return [(key, getattr(table, key)) for key in type(table).model_fields if key not in hidden]


def _assignment(key: str, value: Any, comment: str) -> str:
    return f"{key} = {_toml(value)}" + (f"  {_comment(comment)}" if comment else "")


def _toml(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return tomlkit.item(value).as_string()


def _comment(text: str) -> str:
    # A line break in a user's name must not end the comment.
    return ("# " + "".join(char if char.isprintable() else " " for char in text)).rstrip()
