"""How a command writes a table into the manual: between `<!-- NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from busgym.files import write_text

DOCS = Path(__file__).parents[1] / "docs"
TARGETS = Path(__file__).with_name("README.md")
"""The project's own targets stand here, and never in the manual."""
OLDER_AGENTS = ("delay", "balanced", "regular", "general", "forecast")
"""An earlier release trained these. The manual lists them apart from its main tables."""


def markdown(headings: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 99) -> str:
    """A table with its first `labels` columns to the left, and the figures after them right."""
    rules = ["---" if column < labels else "---:" for column in range(len(headings))]
    cells = ([str(cell).replace("|", "\\|") for cell in row] for row in (headings, rules, *rows))
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


def filled(page: Path, name: str, text: str) -> str:
    """The page as it reads with this text between the marks."""
    whole, count = re.subn(
        f"(<!-- {re.escape(name)} -->).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n\n{text}\n\n{match[2]}",
        page.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if count != 1:
        raise ValueError(f"{page}: needs one mark <!-- {name} -->, and <!-- end --> after it")
    return whole


def publish(page: Path, name: str, text: str) -> None:
    write_text(page, filled(page, name, text))
