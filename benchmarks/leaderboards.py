"""Writes the leaderboard of every holding rule and shipped agent: `make leaderboards`."""

import agents
import busgym
from baselines.rules import HOLDING_RULES
from benchmarks.pages import DOCS, OLDER_AGENTS, markdown, publish
from busgym.evaluation.benchmark import score_text

SUITES = ("corridors", "routes")
PAGE = DOCS / "benchmark.md"


def main() -> None:
    current = [name for name in agents.shipped_agents() if name not in OLDER_AGENTS]
    policies = [*HOLDING_RULES, *(f"agent:{name}" for name in current)]
    tables = {suite: leaderboard(suite, policies) for suite in SUITES}
    for mark, text in (tables | {"older": older_agents()}).items():
        print(f"\n{text}", flush=True)
        publish(PAGE, mark, text)


def leaderboard(suite: str, policies: list[str]) -> str:
    """Best first. Only a causal policy that plays every task has a rank."""
    scored = {name: busgym.benchmark(suite, name) for name in policies}
    ranked = {name: own.iqm for name, own in scored.items() if own.iqm and own.causal}
    order = [*sorted(ranked, key=ranked.get)[::-1], *(x for x in policies if x not in ranked)]
    rows = [
        [f"`{name}`", scored[name].trained_on.get(name, ""), _score(scored[name])] for name in order
    ]
    return markdown([f"Policy on `{scored['none'].suite}`", "Trained on", "IQM"], rows, labels=2)


def older_agents() -> str:
    rows = []
    for name in OLDER_AGENTS:
        scored = [busgym.benchmark(suite, f"agent:{name}") for suite in SUITES]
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
    main()
