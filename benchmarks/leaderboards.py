"""Writes the leaderboard of every holding rule and shipped agent: `make leaderboards`."""

import sys

import agents
import busgym
from baselines.rules import HOLDING_RULES
from benchmarks.pages import DOCS, OLDER_AGENTS, markdown, publish
from busgym.evaluation.benchmark import score_text

SUITES = ("corridors-v1", "routes-v1", "routes-v2", "streets-v1")
_OLDER_SUITES = SUITES[:2]
# Holding rules alone cannot show what the street's other levers add.
_JOINS = {
    "streets-v1": ("passenger-cost+priority:lead=-1", "passenger-cost+cruise+drop-off+priority")
}
PAGE = DOCS / "benchmark.md"


def main(marks: list[str]) -> None:
    """Write these tables, or else all."""
    current = [f"agent:{name}" for name in agents.shipped_agents() if name not in OLDER_AGENTS]
    for mark in marks or (*SUITES, "older"):
        policies = [*HOLDING_RULES, *_JOINS.get(mark, ()), *current]
        text = older_agents() if mark == "older" else leaderboard(mark, policies)
        print(f"\n{text}", flush=True)
        publish(PAGE, mark, text)


def leaderboard(suite: str, policies: list[str]) -> str:
    """Best first. Only a causal policy that plays every task has a rank."""
    scored = {name: busgym.benchmark(suite, name) for name in policies}
    ranked = {name: own.iqm for name, own in scored.items() if own.iqm and own.causal}
    order = [*sorted(ranked, key=ranked.get)[::-1], *(x for x in policies if x not in ranked)]
    rows = [
        [
            f"`{name}`",
            scored[name].trained_on.get(name, ""),
            ", ".join(f"`{task}`" for task in scored[name].trained_on_tasks.get(name, ())),
            _score(scored[name]),
        ]
        for name in order
    ]
    headings = [f"Policy on `{suite}`", "Trained on", "Tasks that it trained on", "IQM"]
    return markdown(headings, rows, labels=3)


def older_agents() -> str:
    rows = []
    for name in OLDER_AGENTS:
        scored = [busgym.benchmark(suite, f"agent:{name}") for suite in _OLDER_SUITES]
        rows.append([f"`agent:{name}`", agents.load_agent(name).trained_on, *map(_score, scored)])
    headings = ["Older agent", "Trained on", *(f"IQM on `{own.suite}`" for own in scored)]
    return markdown(headings, rows, labels=2)


def _score(results: busgym.BenchmarkResults) -> str:
    """The interquartile mean, or why there is none."""
    if results.iqm:
        text = score_text(*results.iqm)
    else:
        played = sum(task.failure is None for task in results.tasks)
        text = f"plays {played} of {len(results.tasks)} tasks"
    return text if results.causal else f"{text}, not causal"


if __name__ == "__main__":
    main(sys.argv[1:])
