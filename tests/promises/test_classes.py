"""Every call that a release allowed on a public class, or on one that a public call returns.

`classes.json` has, by release, the signatures that were new or different in it.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest
from promises import returned, snapshots

import baselines
import busgym
from baselines.planning import Advice

RELEASES = snapshots.read(Path(__file__).with_name("classes.json"))
RETURNED_HOMES = {
    "agents.agent": ["Description"],
    "agents.network": ["Architecture", "Layer", "Network", "Normalisation"],
    "agents.training.checkpoint": ["Checkpoint", "Point", "Standing"],
    "agents.training.settings": ["Settings"],
    "agents.training.train": ["Outcome"],
    "baselines.families": ["TunedRule"],
    "baselines.planning": ["Advice", "Option"],
    "baselines.planning.plans": ["Plan"],
    "baselines.tuning_report": ["Tuning"],
    "busgym.control.options": ["EnvOptions"],
    "busgym.evaluation.briefing.brief": ["Answer", "Assumption", "Brief"],
    "busgym.evaluation.briefing.question": ["Question"],
    "busgym.evaluation.estimates": ["Estimate"],
    "busgym.evaluation.sweep.grid": ["Cell"],
}


@pytest.fixture(scope="module")
def classes():
    homes = {name: importlib.import_module(name).__all__ for name in snapshots.MODULES}
    return {
        name: getattr(importlib.import_module(module), name)
        for module, names in (homes | RETURNED_HOMES).items()
        for name in names
    }


def allows(function, released):
    """Whether it takes all the released arguments, by place and by name, and needs no others."""
    words = [word for word in released.split(", ") if word and not word.startswith("**")]
    star = next((index for index, word in enumerate(words) if word.startswith("*")), len(words))
    by_place = [word.removesuffix("=...") for word in words[:star]]
    every = [word.removesuffix("=...") for word in words if not word.startswith("*")]
    required = [word for word in every if word in words]
    signature = inspect.signature(function)
    try:
        for names in (every, required):
            signature.bind(**dict.fromkeys(names))
        signature.bind_partial(*by_place)
    except TypeError:
        return False
    return list(signature.parameters)[: len(by_place)] == by_place


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_constructor_and_method_takes_its_arguments(classes, release):
    broken = []
    for place, released in RELEASES[release].items():
        name, _, method = place.partition(".")
        if not allows(getattr(classes[name], method) if method else classes[name], released):
            broken.append(place)
    assert broken == []


@pytest.mark.parametrize(
    ("released", "is_kept"),
    [
        ("a, b=..., *, c", True),
        ("a, b, c", False),
        ("b, a, *, c", False),
        ("a, b=...", False),
        ("a=..., *, c", False),
        ("a, *, c, d=...", False),
    ],
)
def test_a_lost_moved_or_newly_required_argument_is_noticed(released, is_kept):
    assert allows(lambda a, b=0, *, c, e=0: None, released) == is_kept


@pytest.fixture(scope="module")
def planned():
    busy = busgym.load_scenario(returned.SMALL, {"lines.*.arrival_spread": 0.5})
    return baselines.plan(busy, 12, selection_episodes=2, places="entry", measure="patron_delay_s")


@pytest.mark.parametrize("min_gain_s", [0, 1e6])
def test_advice_made_as_in_the_first_release_gives_its_own_verdict(planned, min_gain_s):
    """The best plan's days are made those of no holding, less 50 s for each patron."""
    today = planned.played[0]
    better = today | {"patron_delay_s": today["patron_delay_s"] - 50}
    parts = {
        "scenario": planned.scenario,
        "options": [planned.options[0], planned.best],
        "played": [today, better],
    }
    settings = {"seed": 0, "selection_episodes": 2, "plans_tried": 7, "was_cut_short": False}
    settings |= {"measure": "patron_delay_s", "min_gain_s": min_gain_s}
    for advice in (Advice(*parts.values(), **settings), Advice(**parts, **settings)):
        assert {name: getattr(advice, name) for name in settings} == settings
        assert advice.difference("best").mean == pytest.approx(-50)
        assert advice.should_hold == (min_gain_s == 0)
        assert advice.winner.kind == ("best" if advice.should_hold else "none")
        assert str(advice).startswith("Hold" if advice.should_hold else "Do not hold")
        summary = json.loads(json.dumps(advice.to_dict(), allow_nan=False))
        assert (summary["format"], summary["hold"]) == (1, advice.should_hold)


def test_advice_needs_only_the_measures_of_the_first_release(planned):
    played = [
        {name: days for name, days in own.items() if not name.endswith("patron_delay_s")}
        for own in planned.played
    ]
    settings = {"seed": 0, "selection_episodes": 2, "plans_tried": 7, "was_cut_short": True}
    advice = Advice(
        planned.scenario, planned.options, played, measure="bus_delay_s", min_gain_s=5, **settings
    )
    assert advice.estimate("best") == planned.estimate("best", "bus_delay_s")
    assert "cut the search short" in str(advice)


def test_advice_made_as_in_the_second_release_is_the_same_advice(planned):
    names = [word.removesuffix("=...") for word in RELEASES["8331bcb"]["Advice"].split(", ")]
    again = Advice(**{name: getattr(planned, name) for name in names if name != "*"})
    assert (again.to_dict(), str(again)) == (planned.to_dict(), str(planned))
    assert dataclasses.replace(planned, seed=3).answer is planned.answer
    assert dataclasses.replace(planned, min_gain_s=1e6).to_dict()["min_gain_s"] == 1e6
