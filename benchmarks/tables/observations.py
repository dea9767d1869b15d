"""The tables of the observations' entries and of the view."""

import dataclasses

from benchmarks.pages import markdown
from busgym import View
from busgym.control.observations import default, full, route, slot, street
from busgym.control.observations.entries import Entries


def tables() -> dict[str, str]:
    by_row = {f"{name}[LINE]": entry for name, entry in full.LINE_ENTRIES.items()}
    by_row |= {f"{name}[STOP]": entry for name, entry in full.STOP_ENTRIES.items()}
    fields = [(f"`{each.name}`", *each.type.__metadata__) for each in dataclasses.fields(View)]  # type: ignore[union-attr]
    return {
        "default": _entries(Entries(default.ENTRIES | default.FIXED_ENTRIES)),
        "full": _entries(Entries(full.ENTRIES | by_row)),
        "route": _entries(Entries(route.ENTRIES | route.FIXED_ENTRIES)),
        "slot": _entries(Entries(slot.ENTRIES | slot.FIXED_ENTRIES)),
        "street": _entries(street.ENTRIES),
        "street-fixed": _entries(street.FIXED_ENTRIES),
        "view": markdown(["Array", "Axes", "Meaning"], fields),
    }


def _entries(entries: Entries) -> str:
    rows = [
        (f"`{name}`" if size == 1 else f"`{name}_1` to `_{size}`", meaning)
        for name, (meaning, size) in entries.items()
    ]
    return markdown(["Entry", "Value"], rows)
