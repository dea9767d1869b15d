import pytest
from briefs import brief_on, route

import baselines
import busgym
from baselines.rules import RULES
from busgym.advice.candidates import GIVEN, Option
from busgym.advice.instruction import instruction
from busgym.policies.protocol import Term

WORDS = {Term.HEADWAY: "headway", Term.TIMETABLE: "timetable", Term.BETA: "β"}


def test_rare_buses_are_doubted_once_whatever_else_the_scenario_says():
    def warnings(*own):
        return brief_on(route(warnings=own, **{"lines.*.headway_s": 1200}), {}, 2, 0).warnings

    (rare,) = warnings()
    assert warnings(rare) == [rare]
    assert warnings("Ferries come at random.") == ["Ferries come at random.", rare]


@pytest.mark.parametrize("name", [*sorted(RULES.keys() - {"none"}), "passenger-cost:eta=1.1"])
def test_a_rule_declares_just_the_terms_that_its_instruction_uses(name):
    rule = busgym.make_policy(name)
    assert {term for term in WORDS if term in rule.terms} == {
        term for term, word in WORDS.items() if word in rule.instruction
    }


class Idle:
    def holds_s(self, decisions):
        return 0 * decisions.time_s


def test_a_dispatcher_is_told_the_values_of_a_rules_terms_whatever_a_policy_is_called():
    def last_sentence(label, policy):
        return instruction(route(), Option(GIVEN, label, policy, {}))[-1]

    assert last_sentence("mine", baselines.Headway()) == "On line L1, a headway is 5.0 min."
    assert last_sentence("headway", Idle()) == "Hold each bus for as long as headway says."
