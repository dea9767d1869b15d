"""The `busgym evaluate` command that gives a printed result again."""

from collections.abc import Iterable

from busgym.cli.quoting import command_line


def evaluate_command(
    scenario: str, overrides: Iterable[str], policies: Iterable[str], episodes: int, seed: int
) -> str:
    """Quoted for this system's shell, with no holding as the baseline."""
    words = ["evaluate", scenario]
    words += [word for override in overrides for word in ("--set", override)]
    words += [word for name in dict.fromkeys(["none", *policies]) for word in ("--policy", name)]
    words += ["--episodes", str(episodes), "--seed", str(seed)]
    return command_line(*words)
