"""What environments put in `info`."""

from typing import Any

from busgym.control.batch import Batch
from busgym.engine.measures import MEASURES
from busgym.files import without_nan


def final_metrics(batch: Batch, days: Any) -> list[dict[str, Any]]:
    """The measures of these finished days as plain numbers and lists, None where no data is."""
    columns = {
        name: without_nan(values)
        for name, values in batch.measures(days).items()
        if MEASURES[name].per != "line"
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
