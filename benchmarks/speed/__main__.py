"""Measure the targets, on an idle machine. With no part named, write them into the manual."""

import sys

from benchmarks.pages import DOCS, markdown, publish
from benchmarks.speed import commands, days, resets

PARTS = {
    "engine": days.engine_rows,
    "scaling": days.scaling_rows,
    "routes": days.route_rows,
    "resets": resets.reset_rows,
    "start": commands.start_rows,
    "analysis": commands.analysis_rows,
    "training": commands.training_rows,
}

if not PARTS.keys() >= set(sys.argv[1:]):
    sys.exit(f"The parts are {', '.join(PARTS)}.")
rows = []
for part in sys.argv[1:] or PARTS:
    for row in PARTS[part]():
        rows.append(row.cells())
        print("{:<72}{:<8}{:<16}{}".format(*row.cells(), row.detail), flush=True)
if not sys.argv[1:]:
    publish(DOCS / "speed.md", "targets", markdown(["Figure", "Target", "Measured"], rows, 1))
