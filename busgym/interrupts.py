"""Ctrl-C that always stops a run, and never in the middle of putting its files in place.

Python raises `KeyboardInterrupt` in whatever code is running. A finaliser or a callback from C
drops it, a library may turn it into an error of its own, and a bare `except` in a policy
swallows it.
"""

import _thread
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

_REPEAT_S = 0.25


class _Handler:
    """Counts each Ctrl-C, and raises it again and again until it is on its way out."""

    def __init__(self) -> None:
        self.presses = self.holds = 0
        self._is_repeat, self._is_open = False, True
        self._lock = threading.Lock()
        self._earlier_error, self._earlier_hook = sys.exception(), sys.unraisablehook

    def __call__(self, *signal_and_frame: object) -> None:
        is_repeat, self._is_repeat = self._is_repeat, False
        if not is_repeat:
            self.presses += 1
            if self.presses == 1:
                # `threading` takes locks that the interrupted code may hold.
                _thread.start_new_thread(self._repeat, ())
        is_cleaning_up = sys.exception() is not self._earlier_error
        if not self.holds and not (is_repeat and is_cleaning_up):
            raise KeyboardInterrupt

    def _repeat(self) -> None:
        while self._is_open:
            time.sleep(_REPEAT_S)
            with self._lock:
                if self._is_open:
                    self._is_repeat = True
                    _thread.interrupt_main()

    def _report_unraisable(self, unraisable: Any) -> None:
        if not (self.presses and isinstance(unraisable.exc_value, KeyboardInterrupt)):
            self._earlier_hook(unraisable)

    def install(self) -> None:
        signal.signal(signal.SIGINT, self)
        sys.unraisablehook = self._report_unraisable

    def remove(self) -> None:
        with self._lock:
            self._is_open = False
        if sys.unraisablehook == self._report_unraisable:
            sys.unraisablehook = self._earlier_hook
        if signal.getsignal(signal.SIGINT) is self:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def _current_handler() -> object:
    """None in any thread but the main one, which alone gets signals."""
    is_main = threading.current_thread() is threading.main_thread()
    return signal.getsignal(signal.SIGINT) if is_main else None


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C the block soon ends in `KeyboardInterrupt`, whatever became of the first one.

    A program that has its own handler for the signal keeps it, and then this does nothing.
    """
    found = _current_handler()
    handler = _Handler() if found is signal.default_int_handler else found
    if not isinstance(handler, _Handler):
        yield
        return
    presses = handler.presses
    try:
        if handler is not found:
            handler.install()
        yield
    except Exception:
        if handler.presses == presses:
            raise
    finally:
        if handler is not found:
            handler.holds += 1
            handler.remove()
    if handler.presses > presses:
        raise KeyboardInterrupt


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Put Ctrl-C off until the end of a short block."""
    with interruptible():
        if not isinstance(handler := _current_handler(), _Handler):
            yield
            return
        handler.holds += 1
        try:
            yield
        finally:
            handler.holds -= 1


def stop_if_interrupted() -> None:
    """Call this before trusting a result, which a Ctrl-C that was swallowed may have spoilt."""
    if isinstance(handler := _current_handler(), _Handler) and handler.presses:
        raise KeyboardInterrupt
