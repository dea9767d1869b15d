"""Writes the leaderboard of every rule and shipped agent: `make leaderboards`."""

import agents
import busgym
from baselines.rules import RULES
from benchmarks.pages import DOCS, markdown, publish
from busgym.evaluation.benchmark import score_text

SUITES = ("corridors", "routes")


def leaderboard(suite: str) -> str:
    """Best first. Only a causal policy that plays every task has a rank."""
    policies = [*RULES, *(f"agent:{name}" for name in agents.shipped_agents())]
    scored = {name: busgym.benchmark(suite, name) for name in policies}
    ranked = {name: own.iqm for name, own in scored.items() if own.iqm and own.causal}
    rows = [
        [f"`{name}`", scored[name].trained_on.get(name, ""), score_text(*ranked[name])]
        for name in sorted(ranked, key=ranked.get)[::-1]
    ]
    notes = [f"`{name}` ({_why_unranked(scored[name])})" for name in policies if name not in ranked]
    text = markdown([f"`{scored['none'].suite}`", "Trained on", "IQM"], rows, labels=2)
    return text + (f"\n\nUnranked: {', '.join(notes)}." if notes else "")


def _why_unranked(results: busgym.BenchmarkResults) -> str:
    if results.iqm:
        return f"{results.iqm.mean:+.3f}, not causal"
    played = sum(task.failure is None for task in results.tasks)
    return f"plays {played}/{len(results.tasks)}" + ("" if results.causal else ", not causal")


if __name__ == "__main__":
    for suite in SUITES:
        text = leaderboard(suite)
        print(text, flush=True)
        publish(DOCS / "benchmark.md", suite, text)
