"""Simulated days as a GTFS feed and an archive of pings, with the flaws that real archives have.

The true time of every visit is known, so that the import of positions can be measured against it.
"""

import dataclasses
import datetime
from collections.abc import Collection, Iterator
from pathlib import Path

import numpy as np
import polars as pl

import busgym
from busgym.scenario import service, timetable

FLAWS = ("repeated", "stale", "stray", "parked", "gaps", "second vehicles", "shuffled")
LAYOUTS = ("winding", "there and back", "loop")
ZONE, FIRST_DAY = "Asia/Tokyo", datetime.date(2024, 3, 4)
_AHEAD_OF_UTC_S, _DAY_S = 9 * 3600, 86_400
_ORIGIN, _DEGREE_M = (35.0, 139.0), 111_195
_SPEED_M_PER_S, _POINTS_PER_LINK = 6.5, 8
_LAYOVER_S = 900


@dataclasses.dataclass(frozen=True)
class Town:
    """One route `R`, whose scenario begins at `start_s` of the day.

    On `there and back` a trip comes back along the same street, and on a `loop` to its first stop.
    """

    scenario: busgym.Scenario
    layout: str = "winding"
    start_s: int = 6 * 3600
    step_s: float = 30
    noise_m: float = 12
    flaws: Collection[str] = FLAWS

    def road(self) -> tuple[np.ndarray, np.ndarray]:
        """Its points in metres, and each point's distance along it."""
        links_m = _SPEED_M_PER_S * service.links_s(self.scenario)[1:]
        steps_m = np.repeat(links_m / _POINTS_PER_LINK, _POINTS_PER_LINK)
        along_m = np.append(0, steps_m.cumsum())
        if self.layout == "loop":
            angles = 2 * np.pi * along_m / along_m[-1]
            points = np.column_stack([np.cos(angles), np.sin(angles)]) * along_m[-1] / (2 * np.pi)
        elif self.layout == "there and back":
            turn_m = along_m[len(along_m) // 2]
            out_m = turn_m - abs(along_m - turn_m)
            points = np.column_stack([out_m, 200 * np.sin(out_m / 700) + 8 * (along_m > turn_m)])
        else:
            headings = 1.2 * np.sin(along_m[1:] / 330)
            moves = steps_m[:, None] * np.column_stack([np.cos(headings), np.sin(headings)])
            points = np.vstack([[0, 0], moves.cumsum(axis=0)])
        return points, along_m

    def write_feed(self, folder: Path, shapes: bool = True) -> Path:
        scenario, points = self.scenario, _in_degrees(self.road()[0])
        stops = [f"S{index}" for index in range(len(scenario.stops))]
        due_s = timetable.planned_times(scenario).onward_s(service.headways_s(scenario))[0]
        slots_s = self.start_s + service.slots_s(scenario, scenario.lines[0])
        clocks = [_clock(time_s) for time_s in np.add.outer(slots_s, due_s).ravel()]
        trips = [f"T{index}" for index in range(len(slots_s))]
        week = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
        lat, lon = points[::_POINTS_PER_LINK].T
        names = [f"Street {index}" for index in range(len(stops))]
        tables = {
            "agency": {"agency_name": "Made-up Buses", "agency_timezone": ZONE},
            "routes": {"route_id": "r1", "route_short_name": "R", "route_type": 3},
            "calendar": {"service_id": "all", **dict.fromkeys(week, 1)}
            | {"start_date": 20240101, "end_date": 20991231},
            "stops": {"stop_id": stops, "stop_name": names, "stop_lat": lat, "stop_lon": lon},
            "trips": {"trip_id": trips, "route_id": "r1", "service_id": "all", "shape_id": "s"},
            "stop_times": {
                "trip_id": np.repeat(trips, len(stops)),
                **dict.fromkeys(("arrival_time", "departure_time"), clocks),
                "stop_id": stops * len(trips),
                "stop_sequence": list(range(len(stops))) * len(trips),
            },
        }
        if shapes:
            tables["shapes"] = {"shape_id": "s", "shape_pt_sequence": np.arange(len(points))}
            tables["shapes"] |= {"shape_pt_lat": points[:, 0], "shape_pt_lon": points[:, 1]}
        folder.mkdir(parents=True, exist_ok=True)
        for name, columns in tables.items():
            pl.DataFrame(columns).write_csv(folder / f"{name}.txt")
        return folder

    def day(self, day: int, seed: int = 0) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The day's pings, and its true visits under their TIDES names."""
        table, stops = (
            busgym.record_day(self.scenario, "none", seed, day).table,
            len(self.scenario.stops),
        )
        times_s = self.start_s + np.stack([table["arrival_s"], table["departure_s"]], axis=1)
        times_s, random = times_s.reshape(-1, stops, 2), np.random.default_rng([seed, day])
        date = FIRST_DAY + datetime.timedelta(day)
        midnight_s = (date - datetime.date(1970, 1, 1)).days * _DAY_S - _AHEAD_OF_UTC_S
        road = self.road()
        tracks = [
            (trip, vehicle, *track)
            for trip, own_s in enumerate(times_s)
            for vehicle, *track in self._tracks(trip, own_s.ravel(), road, random)
        ]
        trips, vehicles, sent_s, points = zip(*tracks, strict=True)
        counts, places = [len(own) for own in sent_s], _in_degrees(np.vstack(points)).round(6)
        pings = pl.DataFrame(
            {
                "timestamp": (midnight_s + np.concatenate(sent_s)).astype(np.int64),
                "trip_id": np.repeat([f"T{trip}" for trip in trips], counts),
                "vehicle_id": np.repeat(vehicles, counts),
                "latitude": places[:, 0],
                "longitude": places[:, 1],
            }
        ).sort("timestamp", maintain_order=True)
        if "repeated" in self.flaws:
            pings = pings[np.repeat(np.arange(len(pings)), 1 + (random.random(len(pings)) < 0.1))]
        if "shuffled" in self.flaws:
            pings = pings[np.argsort(np.arange(len(pings)) + random.exponential(50, len(pings)))]
        trip, place = np.indices(times_s.shape[:2]).reshape(2, -1)
        visits = {"service_date": date, "trip_id_performed": [f"T{one}" for one in trip]}
        visits |= {"trip_stop_sequence": place + 1, "arrival_s": times_s[..., 0].ravel()}
        return pings, pl.DataFrame(visits | {"departure_s": times_s[..., 1].ravel()})

    def _tracks(
        self, trip: int, times_s: np.ndarray, road: tuple, random: np.random.Generator
    ) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each vehicle under one trip's id, with the time and the point of each ping."""
        stops_m = np.repeat(road[1][::_POINTS_PER_LINK], 2)

        def track(first_s: float, last_s: float, *knots: np.ndarray) -> list[np.ndarray]:
            sent_s = np.arange(
                first_s - random.uniform(0, self.step_s), last_s, self.step_s
            ).round()
            along_m = np.interp(sent_s, *knots)
            points = np.column_stack([np.interp(along_m, road[1], own) for own in road[0].T])
            return [sent_s, points + random.normal(0, self.noise_m, points.shape)]

        knots_s, knots_m, first_s = times_s, stops_m, times_s[0]
        if "parked" in self.flaws and random.random() < 0.7:
            # It signs in while it still drives its last trip to the terminal, and then waits.
            came_s = times_s[0] - random.uniform(60, _LAYOVER_S)
            first_s = came_s - random.uniform(0, 200)
            back_m = _SPEED_M_PER_S * (came_s - first_s)
            knots_s, knots_m = np.r_[first_s, came_s, times_s], np.r_[back_m, 0, stops_m]
        own = track(first_s, times_s[-1] + self.step_s, knots_s, knots_m)
        yield trip % 20, *self._spoilt(*own, random)
        if "second vehicles" in self.flaws and random.random() < 0.1:
            if random.random() < 0.5:  # it stays at the terminal
                own = track(times_s[0], times_s[-1], times_s, 0 * stops_m)
            else:  # it follows for half of the way
                middle_s = times_s[len(times_s) // 2]
                own = track(times_s[0] + 400, middle_s + 400, times_s + 400, stops_m)
            yield 100 + trip, *self._spoilt(*own, random)

    def _spoilt(
        self, sent_s: np.ndarray, points: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        def some(share: float) -> np.ndarray:
            return np.flatnonzero(random.random(len(sent_s)) < share)

        if "stale" in self.flaws:
            for index in some(0.015):  # the fix freezes, or an old one comes again
                points[index : index + random.integers(2, 5)] = points[index]
            old = some(0.01)
            points[old] = points[np.maximum(old - 4, 0)]
        if "stray" in self.flaws:
            far = some(0.02)
            points[far] += random.normal(0, 600, (len(far), 2))
        kept = np.ones(len(sent_s), bool)
        if "gaps" in self.flaws:
            kept[some(0.03)] = False
            if random.random() < 0.2:
                begins_s = random.uniform(sent_s[0], sent_s[-1])
                kept &= (sent_s < begins_s) | (sent_s > begins_s + random.uniform(120, 420))
        return sent_s[kept], points[kept]


def errors_s(events: Path, truth: pl.DataFrame) -> pl.Series:
    """For each true visit in mid-trip, how far off its arrival is in the file, or null."""
    found = pl.read_csv(events, try_parse_dates=True)
    keys = ["service_date", "trip_id_performed", "trip_stop_sequence"]
    place = pl.col("trip_stop_sequence")
    both = truth.filter(place > 1, place < place.max()).join(found, on=keys, how="left")
    since_s = (pl.col("actual_arrival_time") - pl.col("service_date").cast(pl.Datetime)).dt
    return both.select((since_s.total_seconds() - pl.col("arrival_s")).abs()).to_series()


def _in_degrees(points_m: np.ndarray) -> np.ndarray:
    east, north = points_m.T / _DEGREE_M
    return np.column_stack([_ORIGIN[0] + north, _ORIGIN[1] + east / np.cos(np.radians(_ORIGIN[0]))])


def _clock(time_s: float) -> str:
    minutes, seconds = divmod(round(time_s), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
