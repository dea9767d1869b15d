"""pydantic's refusals as `InputError`, in plain words that name the place and the cause."""

import difflib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from busgym.errors import InputError, explain

_Class = TypeVar("_Class", bound=type)
_MOST_FAULTS_SHOWN = 5
_LISTS = {
    "stops": "[[stops]]",
    "lines": "[[lines]]",
    "incidents": "[[incidents]]",
    "signals": "a stop's signals = [{ ... }]",
}
_VALIDATING_METHODS = ("model_validate", "model_validate_json", "model_validate_strings")


class InvalidFieldsError(InputError, ValidationError):
    """Programs catch a bad `Scenario` or rule as either of these."""

    faults: list[str]

    @classmethod
    def of(cls, title: str, errors: list[Any], faults: list[str]) -> "InvalidFieldsError":
        error = cls.from_exception_data(title, errors)
        error.faults = faults
        return error

    def message(self, source: str) -> str:
        return "\n".join(f"{source}: {fault}" for fault in self.faults)

    def __str__(self) -> str:
        return self.message(self.title)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.title, self.errors(), self.faults)


def refusing_plainly(kind: _Class) -> _Class:
    """Have a pydantic model or dataclass raise `InvalidFieldsError`, however it is built."""
    kind.__init__ = _rewording(kind.__init__)  # type: ignore[misc]
    if issubclass(kind, BaseModel):
        for name in _VALIDATING_METHODS:
            setattr(kind, name, classmethod(_rewording(getattr(kind, name).__func__)))
    return kind


def _rewording(build: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(build)
    def build_or_refuse(owner: Any, /, *arguments: Any, **keywords: Any) -> Any:
        try:
            return build(owner, *arguments, **keywords)
        except ValidationError as error:
            kind = owner if isinstance(owner, type) else type(owner)
            faults = _faults(error, kind, arguments[0] if arguments else keywords)
            try:
                refusal = InvalidFieldsError.of(error.title, error.errors(), faults)
            except KeyError:  # a user's subclass has a kind of error of its own
                raise error from None
            raise refusal from None

    return build_or_refuse


def _faults(error: ValidationError, kind: type, given: object) -> list[str]:
    # A misspelt key is also a missing one, and its suggestion is the useful message.
    errors = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    errors = [item for item in errors if item["type"] != "too_short" or not item["input"]] or errors
    return [_describe(item, kind, given) for item in errors[:_MOST_FAULTS_SHOWN]]


def _describe(error: Mapping[str, Any], kind: type, given: object) -> str:
    parts, owner = list(error["loc"]), kind
    for key in parts[:-1:2]:  # such as "stops" and "signals", each of which a row's number follows
        owner = _row_model(owner, key) or owner
    keys = list(inspect.signature(owner).parameters)
    cause = explain(error, keys)
    if error["type"] == "extra_forbidden":
        cause = _misplaced(parts[-1], kind, owner) or cause
    elif error["type"] == "tuple_type" and parts[-1] in _LISTS:
        cause += f"; in a file, that is {_LISTS[parts[-1]]}"
    if owner is not kind:
        parts[1] = _row_name(given, *parts[:2]) or parts[1]
    elif parts and isinstance(parts[0], int) and parts[0] < len(keys):  # a positional argument
        parts[0] = keys[parts[0]]
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parts)
    return f"{place.removeprefix('.')}: {cause}" if place else cause


def _misplaced(key: str, kind: type, owner: type) -> str | None:
    """Where a key belongs that its table lacks, since TOML gives a key to the table above it."""
    if key == "name":
        return "unknown key; only stops and lines have names" if owner is not kind else None
    if owner is not kind and key in inspect.signature(kind).parameters:
        return "is a top-level key; move it above the first [[stops]], [[lines]] or [[incidents]]"
    homes = [name for name, model in _nested_models(kind) if key in model.model_fields]
    if not homes or difflib.get_close_matches(key, inspect.signature(owner).parameters, 1, 0.75):
        return None
    return f"unknown key here; it belongs in {' or '.join(_LISTS[name] for name in homes)}"


def _nested_models(kind: type) -> Iterator[tuple[str, type[BaseModel]]]:
    for key in getattr(kind, "model_fields", ()):
        if key in _LISTS and (model := _row_model(kind, key)):
            yield key, model
            yield from _nested_models(model)


def _row_model(kind: type, key: str) -> type[BaseModel] | None:
    """`Stop` for a scenario's `stops`."""
    field = kind.model_fields.get(key) if issubclass(kind, BaseModel) else None
    items = get_args(field.annotation) if field else ()
    return items[0] if items and hasattr(items[0], "model_fields") else None


def _row_name(given: object, key: str, index: int) -> str | None:
    rows = given.get(key) if isinstance(given, Mapping) else None
    row = rows[index] if isinstance(rows, Sequence) and key != "incidents" else None
    name = row.get("name") if isinstance(row, dict) else None
    return name[:80] if isinstance(name, str) and name.isprintable() else None
