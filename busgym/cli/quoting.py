"""Commands that are printed for the user to run."""

import os
import re
import shlex


def command_line(*words: str) -> str:
    """A busgym command, quoted for the user's shell."""
    return " ".join(map(_windows_word if os.name == "nt" else shlex.quote, ["busgym", *words]))


def _windows_word(word: str) -> str:
    """`subprocess.list2cmdline` leaves `|`, `&` and `;` bare, and stop ids do hold them."""
    if re.fullmatch(r"[\w.:/\\=+-]+", word):
        return word
    return '"' + re.sub(r'(\\+)("|$)', r"\1\1\2", word).replace('"', '""') + '"'
