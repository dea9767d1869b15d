"""From an agency's own files to a scenario: GTFS feeds, stop events and vehicle positions."""

from typing import TYPE_CHECKING, Any

from busgym.errors import require_extra
from busgym.importers.assumptions import Assumptions
from busgym.lazy import load_on_use

if TYPE_CHECKING:
    from busgym.importers.events.pipeline import import_events
    from busgym.importers.events.tides import export_tides
    from busgym.importers.gtfs.listing import list_corridors, list_routes
    from busgym.importers.gtfs.pipeline import import_gtfs
    from busgym.importers.gtfs.route_pipeline import import_gtfs_route
    from busgym.importers.positions.pipeline import import_positions
    from busgym.importers.summary import Imported

__all__ = [
    "Assumptions",
    "Imported",
    "export_tides",
    "import_events",
    "import_gtfs",
    "import_gtfs_route",
    "import_positions",
    "list_corridors",
    "list_routes",
]

# Loaded on first use, so that the command line can describe its flags without polars.
_HOMES = {
    "export_tides": "events.tides",
    "import_events": "events.pipeline",
    "import_gtfs": "gtfs.pipeline",
    "import_gtfs_route": "gtfs.route_pipeline",
    "import_positions": "positions.pipeline",
    "list_corridors": "gtfs.listing",
    "list_routes": "gtfs.listing",
}
_load, __dir__ = load_on_use(__name__, _HOMES, "summary")


def __getattr__(name: str) -> Any:
    if name in __all__:
        require_extra("data", "Importing transit files")
    return _load(name)
