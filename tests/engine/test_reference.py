"""Guangzhou and the built-in routes against other simulators.

The figures in the CSV files are not busgym's. They come from independent implementations of
the same model, the project's references, and are their means and standard errors over 1,500 days
of Guangzhou and 3,000 of each route and street.
"""

import csv
import math
from pathlib import Path

import pytest

import busgym

DAYS = 400


def read_rows(name):
    with Path(__file__).with_name(name).open(encoding="utf-8", newline="") as file:
        return [{"scenario": "guangzhou", **row} for row in csv.DictReader(file)]


@pytest.mark.parametrize(
    "row",
    read_rows("reference.csv")
    + read_rows("routes_reference.csv")
    + read_rows("levers_reference.csv"),
    ids=lambda row: f"{row['scenario']} {row['policy']} {row['set']}".strip(),
)
def test_every_measure_agrees_with_the_reference(row):
    results = busgym.evaluate(row["scenario"], [row["policy"]], DAYS, overrides=row["set"].split())
    for measure in (name.removesuffix("_se") for name in row if name.endswith("_se")):
        ours = results.estimate(0, measure)
        error = math.hypot(ours.se, float(row[f"{measure}_se"]))
        assert ours.mean == pytest.approx(float(row[measure]), rel=0.02, abs=3 * error), measure
