"""The tables of measures."""

from benchmarks.pages import markdown
from busgym.engine.measures import MEASURES, Measure


def tables() -> dict[str, str]:
    return {
        f"per {per}": markdown(
            ["Measure", "Unit", "Meaning"],
            [_row(each) for each in MEASURES.values() if each.per == per],
        )
        for per in ("day", "stop", "line")
    }


def _row(measure: Measure) -> list[str]:
    condition = f" Needs {measure.when.words}." if measure.when.words else ""
    return [f"`{measure.name}`", measure.unit, measure.meaning + condition]
