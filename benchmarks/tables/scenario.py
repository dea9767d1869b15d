"""The keys of a scenario file, from their declarations."""

import json
from typing import Any

from pydantic.fields import FieldInfo

from benchmarks.pages import markdown
from busgym.scenario import Incident, Line, Scenario, Signal, Stop
from busgym.scenario.overrides import ALL_TABLES

_MODELS = {
    "top level": Scenario,
    "stops": Stop,
    "signals": Signal,
    "lines": Line,
    "incidents": Incident,
}


def tables() -> dict[str, str]:
    return {
        mark: markdown(
            ["Key and default", "Meaning"],
            [
                [_key(key, field, model), field.description or ""]
                for key, field in model.model_fields.items()
                if key not in ALL_TABLES
            ],
        )
        for mark, model in _MODELS.items()
    }


def _key(key: str, field: FieldInfo, model: Any) -> str:
    if field.is_required() or key == "format":  # which only Python may leave out
        return f"**`{key}`**"
    default = "" if field.default in (None, ()) else f"={json.dumps(field.default)}"
    mark = "²" if key in model.FORMAT_2_KEYS else "³" if key in model.FORMAT_3_KEYS else ""
    return f"`{key}{default}`{mark}"
