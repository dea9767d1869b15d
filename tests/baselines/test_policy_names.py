"""Rules named in text: their options, and what a mistake is told."""

import random
import re

import pytest
from corridors import measures

import busgym
from baselines import rules


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("headway", rules.Headway(eta=0.9, by="line")),
        (" headway: eta = 1 , by=group ", rules.Headway(eta=1, by="group")),
        ("daganzo", rules.Daganzo(alpha=0.5)),
        ("xuan", rules.Xuan(alpha=0.5)),
        ("daganzo-pilachowski", rules.DaganzoPilachowski(alpha=0.5, forecast="schedule")),
        ("bartholdi", rules.Bartholdi(alpha=0.5, forecast="schedule", since="arrival")),
        ("berrebi", rules.Berrebi(horizon=5, forecast="schedule", since="arrival")),
    ],
)
def test_a_name_gives_the_rule_with_its_published_defaults(text, rule):
    assert busgym.make_policy(text) == rule


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hedway", "did you mean 'headway'"),
        ("", "choose from"),
        ("headway:etta=1", "did you mean 'eta'"),
        ("headway:by=groups", "did you mean 'group'"),
        ("headway:eta", "option=value"),
        ("headway:eta=1,eta=2", "given twice"),
        ("headway:eta=-1", "eta: must be greater than or equal to 0"),
        ("headway:eta=90", "eta: must be less than or equal to 2"),
        ("headway:eta=nan", "eta: must be"),
        ("xuan:alpha=inf", "alpha: must be"),
        ("xuan:alpha=high", "alpha: must be a valid number"),
        ("berrebi:horizon=0", "horizon: must be greater than or equal to 1"),
        ("berrebi:horizon=2.5", "horizon: must be a valid integer"),
        ("berrebi:forecast=prefect", "did you mean 'perfect'"),
        ("daganzo:forecast=perfect", "unknown option 'forecast'"),
        ("schedule:eta=1", "unknown option 'eta'"),
    ],
)
def test_a_bad_name_is_refused_with_the_cause(text, cause):
    with pytest.raises(ValueError, match=f"{re.escape(repr(text))}.*{re.escape(cause)}"):
        busgym.make_policy(text)


def test_a_rule_needs_no_entry_point_of_its_own(monkeypatch):
    monkeypatch.setitem(rules.RULES, "spacing", rules.Headway)
    assert busgym.make_policy("spacing:eta=1") == rules.Headway(eta=1)
    with pytest.raises(ValueError, match="did you mean 'spacing'"):
        busgym.make_policy("spasing")


def test_a_mangled_name_gives_a_result_or_a_short_refusal():
    rng, scenario = random.Random(0), busgym.uniform_corridor(2, 2, rush_s=600)
    texts = ["headway:eta=0.9,by=group", "berrebi:horizon=3,forecast=perfect", "xuan:alpha=0.8"]
    pieces = [*":=,.-_ 019", "", "e400", "nan", "9" * 5000, "岗", "\0", "\n", "self=1,", "key=x,"]
    ran, refusals = 0, []
    for _ in range(500):
        text = rng.choice(texts)
        start = rng.randrange(len(text) + 1)
        text = text[:start] + rng.choice(pieces) + text[start + rng.randrange(3) :]
        try:
            ran += measures(scenario, text)["cumulative_delay_s"] >= 0
        except ValueError as error:
            refusals.append(str(error))
    assert ran > 10
    assert ran + len(refusals) == 500
    assert all(message.startswith("policy ") and len(message) < 600 for message in refusals)
