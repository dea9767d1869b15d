"""The wording that every refusal shares. Bad input is always an `InputError`."""

import contextlib
import contextvars
import difflib
import importlib.util
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

_EXTRA_MODULES = {
    "train": ("stable_baselines3",),
    "data": ("polars", "fastexcel"),
    "dask": ("distributed",),
    "multiagent": ("pettingzoo",),
    "offline": ("minari", "h5py"),
}
_MOST_NAMES_LISTED = 12
_names_flags = contextvars.ContextVar("names_flags", default=False)


class InputError(ValueError):
    """A file, an argument or an option is wrong. Any other error is a bug in someone's code."""


class OverloadError(InputError):
    """A scenario has so many patrons that a dwell never ends."""


class MissingExtraError(ImportError):
    """An optional part of busgym is not installed."""


def require_extra(extra: str, purpose: str) -> None:
    """Raise, naming the install command, unless the extra's packages are present."""
    if any(importlib.util.find_spec(module) is None for module in _EXTRA_MODULES[extra]):
        raise missing_extra(extra, purpose)


def missing_extra(extra: str, purpose: str) -> MissingExtraError:
    return MissingExtraError(
        f'{purpose} needs the "{extra}" extra: pip install "busgym[{extra}]" '
        f'(in a clone: pip install ".[{extra}]")'
    )


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Within this block, messages name the command line's flags and not Python's arguments."""
    token = _names_flags.set(True)
    try:
        yield
    finally:
        _names_flags.reset(token)


def argument(in_python: str, flag: str | None = None) -> str:
    """An argument as this caller writes it: `date_order` in Python, `--date-order` in a command.

    Give `flag` where it does not follow from the name, as in `("overwrite=True", "--force")`.
    """
    if not _names_flags.get():
        return in_python
    return flag or "--" + in_python.replace("_", "-")


def _shown(value: object) -> str:
    try:
        return f"{value!r:.60}"
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a number of that size"


def counted(count: int, noun: str) -> str:
    """Such as "1 day" or "2,000 days"."""
    return f"{count:,} {plural(noun, count)}"


def plural(noun: str, count: float) -> str:
    """The noun as it stands after this count."""
    return noun if count == 1 else f"{noun}s"


def joined_names(names: Sequence[str], joint: str = ", ", most: int = _MOST_NAMES_LISTED) -> str:
    """Such as "A, B and 3 more". Names that hold commas are parted by semicolons."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    if joint == ", " and any("," in name for name in names):
        joint = "; "
    return joint.join(names[:most]) + more


def lines_text(names: Sequence[str], most: int = _MOST_NAMES_LISTED) -> str:
    """Such as "line B2" or "lines B2, B3"."""
    return f"{'lines' if len(names) > 1 else 'line'} {joined_names(names, most=most)}"


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and give the nearest one or the choices."""
    by_folded = {choice.casefold(): choice for choice in known}
    text = name[:80] if isinstance(name, str) else _shown(name)
    message = f"unknown {kind} {text!r}"
    nearest = difflib.get_close_matches(text.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"{message}; did you mean {by_folded[nearest[0]]!r}?"
    if not by_folded:
        return f"{message}; there is none to choose from"
    choices = list(by_folded.values())
    more = ", ..." if len(choices) > _MOST_NAMES_LISTED else ""
    return f"{message}; choose from {', '.join(choices[:_MOST_NAMES_LISTED])}{more}"


def check_choice(kind: str, name: object, known: Iterable[str]) -> None:
    """Raise unless `name` is one of `known`."""
    choices = list(known)
    if not isinstance(name, str) or name not in choices:
        raise InputError(unknown_name(kind, name, choices))


def check_count(name: str, value: object, least: int, most: int) -> int:
    """Return `value` as an int, or raise unless it is a whole number in the range."""
    if not isinstance(value, bool) and hasattr(value, "__index__"):
        count: int = value.__index__()
        if least <= count <= most:
            return count
    raise InputError(
        f"{name} must be a whole number from {least:,} to {most:,}, not {_shown(value)}"
    )


def check_position(name: str, value: object, length: int) -> int:
    """Return `value` as an index from 0, or raise. As in a list, -1 is the last."""
    return check_count(name, value, -length, length - 1) % length


def check_format(found: object, newest: int) -> None:
    """Raise unless this release reads the format version that a stored file states."""
    if found is None:
        raise InputError(f"format: missing; this release writes format = {newest}")
    if type(found) is not int or found < 1:
        raise InputError(f"format: must be a whole number such as {newest}, not {_shown(found)}")
    if found > newest:
        raise InputError(
            f"format {found} is newer than this release reads ({newest}); upgrade busgym"
        )


def explain(error: Mapping[str, Any], known_keys: Iterable[str] = ()) -> str:
    """Put the cause of one pydantic error into plain words."""
    kind, given = error["type"], error.get("input")
    if kind in ("extra_forbidden", "unexpected_keyword_argument"):
        return unknown_name("key", error["loc"][-1], known_keys)
    if kind == "missing":
        return "missing"
    if kind == "value_error":
        return str(error["ctx"]["error"])
    if kind == "literal_error":
        choices = error["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return unknown_name("value", given, choices)
    if kind == "too_long":
        count = f"{len(given):,}" if isinstance(given, Sized) else "too many"
        return f"has {count} entries; the limit is {error['ctx']['max_length']:,}"
    if kind == "too_short":
        return f"needs at least {error['ctx']['min_length']} entry"
    if kind == "tuple_type":
        return f"must be a list, not {_shown(given)}"
    if kind == "model_type":
        return f"must be a table, not {_shown(given)}"
    return f"{error['msg'].replace('Input should', 'must')}, not {_shown(given)}"
