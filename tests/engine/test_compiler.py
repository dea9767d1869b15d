"""The cache's key and its repair, and life without Numba's internals, on kernels of a few lines."""

import ast
import importlib
import sys
from pathlib import Path

import numba
import pytest
from env_helpers import run_python

from busgym.engine.compiler.decorators import cache_name

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="needs the compiler")

PACKAGES = ("busgym", "baselines", "agents")
SOURCES = {
    "toy_numbers": "SCALE = 3\nOFFSET = 1\n",
    "toy_steps": """
import toy_numbers
from toy_numbers import SCALE
from busgym.engine.compiler.decorators import compiled

@compiled
def step(x):
    return SCALE * x + toy_numbers.OFFSET
""",
    "toy_kernel": """
import toy_steps
from busgym.engine.compiler.decorators import Kernel

@Kernel
def kernel(x):
    return toy_steps.step(x)
""",
}
INTRINSICS = """
import sys, numba, numba.extending, numpy as np
numba.njit(lambda: 0)()  # Numba itself has imported what it needs
{move}
from busgym.engine.compiler import internals, intrinsics
from busgym.engine.compiler.decorators import Kernel
from busgym.engine.compiler.intrinsics import bit_length, folded_product, prefetch, rarely

@Kernel
def kernel(first, second, bits, records):
    prefetch(records[0], 1)
    return folded_product(first, second), bit_length(bits), rarely(bits > 5)

assert not internals.late_linking() and isinstance(rarely, type(numba.njit(lambda: 0)))
numbers = [0, 1, 2**32 - 1, 2**32, 2**63, 2**64 - 1, 0x9E3779B97F4A7C15]
for first in numbers:
    for second in numbers:
        arguments = np.uint64(first), np.uint64(second), first // 2, np.zeros(1, [("a", "f8")])
        high, low = divmod(first * second, 2**64)
        right = high ^ low, (first // 2).bit_length(), first // 2 > 5
        assert kernel.bind(*arguments)(*arguments) == right
"""
MOVES = """
for name in ("codegen", "event"):
    sys.modules["numba.core." + name] = None
del numba.extending.intrinsic, numba.core.cpu.CPUTargetOptions
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Writes the sources with one edit, and imports their kernel as a new process would."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)

    def load(old="", new=""):
        for name, source in SOURCES.items():
            sys.modules.pop(name, None)
            path = tmp_path / f"{name}.py"
            if not path.exists() or (old and old in source):
                path.write_text(source.replace(old, new), "utf-8")
        importlib.invalidate_caches()
        return importlib.import_module("toy_kernel").kernel

    yield load
    for name in SOURCES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new", "right"),
    [("SCALE = 3", "SCALE = 4", 41), ("OFFSET = 1", "OFFSET = 2", 32), ("* x", "* -x", -29)],
)
def test_an_edit_in_any_file_that_a_kernel_reaches_takes_effect(load, old, new, right):
    assert load().bind(10)(10) == 31
    assert load(old, new).bind(10)(10) == right


def test_a_cached_kernel_keeps_its_name_once_it_has_run(load):
    kernel = load()
    before = cache_name(kernel._function)
    kernel.bind(10)
    assert cache_name(kernel._function) == before == cache_name(load()._function)


def test_compiled_code_reads_nothing_from_files_that_the_caches_name_leaves_out():
    root, checked = Path(__file__).parents[2], 0
    for path in (path for name in PACKAGES for path in (root / name).rglob("*.py")):
        tree = ast.parse(path.read_text("utf-8"))
        own_package = ".".join(path.relative_to(root).parent.parts)
        outside = {
            alias.asname or alias.name
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith(PACKAGES)
            if not node.module.startswith(("busgym.engine", "busgym.control", own_package))
            for alias in node.names
        }
        for node in tree.body:
            decorators = map(ast.unparse, getattr(node, "decorator_list", ()))
            if any(name.startswith(("compiled", "Kernel")) for name in decorators):
                read = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                assert not read & outside, f"{node.name} in {path}"
                checked += 1
    assert checked > 100


@pytest.mark.parametrize("files", ["*.nbi", "*.nbc", "*.sha256"])
@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:40] + bytes(20) + data[60:]],
    ids=["emptied", "zeroed"],
)
def test_a_damaged_cache_is_built_again_once(load, files, damage, tmp_path):
    load().bind(10)
    [path] = tmp_path.rglob(files)
    path.write_bytes(damaged := damage(path.read_bytes()))
    assert load().bind(10)(10) == 31
    assert path.read_bytes() != damaged
    with numba.core.event.install_recorder("numba:compile") as compiles:
        assert load().bind(10)(10) == 31
    assert not compiles.buffer


@pytest.mark.parametrize(("move", "switch"), [(MOVES, ""), ("", "1")], ids=["moved", "switched"])
def test_kernels_give_the_same_without_numbas_internals(move, switch):
    finished = run_python("-c", INTRINSICS.format(move=move), BUSGYM_PLAIN_NUMBA=switch)
    assert finished.returncode == 0, finished.stderr


OUT_OF_BOUNDS = """
import numpy as np, pytest
from busgym.engine.compiler.decorators import Kernel
from busgym.engine.compiler.intrinsics import records_in

RECORD = np.dtype([("value", "f8")])

@Kernel
def read(values, index):
    return records_in(values, RECORD)[index].value

assert read(np.arange(3.0), 2) == 2
for index in (3, -4):
    with pytest.raises(IndexError):
        read(np.arange(3.0), index)
"""


def test_numbas_bounds_checks_cover_the_tables():
    finished = run_python("-c", OUT_OF_BOUNDS, NUMBA_BOUNDSCHECK="1")
    assert finished.returncode == 0, finished.stderr
