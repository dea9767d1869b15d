"""`avenue` and `street` against the best combination of rules."""

import numpy as np

from benchmarks.pages import TARGETS
from benchmarks.results import unseen
from benchmarks.results.built_in import DAYS
from benchmarks.results.report import (
    PERSON_DELAY,
    WAIT,
    Report,
    cell,
    publish,
    publish_text,
    ratio,
    with_margin,
)
from busgym import load_scenario

_MOST_SHARE, _MOST_MEDIAN = 0.75, 0.88
_MEASURES = {
    PERSON_DELAY: "Person delay (s)",
    "cross_delay_s": "Of that, cross streets (s)",
    WAIT: "Wait (s)",
    "trip_time_s": "Trip (s)",
    "patrons_denied": "Patrons denied",
}


def avenue(report: Report) -> None:
    report, scenario = report.on_other_days(), load_scenario("avenue")
    best = report.strongest_rule(scenario, PERSON_DELAY)
    labels = {"none": "No control", best: "The best combination of rules"}
    labels |= {agent: f"`{agent}`" for agent in ("agent:street", "agent:avenue")}
    results = report.play(scenario, labels, DAYS)
    shares = {policy: ratio(results, policy, best, PERSON_DELAY) for policy in labels}
    rows = [
        [label, *(cell(results, policy, x) for x in _MEASURES), with_margin(shares[policy], 3)]
        for policy, label in labels.items()
    ]
    publish("avenue", ["Policy", *_MEASURES.values(), "Delay ÷ the rules'"], rows)
    own = shares["agent:avenue"]
    verdict = report.against_target(f"at most {_MOST_SHARE}", own.mean <= _MOST_SHARE)
    text = f"`avenue` ÷ the best combination of rules is {with_margin(own, 3)} ({verdict})."
    publish_text("avenue", text, TARGETS)


def unseen_streets(report: Report) -> None:
    report = report.on_other_days()
    costs_s = [unseen.costs_s(report, "street", index) for index in range(unseen.SCENARIOS)]
    summary, heading = unseen.summarised(*np.transpose(costs_s)), f"Of {unseen.SCENARIOS} streets"
    publish("unseen streets", [heading, "`agent:street`"], unseen.manual_column(summary).items())
    targets = unseen.target_column(report, summary, _MOST_MEDIAN, may_be_far=True)
    publish("unseen streets", [heading, "`street`"], targets.items(), TARGETS)
