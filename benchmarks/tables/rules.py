"""The rules' options, with their defaults."""

from baselines.rules import RULES
from benchmarks.pages import markdown


def tables() -> dict[str, str]:
    names = [rule().name for rule in RULES.values()]
    return {
        "options": markdown(["Options and their defaults"], [[f"`{x}`"] for x in names if ":" in x])
    }
