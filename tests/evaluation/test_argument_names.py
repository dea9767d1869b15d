"""A refusal names the argument in Python, and the flag in a command."""

import contextlib
import re
from pathlib import Path

import pytest
from env_helpers import SMALL

import busgym
from busgym import errors


def sweep_over_another():
    for seed in (0, 1):
        busgym.sweep(SMALL, "demand_scale=1", "none", 1, seed, out="out")


def load_a_summary():
    Path("summary.json").write_text('{"format": 1}', encoding="utf-8")
    busgym.load_results("summary.json")


@pytest.mark.parametrize("is_command", [False, True])
@pytest.mark.parametrize(
    ("call", "in_python", "in_a_command"),
    [
        (sweep_over_another, "or pass overwrite=True", "or pass --force"),
        (
            lambda: busgym.evaluate(SMALL, "none", precision_s=0),
            "precision_s must",
            "precision must",
        ),
        (
            lambda: busgym.evaluate(SMALL, "none", scheduler=""),
            "scheduler needs",
            "--scheduler needs",
        ),
        (load_a_summary, "`Results.save` stores", "`evaluate --out` stores"),
    ],
    ids=["overwrite", "precision", "scheduler", "summary"],
)
def test_a_refusal_speaks_in_the_callers_terms(
    call, in_python, in_a_command, is_command, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(errors._EXTRA_MODULES, "dask", ("not_installed",))
    words = re.escape(in_a_command if is_command else in_python)
    with (
        errors.naming_flags() if is_command else contextlib.nullcontext(),
        pytest.raises((busgym.InputError, errors.MissingExtraError), match=f"(^| ){words}"),
    ):
        call()
