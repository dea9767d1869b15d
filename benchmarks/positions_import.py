"""Accuracy, time and memory of `busgym import positions`: python -m benchmarks.positions_import.

The pings are made from simulated days of `chicago`, with every flaw. All are of the one route that
is imported, so none can be discarded as it is read. A miss exits with status 1.
"""

import itertools
import sys
import tempfile
from pathlib import Path

import polars as pl

import busgym
from benchmarks.gtfs_import import Cost, run_import
from benchmarks.made_up_positions import LAYOUTS, Town, errors_s
from benchmarks.pages import DOCS, TARGETS, markdown, publish
from busgym.importers import import_positions

PINGS, SMALLER_BY = 10_000_000, 10
SEED, DAYS, DISTINCT_DAYS = 77_023, 10, 100
PAGE = DOCS / "positions.md"


def accuracy(folder: Path, layout: str, has_all: bool) -> tuple[float, float, float]:
    """The share of visits in mid-trip that come back, and two quantiles of their error."""
    town = Town(busgym.load_scenario("chicago"), layout, start_s=22 * 3600)
    pings, truth = map(pl.concat, zip(*(town.day(day, SEED) for day in range(DAYS)), strict=True))
    pings.drop([] if has_all else "vehicle_id").write_csv(folder / "pings.csv")
    feed, events = town.write_feed(folder / f"{layout} {has_all}", has_all), folder / "events.csv"
    import_positions(folder / "pings.csv", feed, "R", events=events, overwrite=True, episodes=0)
    errors = errors_s(events, truth)
    return errors.count() / len(errors), errors.median(), errors.quantile(0.95)


def costs(folder: Path) -> dict[int, Cost]:
    town = Town(busgym.load_scenario("chicago"))
    days = pl.concat(town.day(day, SEED)[0] for day in range(DISTINCT_DAYS))
    pings = pl.concat(
        days.with_columns(pl.col("timestamp") + 86_400 * DISTINCT_DAYS * again)
        for again in range(PINGS // len(days) + 1)
    )
    flags, found = ["--feed", str(town.write_feed(folder / "feed")), "--route", "R"], {}
    for size in (PINGS // SMALLER_BY, PINGS):
        pings.head(size).write_csv(folder / "pings.csv")
        found[size], facts = run_import("positions", folder / "pings.csv", flags)
        if facts["pings"] != size or len(facts["stop_ids"]) != len(town.scenario.stops):
            sys.exit("The import did not find the route.")
    return found


def main() -> int:
    with tempfile.TemporaryDirectory() as folder:
        cases = itertools.product(LAYOUTS, (True, False))
        errors = {case: accuracy(Path(folder), *case) for case in cases}
        by_size = costs(Path(folder))
    rows = [
        [layout.capitalize(), "Both" if has_all else "Neither", f"{100 * share:.1f}", *others]
        for (layout, has_all), (share, *others) in errors.items()
        for others in [[f"{error_s:.1f}" for error_s in others]]
    ]
    headings = ["Route", "Shapes and vehicle ids", "Visits timed (%)", "Median error (s)"]
    publish(PAGE, "accuracy", markdown([*headings, "95th percentile (s)"], rows, labels=2))
    rows = [
        [f"{size:,}", f"{cost.wall_s:.0f}", f"{cost.peak_bytes / 1e9:.1f}"]
        for size, cost in by_size.items()
    ]
    publish(PAGE, "cost", markdown(["Pings", "Time (s)", "Memory (GB)"], rows, labels=0))

    (shares, medians_s, tails_s), (small, large) = (
        zip(*errors.values(), strict=True),
        by_size.values(),
    )
    targets = [
        ("Visits not timed, worst case, %", 5, 100 * (1 - min(shares))),
        ("Median error, worst case, s", 5, max(medians_s)),
        ("95th percentile of the error, worst case, s", 20, max(tails_s)),
        ("Ten million pings: time, s", 180, large.wall_s),
        ("Ten million pings: memory, GB", 4, large.peak_bytes / 1e9),
        ("Ten times the pings: CPU time", 12, large.cpu_s / small.cpu_s),
        ("Ten times the pings: memory", 12, large.peak_bytes / small.peak_bytes),
    ]
    rows = [
        [name, f"≤ {most}", f"{value:.1f}{' (missed)' if value > most else ''}"]
        for name, most, value in targets
    ]
    print(table := markdown(["Figure", "Target", "Measured"], rows, labels=1))
    publish(TARGETS, "positions", table)
    return int(any(value > most for _, most, value in targets))


if __name__ == "__main__":
    sys.exit(main())
