"""Ctrl-C, a disk that takes no more, and a way to see what it held."""

import contextlib
import signal

import pytest


@contextlib.contextmanager
def handling_ctrl_c(handler=signal.default_int_handler):
    """Tests that a shell runs in the background start with the signal ignored."""
    earlier = signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, earlier)


@contextlib.contextmanager
def file_size_limit(limit_bytes):
    """As `ulimit -f`: a write past the limit fails midway, as it does on a full disk."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
