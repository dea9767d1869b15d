"""GTFS-Realtime snapshots: the vehicle positions in a protocol buffer."""

import re
from collections.abc import Iterator

from busgym.errors import missing_extra

FIELDS = (
    *("event_timestamp", "trip_id_performed", "route_id", "start_time", "vehicle_id"),
    *("latitude", "longitude"),
)
Row = tuple[int | None, str, str, str, str, float | None, float | None]

# A feed begins with its header, and that with a short version such as "2.0".
_BEGINNING = re.compile(rb"\n[\x02-\x7f]\n[\x00-\x08]")


def is_snapshot(first_bytes: bytes) -> bool:
    return bool(_BEGINNING.match(first_bytes))


def read_snapshot(content: bytes) -> list[Row] | None:
    """The `FIELDS` of each vehicle; None if the snapshot is damaged."""
    try:
        from google.protobuf.message import DecodeError
        from google.transit.gtfs_realtime_pb2 import FeedMessage
    except ImportError:
        raise missing_extra("data", "Reading GTFS-Realtime snapshots") from None
    try:
        feed = FeedMessage.FromString(content)
    except (DecodeError, UnicodeDecodeError):
        return None
    return list(_rows(feed.entity, feed.header.timestamp))


def _rows(entities: list, issued_s: int) -> Iterator[Row]:
    for entity in entities:
        if entity.HasField("vehicle") and not entity.is_deleted:
            ping = entity.vehicle
            trip, position, vehicle = ping.trip, ping.position, ping.vehicle
            yield (
                ping.timestamp or issued_s or None,
                trip.trip_id,
                trip.route_id,
                trip.start_time,
                vehicle.id or vehicle.label,
                position.latitude,
                position.longitude,
            )
