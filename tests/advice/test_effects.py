"""What a policy does to waiting and riding, worked out on paper.

Ten patrons come each second and board at once. Four rush buses, 100 s apart, share 4,000 of them.
"""

import numpy as np
import pytest
from briefs import brief_on, day_cache
from corridors import corridor, line, stop

from busgym.advice.candidates import GIVEN, TODAY, Option, Question
from busgym.advice.verdict import Outcome, judged

FLOW = 36_000
BUSY = line("A", boardings_per_h=[FLOW, 0], alightings_per_h=[0, FLOW])


class ReadsTheWeight:
    """Holds the first rush bus for 50 s before the stop and 8 s after it, at one weight only."""

    observation = None

    def __init__(self, wait_weight):
        self.wait_weight = wait_weight

    def holds_s(self, bus):
        holds_s = np.select([bus.time_s == 200, bus.time_s == 250], [50.0, 8.0])
        return np.where(bus.wait_weight == self.wait_weight, holds_s, 0.0)


def street(lines, **keys):
    usual = {"warmup_s": 100, "rush_s": 400, "lost_time_s": 0, "boarding_s": 0}
    usual |= {
        "patron_arrivals": "even",
        "control_points": ["entry", "S1"],
        "sources": {"wait_weight": "measured"},
    }
    return corridor([stop("S1", 2), stop("S2", 2, 50)], lines, **usual | keys)


def split_s(scenario, question):
    option = Option(GIVEN, "mine", ReadsTheWeight(scenario.wait_weight), {})
    effects = judged(
        Outcome(scenario, question, 0, [TODAY, option], [option]), day_cache(scenario, 2)
    ).effects
    # The phase of even arrivals moves a mean wait by up to 0.05 s.
    return pytest.approx((-60 * effects.waiting_saved_min, 60 * effects.riding_added_min), abs=0.1)


@pytest.mark.parametrize("alighting", ["explicit", "folded"])
@pytest.mark.parametrize("weight", [0, 2, 3])
def test_the_split_is_that_of_the_days_played_whatever_the_policy_reads(weight, alighting):
    """1,500 patrons wait 25 s more and 500 wait 25 s less. Those on the first bus sit for 8 s.

    With folded alighting, a bus is taken to carry the mean load of 1,000.
    """
    scenario = street([BUSY], wait_weight=weight, alighting=alighting)
    riders = 1500 if alighting == "explicit" else 1000
    assert split_s(scenario, Question("patron_delay_s")) == (1000 * 25 / 4000, riders * 8 / 4000)


def test_the_split_for_one_line_is_that_of_its_own_patrons():
    scenario = street([BUSY, BUSY | {"name": "B", "held": False}], alighting="explicit")
    assert split_s(scenario, Question("patron_delay_s", line="A")) == (6.25, 3)
    assert split_s(scenario, Question("patron_delay_s", line="B")) == (0, 0)
    assert split_s(scenario, Question("patron_delay_s")) == (6.25 / 2, 3 / 2)


def test_a_dispatcher_learns_how_often_and_how_long_buses_are_held():
    scenario = street([BUSY], hold_limit_s=30, control_points=["entry"])
    effects = brief_on(scenario, {"mine": ReadsTheWeight(2)}, 2, 0).answers[0].effects
    assert (effects["holds_per_trip"], effects["longest_hold_min"]) == (1 / 4, 0.5)
