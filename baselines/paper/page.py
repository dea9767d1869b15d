"""The page that sets each claim beside our figures, and its summary for a terminal."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from baselines.paper.claims import TOLERANCE, Claim, Outcome, Verdict, worst_verdict
from baselines.paper.sections import Section
from baselines.paper.study import RESAMPLES, Interval, Study
from busgym.evaluation.estimates import estimate
from busgym.plots.pages import data_uri, fill_template

PAPER_PRECISION_S = 60 * math.sqrt(5e-4)
"""The paper's stopping rule: a stop's mean delay has a variance of at most 0.0005 min²."""
_CAVEAT = (
    "The paper gives no dwell times. These findings assume a lost time of 8 s at each stop, and "
    "whether holding pays depends on it: see the section on the dwell parameters."
)
_HEADINGS = {
    Outcome.HOLDS: "The paper's claims that hold",
    Outcome.PARTLY: "Claims that hold in part, or on one reading of the text",
    Outcome.FAILS: "Claims that do not hold",
    Outcome.OPEN: "Claims that these days cannot settle",
}


def render_page(study: Study, sections: Sequence[Section], folder: Path) -> str:
    """The whole page, with the pictures in `folder` inside it."""
    return fill_template(
        "baselines.paper",
        "page.html",
        study=study,
        sections=sections,
        outcomes=_by_outcome(sections),
        caveat=_CAVEAT,
        doubts=_doubts,
        worst_verdict=worst_verdict,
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


def _by_outcome(sections: Sequence[Section]) -> dict[str, list[Claim]]:
    """The claims under each heading that has any."""
    claims = [claim for section in sections for claim in section.claims]
    groups = {
        heading: [claim for claim in claims if claim.outcome is outcome]
        for outcome, heading in _HEADINGS.items()
    }
    return {heading: own for heading, own in groups.items() if own}


def _doubts(claim: Claim) -> Iterator[str]:
    """Each reading that does not clearly agree, with the first figure that says so."""
    for reading, checks in claim.readings.items():
        verdict = worst_verdict(checks)
        if verdict is not Verdict.AGREES:
            check = next(check for check in checks if check.verdict is verdict)
            ours = "{} ({} to {})".format(*interval_digits(check.ours))
            figure = f"{check.quantity}: {ours}; needs {check.criterion}."
            yield f"{verdict.capitalize()}: {reading} {figure}"


def summary_text(sections: Sequence[Section]) -> str:
    """The claims by their outcome, each with the readings that speak against it."""
    parts = []
    for heading, claims in _by_outcome(sections).items():
        lines = [f"{heading}:"]
        for claim in claims:
            lines.append(f"- {claim.text} ({claim.source})")
            lines += [textwrap.indent(textwrap.fill(doubt, 92), "    ") for doubt in _doubts(claim)]
        parts.append("\n".join(lines))
    return "\n\n".join([*parts, textwrap.fill(_CAVEAT, 96)])
