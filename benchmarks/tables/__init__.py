"""The manual's tables that follow from the code at no cost. `make tables` writes them.

Each module here is named after a page. Its `tables()` gives the text for each of that page's marks.
"""

import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.pages import DOCS


def all_tables() -> Iterator[tuple[Path, str, str]]:
    """Each table's page, mark and text."""
    for module in pkgutil.iter_modules(__path__):
        if not module.name.startswith("_"):
            tables = importlib.import_module(f"{__name__}.{module.name}").tables()
            yield from ((DOCS / f"{module.name}.md", *table) for table in tables.items())
