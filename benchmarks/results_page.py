"""The cells of the results page, and how a table gets into it."""

from collections.abc import Sequence
from pathlib import Path

import agents
from benchmarks import pages
from busgym import Results

README = Path(__file__).parents[1] / "README.md"
PAGE = README.parent / "docs" / "results.md"
DAYS = 1000
DELAY, HOLDING, CV, WAIT = "cumulative_delay_s", "holding_s", "headway_cv", "patron_wait_s"
PAPER = "headway:eta=0.9"


def publish(
    name: str, headings: Sequence[str], rows: Sequence[Sequence[object]], path: Path = PAGE
) -> None:
    table = pages.markdown(headings, rows, labels=1)
    print(f"\n{table}", flush=True)
    pages.publish(path, name, table)


def cell(results: Results, policy: str, measure: str = DELAY) -> str:
    mean, _, _, high = results.estimate(policy, measure)
    digits = 3 if measure == CV else 1
    return f"{mean:.{digits}f} ± {high - mean:.{digits}f}"


def ratio(results: Results, policy: str, rule: str, measure: str = DELAY) -> float:
    return results.estimate(policy, measure).mean / results.estimate(rule, measure).mean


def training_cost(policy: str) -> str:
    if not policy.startswith("agent:"):
        return ""
    description = agents.load_agent(policy.removeprefix("agent:")).description
    return f"{description.steps / 1e6:.1f}M steps, {(description.cpu_s or 0) / 60:.1f} min"
