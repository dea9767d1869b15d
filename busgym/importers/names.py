"""Names of stops and lines: finding the one that a user means, and naming both in a scenario."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence

from busgym.errors import InputError, unknown_name

_MOST_SUGGESTIONS = 4
_MOST_COMPARED = 2000
_MOST_CHARS = 90
_MOST_LISTED = 6


def label(name: str | None, identifier: str, variant: int = 1) -> str:
    """Such as `Main St [007]`. The id stays in the name so that stop events can find it later."""
    name, identifier = printable(name or ""), printable(identifier) or "?"
    suffix = f" ({variant})" if variant > 1 else ""
    return f"{name}{suffix} [{identifier}]" if name not in ("", identifier) else identifier + suffix


def identify(name: str, identifiers: Iterable[str]) -> str | None:
    """Which of a file's ids a scenario's stop or line stands for."""
    known = {printable(identifier): identifier for identifier in identifiers}
    bracketed = [name[match.end() : -1] for match in re.finditer(r" \[(?=.*\]$)", name)]
    bare = re.sub(r"( \(\d+\))?( \[.*\])?$", "", name, count=1)
    return next((known[key] for key in (name, *bracketed, bare) if key in known), None)


def printable(text: str) -> str:
    kept = "".join(
        char if char.isprintable() else " " for char in unicodedata.normalize("NFC", text)
    )
    return " ".join(kept.split())[:_MOST_CHARS]


def find_stops(
    flag: str, wanted: str, names: Mapping[str, str | None], codes: Mapping[str, str | None]
) -> set[str]:
    """The ids that `wanted` can mean: an id, or else every stop of that code or name."""
    wanted = str(wanted).strip()
    if wanted in names:
        return {wanted}
    if found := {stop for stop, code in codes.items() if code == wanted}:
        return found
    folded = _folded(wanted)
    spellings: dict[str, list[str]] = {}
    for stop, name in names.items():
        for spelling in {_folded(stop), _folded(name or stop)}:
            spellings.setdefault(spelling, []).append(stop)
    if folded in spellings:
        return set(spellings[folded])
    if (labelled := identify(wanted, names)) is not None:
        return {labelled}
    near = dict.fromkeys(spellings[one][0] for one in _nearest(folded, list(spellings)))
    hint = "did you mean" if near else "the stops include"
    listed = [label(names[stop], stop) for stop in list(near or names)[:_MOST_SUGGESTIONS]]
    raise InputError(
        f"{flag}: unknown stop {wanted!r:.80}; {hint} {', '.join(listed)}{'?' if near else ''}"
    )


def find_route(
    flag: str,
    wanted: str,
    names: Mapping[str, str],
    long_names: Mapping[str, str | None],
    warnings: list[str],
) -> list[str]:
    """The ids that `wanted` can mean. The name that patrons know goes before an id."""
    wanted = str(wanted).strip()
    labels = {route: f"{name} [{route}]" for route, name in names.items()}
    for spellings in (names, {route: route for route in names}, long_names, labels):
        for same in (str, _folded):
            if found := [
                one for one, name in spellings.items() if same(name or "") == same(wanted)
            ]:
                if wanted in names and wanted not in found:
                    warnings.append(
                        f"{wanted!r} is taken for a route's name. It is also another route's id: "
                        f"for that one, give --route {labels[wanted]!r}."
                    )
                return found
    known = dict.fromkeys(printable(name) for name in names.values())
    raise InputError(f"{flag}: {unknown_name('bus route', wanted, known)} (see --list)")


def some_of(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more} more" if more > 0 else "")


def _nearest(wanted: str, spellings: list[str]) -> list[str]:
    containing = sorted((one for one in spellings if wanted and wanted in one), key=len)
    # difflib is slow on a nation's stops, so it sees only those that share the most letter pairs.
    pairs = {wanted[index : index + 2] for index in range(len(wanted) - 1)}
    likely = sorted(spellings, key=lambda one: -sum(pair in one for pair in pairs))
    close = difflib.get_close_matches(wanted, likely[:_MOST_COMPARED], _MOST_SUGGESTIONS, 0.5)
    return containing[: _MOST_SUGGESTIONS // 2] + close


def _folded(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text[:200]).casefold()
    return " ".join("".join(char for char in letters if not unicodedata.combining(char)).split())
