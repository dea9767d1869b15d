"""Guangzhou against another simulator.

The figures in reference.csv are not busgym's. They come from an independent implementation of
the same model, the project's reference, and are its means and standard errors over 1,500 days.
"""

import csv
import math
from pathlib import Path

import pytest

import busgym

DAYS = 400
with Path(__file__).with_name("reference.csv").open(encoding="utf-8", newline="") as file:
    ROWS = list(csv.DictReader(file))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row['policy']} {row['set']}".strip())
def test_delay_holding_and_headway_cv_agree_with_the_reference(row):
    results = busgym.evaluate("guangzhou", [row["policy"]], DAYS, overrides=row["set"].split())
    for measure in ("cumulative_delay_s", "holding_s", "headway_cv"):
        ours = results.estimate(0, measure)
        error = math.hypot(ours.se, float(row[f"{measure}_se"]))
        assert ours.mean == pytest.approx(float(row[measure]), rel=0.02, abs=3 * error), measure
