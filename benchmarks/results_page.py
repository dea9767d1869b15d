"""The cells of the results page, and how a table gets into it."""

import re
from collections.abc import Sequence
from pathlib import Path

from tabulate import tabulate

import agents
from busgym import Results
from busgym.files import write_text

README = Path(__file__).parents[1] / "README.md"
PAGE = README.parent / "docs" / "results.md"
DAYS = 1000
DELAY, HOLDING, CV, WAIT = "cumulative_delay_s", "holding_s", "headway_cv", "patron_wait_s"
PAPER = "headway:eta=0.9"


def publish(
    name: str, headings: Sequence[str], rows: Sequence[Sequence[object]], path: Path = PAGE
) -> None:
    align = ["left", *["right"] * (len(headings) - 1)]
    table = tabulate(rows, headings, "pipe", disable_numparse=True, colalign=align)
    print(f"\n{table}", flush=True)
    page, count = re.subn(
        f"(<!-- {name} -->).*?(<!-- end -->)",
        lambda match: f"{match[1]}\n\n{table}\n\n{match[2]}",
        path.read_text(encoding="utf-8"),
        flags=re.DOTALL,
    )
    if count != 1:
        raise ValueError(f"{path}: needs one mark <!-- {name} -->")
    write_text(path, page)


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
