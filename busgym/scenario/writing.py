"""A scenario as a commented TOML file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import tomlkit
from pydantic import BaseModel

from busgym.errors import InputError
from busgym.files import PathLike, check_output_file, write_text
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
        elif key not in TABLES:
            lines.append(_assignment(key, value, note))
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


def _values(table: BaseModel) -> list[tuple[str, Any]]:
    return [(key, getattr(table, key)) for key in type(table).model_fields]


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
