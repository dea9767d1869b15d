"""What the parts share: the days, the opponents, and how figures are written."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

import busgym
from baselines import best_rule
from benchmarks import pages
from busgym import Results, Scenario
from busgym.control.levers import allowed_levers
from busgym.evaluation.estimates import Estimate, estimate
from busgym.files import write_text

SEED = 820_613  # no choice was made on its days or scenarios; if one ever is, take a new seed
_TO_OTHER_SEED = 200_000
PAGE, README = pages.DOCS / "results.md", pages.DOCS.parent / "README.md"
DELAY, PATRON_DELAY, PERSON_DELAY = "cumulative_delay_s", "patron_delay_s", "person_delay_s"
CV, WAIT = "headway_cv", "patron_wait_s"
TUNING_DAYS = 200
PAPER = "headway:eta=0.9"


@dataclasses.dataclass
class Report:
    """One run of the command. `folder` keeps what is slow to make: tuned rules and agents."""

    seed: int
    jobs: int
    folder: Path
    misses: list[str] = dataclasses.field(default_factory=list)

    def on_other_days(self) -> Self:
        """For learners whose design drew on the other parts' figures, and so on their seed."""
        return dataclasses.replace(self, seed=self.seed + _TO_OTHER_SEED)

    def best_rule(
        self, scenario: Scenario, measure: str, days: int = 64, levers: Sequence[str] = ("hold",)
    ) -> str:
        """The best causal rule for these levers, chosen on selection days."""
        question = f"{scenario.model_dump_json(exclude_defaults=True)} {measure} {days} {levers}"
        key, path = hashlib.sha256(question.encode()).hexdigest(), self.folder / "rules.json"
        known = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
        if key not in known:
            known[key] = best_rule(scenario, measure, days, levers=levers, jobs=self.jobs).name
            write_text(path, json.dumps(known, indent=1))
        return known[key]

    def strongest_rule(self, scenario: Scenario, measure: str) -> str:
        """The same, for all the levers that the scenario allows."""
        if levers := allowed_levers(scenario):
            return self.best_rule(scenario, measure, levers=("hold", *levers))
        return self.best_rule(scenario, measure, TUNING_DAYS)

    def play(self, scenario: Scenario, policies: Iterable[Any], days: int) -> Results:
        names = list(dict.fromkeys(policies))
        return busgym.evaluate(scenario, names, days, self.seed, jobs=self.jobs)

    def against_target(self, target: str, is_met: bool) -> str:
        """The target and whether it was met, for benchmarks/README.md. A miss is counted."""
        if not is_met:
            self.misses.append(target)
        return f"{target}: {'met' if is_met else '**missed**'}"


def publish(
    name: str,
    headings: Sequence[str],
    rows: Iterable[Sequence[object]],
    page: Path = PAGE,
    labels: int = 1,
) -> None:
    publish_text(name, pages.markdown(headings, rows, labels), page)


def publish_text(name: str, text: str, page: Path = PAGE) -> None:
    print(f"\n{text}", flush=True)
    pages.publish(page, name, text)


def mean(results: Results, policy: str, measure: str = DELAY) -> float:
    return results.estimate(policy, measure).mean


def ratio(results: Results, policy: str, rule: str, measure: str = DELAY) -> Estimate:
    return ratio_of(results.days(policy, measure), results.days(rule, measure))


def ratio_of(own: np.ndarray, other: np.ndarray) -> Estimate:
    """Of the two means, with the interval of the delta method on paired days."""
    share = own.mean() / other.mean()
    return estimate(share + (own - share * other) / other.mean())


def with_margin(value: Estimate, digits: int = 1, sign: str = "") -> str:
    return f"{value.mean:{sign}.{digits}f}±{value.high - value.mean:.{digits}f}"


def cell(results: Results, policy: str | int, measure: str = DELAY) -> str:
    return with_margin(results.estimate(policy, measure), 3 if measure == CV else 1)


def is_within(cost_s: np.ndarray, rule_s: np.ndarray, share: float, slack_s: float) -> np.ndarray:
    """Whether a cost passes the rule's by no more than this share of it, or these seconds."""
    return cost_s - rule_s <= np.maximum(share * np.abs(rule_s), slack_s)
