"""Remake the agents' figures in the manual, and their targets. Exits with 1 on a miss."""

import argparse
import sys
from pathlib import Path

from benchmarks.results.built_in import conditions, guangzhou, routes
from benchmarks.results.learning import algorithms, off_policy, per_bus, stock, stock_dense
from benchmarks.results.report import SEED, Report
from benchmarks.results.sources import sources
from benchmarks.results.street_agents import avenue, unseen_streets
from benchmarks.results.streets import berths, levers, streets
from benchmarks.results.unseen import unseen
from benchmarks.results.zoo import zoo

_PARTS = (
    guangzhou,
    routes,
    berths,
    streets,
    levers,
    avenue,
    conditions,
    unseen,
    unseen_streets,
    sources,
    algorithms,
    off_policy,
    stock,
    stock_dense,
    per_bus,
    zoo,
)
PARTS = {part.__name__: part for part in _PARTS}

parser = argparse.ArgumentParser("python -m benchmarks.results", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
parser.add_argument("--jobs", type=int, default=1, help="cores to use")
parser.add_argument("--seed", type=int, default=SEED, help="take another while you make choices")
parser.add_argument("--keep", type=Path, default="runs/results", help="for rules and agents")
arguments = parser.parse_args()
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"unknown part {unknown.pop()}")
arguments.keep.mkdir(parents=True, exist_ok=True)
report = Report(arguments.seed, arguments.jobs, arguments.keep)
for name in arguments.parts or PARTS:
    PARTS[name](report)
sys.exit(bool(report.misses))
