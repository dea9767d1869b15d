"""The page that sets each claim beside our figures, and its summary for a terminal."""

import collections
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from baselines.paper.claims import TOLERANCE, Claim, Verdict
from baselines.paper.sections import Section
from baselines.paper.study import RESAMPLES, Interval, Study
from busgym.evaluation.estimates import estimate
from busgym.plots.pages import data_uri, fill_template

PAPER_PRECISION_S = 60 * math.sqrt(5e-4)
"""The paper's stopping rule: a stop's mean delay has a variance of at most 0.0005 min²."""


def render_page(study: Study, sections: Sequence[Section], folder: Path) -> str:
    """The whole page, with the pictures in `folder` inside it."""
    return fill_template(
        "baselines.paper",
        "page.html",
        study=study,
        sections=sections,
        tally=tally_text(sections),
        pictures={
            chart.name: data_uri("image/png", (folder / f"{chart.name}.png").read_bytes())
            for section in sections
            for chart in section.charts
        },
        precise_runs=_count_precise_runs(study),
        precision_s=PAPER_PRECISION_S,
        resamples=RESAMPLES,
        tolerance=TOLERANCE,
        digits=interval_digits,
        Verdict=Verdict,
    )


def _count_precise_runs(study: Study) -> int:
    errors_s = (estimate(days["stop_delay_s"]).se for days in study.days.values())
    return sum(np.max(error_s) <= PAPER_PRECISION_S for error_s in errors_s)


def interval_digits(values: Interval) -> list[str]:
    """A figure and its bounds as text, with the decimals that tell the bounds apart."""
    if all(value == np.round(value) for value in values):
        decimals = 0
    else:
        width = (values.high - values.low) or abs(values.mean) / 10
        decimals = min(4, max(0, -math.floor(math.log10(width / 5))))
    return [
        "never" if value == math.inf else f"{value:z,.{decimals}f}".replace("-", "−")
        for value in values
    ]


def _claims(sections: Sequence[Section]) -> list[Claim]:
    return [claim for section in sections for claim in section.claims]


def tally_text(sections: Sequence[Section]) -> str:
    counts = collections.Counter(claim.verdict for claim in _claims(sections))
    return (
        f"Of {counts.total()} claims, {counts[Verdict.AGREES]} agree, "
        f"{counts[Verdict.DISAGREES]} do not, "
        f"and {counts[Verdict.UNDECIDED]} are too close to call."
    )


def summary_text(sections: Sequence[Section]) -> str:
    """The tally, and each claim that does not clearly agree with the checks that say so."""
    lines = [tally_text(sections)]
    for claim in _claims(sections):
        if claim.verdict is not Verdict.AGREES:
            lines += ["", f"{claim.verdict.capitalize()}: {claim.text}"]
        for check in claim.checks:
            if check.verdict is not Verdict.AGREES:
                ours = "{} ({} to {})".format(*interval_digits(check.ours))
                lines.append(f"  {check.quantity}: {ours}; needs {check.criterion}")
    return "\n".join(lines)
