"""Ctrl-C stops a run, whatever the code that it lands in makes of it."""

import contextlib
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from env_helpers import SMALL
from mishaps import handling_ctrl_c

import busgym
from busgym.files import replacing_together, write_text
from busgym.interrupts import interruptible


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    with handling_ctrl_c():
        yield


def press():
    signal.raise_signal(signal.SIGINT)


def swallowed():
    with contextlib.suppress(BaseException):
        press()


def disguised():
    try:
        press()
    except KeyboardInterrupt:
        raise ValueError("a library's own error") from None


def dropped_by_a_finaliser():
    type("Dying", (), {"__del__": lambda self: press()})()


MISHAPS = pytest.mark.parametrize("mishap", [press, swallowed, disguised, dropped_by_a_finaliser])


@MISHAPS
def test_a_block_that_would_go_on_is_stopped_and_the_process_is_left_as_it_was(mishap):
    hook, naps = sys.unraisablehook, iter(range(3000))
    with pytest.raises(KeyboardInterrupt), interruptible():
        mishap()
        for _ in naps:
            time.sleep(0.01)
    assert next(naps, None) is not None
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert sys.unraisablehook is hook


@MISHAPS
def test_a_sweep_stores_nothing_of_the_days_that_were_interrupted(mishap, tmp_path):
    class Unlucky:
        def holds_s(self, decisions):
            if len(decisions) == 5:  # not in the trial day
                mishap()
            return np.zeros(len(decisions))

    with pytest.raises(KeyboardInterrupt):
        busgym.sweep(SMALL, "demand_scale=1", [Unlucky()], 5, out=tmp_path)
    assert len((tmp_path / "days.jsonl").read_bytes().splitlines()) == 1


def test_a_slow_cleanup_is_left_to_finish():
    done = []
    with pytest.raises(KeyboardInterrupt), interruptible():
        try:
            press()
        finally:
            time.sleep(0.4)
            done.append("cleanup")
    assert done


def test_files_that_belong_together_all_move_in_before_it_stops(tmp_path, monkeypatch):
    replace = Path.replace
    with pytest.raises(KeyboardInterrupt), replacing_together(tmp_path) as scratch:
        for name in "ab":
            write_text(scratch / name, name)
        monkeypatch.setattr(Path, "replace", lambda *paths: press() or replace(*paths))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_a_programs_own_handler_is_kept():
    presses = []
    with handling_ctrl_c(lambda *_: presses.append(1)), interruptible():
        press()
    assert presses == [1]


def test_a_run_may_start_in_any_thread():
    with ThreadPoolExecutor(1) as pool:
        assert len(pool.submit(busgym.evaluate, SMALL, "none", 2).result().days(0)) == 2
