"""Measure speed and memory, on an idle machine. With no part named, write the tables."""

import sys

from benchmarks.pages import DOCS, TARGETS, markdown, publish
from benchmarks.speed import commands, days, extras, resets
from benchmarks.speed.rows import TABLES, Reading, Target

PARTS = {
    "engine": days.engine_rows,
    "throughput": days.throughput_rows,
    "scaling": days.scaling_rows,
    "routes": days.route_rows,
    "streets": days.street_rows,
    "extras": extras.extra_rows,
    "agents": extras.agent_rows,
    "resets": resets.reset_rows,
    "start": commands.start_rows,
    "analysis": commands.analysis_rows,
    "training": commands.training_rows,
}


def main(parts: list[str]) -> None:
    if not PARTS.keys() >= set(parts):
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    targets, readings = [], []
    for part in parts or PARTS:
        for row in PARTS[part]():
            if isinstance(row, Target):
                targets.append(row)
                print("{:<72}{:<8}{:<16}{}".format(*row.cells(), row.detail), flush=True)
            else:
                readings.append(row)
                print(f"    for the manual: {' | '.join(row.cells)}", flush=True)
    if not parts:
        write_tables(targets, readings)


def write_tables(targets: list[Target], readings: list[Reading]) -> None:
    rows = [target.cells() for target in targets]
    publish(TARGETS, "speed", markdown(["Figure", "Target", "Measured"], rows, labels=1))
    for table in TABLES:
        rows = [reading.cells for reading in readings if reading.table is table]
        publish(DOCS / "speed.md", table.mark, markdown(table.headings, rows, table.labels))


if __name__ == "__main__":
    main(sys.argv[1:])
