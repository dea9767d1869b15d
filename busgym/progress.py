"""Progress bars, for people who watch and never for logs."""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm


def progress_bar(is_wanted: bool, **settings: Any) -> "tqdm":
    """A `tqdm` with these settings. It is drawn only on a terminal or in a notebook."""
    from tqdm import tqdm  # slow to import

    settings = {"leave": False, "delay": 0.5} | settings
    return tqdm(disable=not (is_wanted and _is_watched(sys.stderr)), **settings)


def _is_watched(stream: Any) -> bool:
    is_notebook = type(stream).__module__.startswith("ipykernel")
    return is_notebook or (hasattr(stream, "isatty") and stream.isatty())
