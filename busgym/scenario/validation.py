"""pydantic's refusals as `InputError`, in plain words that name the place and the cause."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from busgym.errors import InputError, explain

_Class = TypeVar("_Class", bound=type)
_MOST_FAULTS_SHOWN = 5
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
    parts, own_keys = list(error["loc"]), list(inspect.signature(kind).parameters)
    keys = own_keys
    if len(parts) > 1 and (row_model := _row_model(kind, parts[0])):
        keys = list(row_model.model_fields)
        parts[1] = _row_name(given, *parts[:2]) or parts[1]
    elif parts and isinstance(parts[0], int) and parts[0] < len(keys):  # a positional argument
        parts[0] = keys[parts[0]]
    place = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in parts)
    cause = explain(error, keys)
    if error["type"] == "extra_forbidden" and parts[-1] in own_keys:
        # TOML gives a key at the end of the file to the last table.
        cause = "is a top-level key; move it above the first [[stops]] or [[lines]]"
    return f"{place.removeprefix('.')}: {cause}" if place else cause


def _row_model(kind: type, key: str) -> type[BaseModel] | None:
    """`Stop` for a scenario's `stops`."""
    field = kind.model_fields.get(key) if issubclass(kind, BaseModel) else None
    items = get_args(field.annotation) if field else ()
    return items[0] if items and hasattr(items[0], "model_fields") else None


def _row_name(given: object, key: str, index: int) -> str | None:
    rows = given.get(key) if isinstance(given, Mapping) else None
    row = rows[index] if isinstance(rows, Sequence) else None
    name = row.get("name") if isinstance(row, dict) else None
    return name[:80] if isinstance(name, str) and name.isprintable() else None
