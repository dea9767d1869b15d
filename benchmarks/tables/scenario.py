"""The keys of a scenario file, from their declarations."""

import json

from pydantic.fields import FieldInfo

from benchmarks.pages import markdown
from busgym.scenario import Line, Scenario, Stop

_MODELS = {"top level": Scenario, "stops": Stop, "lines": Line}


def tables() -> dict[str, str]:
    return {
        mark: markdown(
            ["Key and default", "Meaning"],
            [
                [_key(key, field, key in model.FORMAT_2_KEYS), field.description or ""]
                for key, field in model.model_fields.items()
                if key not in _MODELS
            ],
        )
        for mark, model in _MODELS.items()
    }


def _key(key: str, field: FieldInfo, is_newer: bool) -> str:
    if field.is_required() or key == "format":  # which only Python may leave out
        return f"**`{key}`**"
    default = "" if field.default in (None, ()) else f"={json.dumps(field.default)}"
    return f"`{key}{default}`" + ("²" if is_newer else "")
