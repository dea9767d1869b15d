import pytest

import busgym
from busgym.scenario import demand


def test_scenarios_that_take_turns_each_get_their_own_table():
    quiet, busy = (busgym.uniform_corridor(boardings_per_h=flow) for flow in (36, 72))
    flows_per_s = [demand.flows_per_s(each)[0, 0] for each in (quiet, busy, busy, quiet)]
    assert flows_per_s == pytest.approx([0.01, 0.02, 0.02, 0.01])


def test_no_caller_can_change_the_table_that_the_next_one_gets():
    with pytest.raises(ValueError, match="read-only"):
        demand.rush_counts_per_s(busgym.uniform_corridor())[0][:] = 0
