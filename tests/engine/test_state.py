"""A table's declaration is all that laying it out and opening it need."""

import numpy as np
import pytest

import busgym
from busgym.engine import state
from busgym.engine.compiler.decorators import Kernel
from busgym.engine.compiler.intrinsics import CACHE_LINE_BYTES
from busgym.engine.template import Template

LINES, STOPS = 2, 3


@Kernel
def count_records(memory, layout, shared):
    day = state.open_day(memory, layout[0], shared)
    return len(day.calls), len(day.plans), len(day.visits), day.corridor.lost_time_s


@pytest.fixture
def template():
    return Template(busgym.load_scenario(busgym.uniform_corridor(STOPS, LINES), {"lost_time_s": 7}))


def test_every_declared_table_has_cache_lines_of_its_own(template):
    ends = {False: 0, True: 0}
    for name, table in state.TABLES.items():
        start, _, count = template.layout[name].item()
        assert start >= ends[table.is_shared]
        assert start % CACHE_LINE_BYTES == 0
        count = 0 if name == "forks" else count  # they lie beyond the template's memory
        ends[table.is_shared] = start + count * np.dtype(table.kind).itemsize
    assert ends[False] <= len(template.memory)
    assert ends[True] <= len(template.shared)


def test_compiled_code_opens_the_tables_that_the_template_filled(template):
    counted = count_records(template.memory, template.layout, template.shared)
    assert counted == (LINES * STOPS, LINES * STOPS, 0, 7)
