"""Commands that are printed for the user to run."""

import os
import re
import shlex
from collections.abc import Iterable


def evaluate_line(
    scenario: str, overrides: Iterable[str], policies: Iterable[str], episodes: int, seed: int
) -> str:
    """The command that gives a printed result again, with no holding as the baseline."""
    words = ["evaluate", scenario]
    words += [word for override in overrides for word in ("--set", override)]
    words += [word for name in dict.fromkeys(["none", *policies]) for word in ("--policy", name)]
    words += ["--episodes", str(episodes), "--seed", str(seed)]
    return command_line(*words)


def command_line(*words: str) -> str:
    """A busgym command, quoted for the user's shell."""
    return " ".join(map(_windows_word if os.name == "nt" else shlex.quote, ["busgym", *words]))


def _windows_word(word: str) -> str:
    """`subprocess.list2cmdline` leaves `|`, `&` and `;` bare, and stop ids do hold them."""
    if re.fullmatch(r"[\w.:/\\=+-]+", word):
        return word
    return '"' + re.sub(r'(\\+)("|$)', r"\1\1\2", word).replace('"', '""') + '"'
