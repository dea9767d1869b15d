"""Commands that are printed for the user to run."""

import os
import shlex
import subprocess
from collections.abc import Iterable


def command_line(*words: str) -> str:
    """A busgym command, quoted for this system's shell."""
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["busgym", *words])


def evaluate_command(
    scenario: str, overrides: Iterable[str], policies: Iterable[str], episodes: int, seed: int
) -> str:
    """The command that gives a printed result again, with no holding as the baseline."""
    words = ["evaluate", scenario]
    words += [word for override in overrides for word in ("--set", override)]
    words += [word for name in dict.fromkeys(["none", *policies]) for word in ("--policy", name)]
    words += ["--episodes", str(episodes), "--seed", str(seed)]
    return command_line(*words)
