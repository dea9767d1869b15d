"""The service as the file has it, before any dwell is subtracted."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from busgym.importers.corridor import link_times_s


def full_runs(calls: pl.DataFrame, stops: int) -> pl.DataFrame:
    """The calls of the runs that serve every stop of the corridor, one straight after another."""
    return calls.filter(pl.col("follows").sum().over("run") == stops - 1)


def count_service(
    calls: pl.DataFrame, corridor: Sequence[str | None], route_names: Mapping[str, str | None]
) -> dict[str, Any]:
    """Trips and times by route, for the runs that start in the window."""
    full = full_runs(calls, len(corridor)).with_columns(link_s=link_times_s())
    runs = full.group_by("route", "run").agg(
        pl.col("start_s").first(),
        time_s=pl.col("arrival_s").last() - pl.col("departure_s").first(),
    )
    routes = runs.group_by("route").agg(pl.col("time_s").mean(), pl.col("start_s").sort())
    if "muddled" in full.columns:
        sound = ~(pl.col("muddled") | pl.col("muddled").shift(fill_value=False))
        full = full.filter(sound | ~sound.any().over("position"))
    links = full.filter("follows").group_by("position").agg(pl.col("link_s").mean())
    parts = calls.join(runs, on="run", how="anti").unique("run").group_by("route", "pattern").len()
    partial: dict[str, list[dict[str, Any]]] = {}
    for route, pattern, trips in sorted(parts.rows()):
        stops = [corridor[position] for position in pattern]
        partial.setdefault(route, []).append({"stops": stops, "trips": trips})
    return {
        "stop_ids": list(corridor),
        "n_full_routes": len(routes),
        "n_full_trips": len(runs),
        "mean_first_to_last_s": runs.select(pl.col("time_s").mean().round(2)).item(),
        "mean_link_s": links.sort("position")["link_s"].round(2).to_list(),
        "full_routes": {
            route: {
                "short_name": route_names.get(route) or route,
                "trips": len(starts_s),
                "mean_first_to_last_s": round(time_s, 2),
                "departures_s": [round(start_s, 2) for start_s in starts_s],
            }
            for route, time_s, starts_s in sorted(routes.rows())
        },
        "partial_routes": partial,
    }
