"""The answer in words, on days whose figures are made up so as to be worked by hand."""

import numpy as np
from pictured import clockwork

from busgym import Results
from busgym.plots.report.answer import find_answer

FREE = (0, [10, 40, 50])


def answer_to(noise_s=(-1, 0, 1), **policies):
    """Each policy is (holding, delay by stop), and noise if its own differs from the rest's."""
    days = []
    for index, (holding_s, delays_s, *own) in enumerate(policies.values()):
        holds_s = holding_s + np.array(own[0] if own else noise_s, float) * (holding_s > 0)
        same = np.ones(len(holds_s))
        days.append(
            {
                "cumulative_delay_s": holds_s + np.nansum(delays_s),
                "holding_s": holds_s,
                "stop_delay_s": np.outer(same, delays_s),
                "headway_cv": same * (0.5 if holding_s else 1),
                "patron_wait_s": same * (90 + 10 * (index > 0 and holding_s > 0)),
            }
        )
    answer = find_answer(Results(clockwork(), 0, list(policies), days))
    return answer.headline, " ".join(answer.sentences)


def test_the_best_policy_is_named_with_its_saving_interval_and_stop():
    headline, text = answer_to(none=FREE, fair=(30, [5, 25, 30]), good=(20, [5, 15, 20]))
    assert headline == "Holding pays: good saves 40.0 s per bus."
    assert "from 100.0 s to 60.0 s" in text
    assert "(95% interval 37.5 to 42.5 s), or 40%" in text  # t(2) = 4.303, se = 1/√3
    assert "It pays from stop 2 (B) of 3 onward." in text
    assert "cannot tell" not in text


def test_a_lead_that_is_lost_again_is_not_where_holding_pays():
    assert "from stop 3 (C) of 3" in answer_to(none=FREE, held=(5, [0, 60, 0]))[1]


def test_a_narrow_lead_says_where_it_becomes_clear():
    text = answer_to(none=FREE, held=(5, [4, 20, 20]))[1]
    assert "stop 1 (A) of 3 onward, and beyond the margin of error from stop 2 (B)" in text


def test_a_stop_without_buses_does_not_hide_the_break_even():
    assert "stop 3 (C)" in answer_to(none=(0, [10, np.nan, 50]), held=(20, [5, np.nan, 5]))[1]


def test_a_rival_within_the_margin_of_error_is_named():
    text = answer_to(none=FREE, one=(20, [5, 15, 20]), two=(21, [5, 15, 20], (1, 0, -1)))[1]
    assert "cannot tell its delay from that of two" in text


def test_a_sure_saving_beats_a_larger_one_that_may_be_chance():
    headline, _ = answer_to(none=FREE, lucky=(50, [0, 0, 0], (-40, 0, 40)), sure=(30, [5, 25, 30]))
    assert headline == "Holding pays: sure saves 10.0 s per bus."


def test_holding_that_adds_delay_does_not_pay():
    headline, text = answer_to(none=FREE, idle=FREE, bad=(90, [5, 15, 20]), mild=(70, [5, 15, 20]))
    assert headline.startswith("Holding does not pay")
    assert "mild, adds 10.0 s per bus (95% interval 7.5 to 12.5 s) to the 100.0 s" in text
    assert "pays from" not in text


def test_a_saving_whose_interval_includes_zero_is_not_claimed():
    headline, text = answer_to(none=FREE, held=(59, [5, 15, 20]))
    assert headline == "3 days cannot tell whether holding pays."
    assert "saves 1.0 s" in text
    assert "-1.5 to 3.5 s" in text
    assert "adds 1.0 s" in answer_to(none=FREE, held=(61, [5, 15, 20]))[1]


def test_one_day_gives_no_interval():
    headline, text = answer_to((0,), none=FREE, held=(20, [5, 15, 20]))
    assert headline == "One day cannot tell whether holding pays."
    assert "nan" not in text


def test_policies_that_change_nothing_and_no_policy_are_told_apart():
    assert answer_to(none=FREE, idle=FREE)[0] == "Holding makes no difference to delay here."
    assert answer_to(none=FREE)[0] == "No holding policy was compared."


def test_effects_on_patrons_are_told_in_either_direction():
    text = answer_to(none=FREE, held=(90, [5, 15, 20]))[1]
    assert "headways are more regular (CV 0.500 against CV 1.000)" in text
    assert "patrons wait longer (100.0 s against 90.0 s)" in text


def test_overloaded_stops_are_named():
    text = answer_to(none=(0, [10, 700, 50]), held=(20, [5, 15, 20]))[1]
    assert "Under none, the mean delay passes 10 min at B." in text
    assert "Under held, the mean" not in text
