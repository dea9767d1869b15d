"""Only plans that can be run."""

import json
import shlex

import pytest
from briefs import route
from click.testing import CliRunner

import baselines
import busgym
from baselines.planning.plans import Bounds, Plan
from busgym.advice.candidates import neighbours_in
from busgym.cli.main import cli

ROUTE = route("lines.*.arrival_spread", hold_at="stop", hold_limit_s=40, control_points="all")
ASKED = {"episodes": 48, "selection_episodes": 24, "measure": "patron_delay_s"}


def plans_of(advice):
    """All that the advice shows or rests on."""
    (outcome,) = advice.brief.outcomes
    return [option.plan for option in (*outcome.options, *outcome.contenders) if option.plan]


@pytest.fixture(scope="module")
def free():
    return baselines.plan(ROUTE, **ASKED)


def test_no_plan_holds_at_neighbouring_places_though_the_scenario_lists_them_all(free):
    assert len(free.best.plan.places) > 2
    assert not any(neighbours_in(plan.places) for plan in plans_of(free))


def test_neighbours_that_the_user_names_are_used_only_for_a_stated_gain():
    advice = baselines.plan(ROUTE, **ASKED, places=["S1", "S2"])
    assert advice.best.plan.places == (0, 1)
    losses_s = [
        busgym.evaluate(ROUTE, advice.best.policy, 48, overrides={"control_points": kept})
        .estimate(0, "patron_delay_s")
        .mean
        - advice.estimate("best").mean
        for kept in ("S1", "S2")
    ]
    assert f"neighbours, because both were named and it saves {min(losses_s):.1f} [" in str(advice)
    unlimited = baselines.plan(ROUTE, **ASKED, places=["entry", "S1"], hold_limit_s=float("inf"))
    assert len(unlimited.best.plan.places) == 1 or "which are neighbours" in str(unlimited)


@pytest.mark.parametrize("most", [1, 2])
def test_no_plan_has_more_points_than_allowed(most):
    advice = baselines.plan(ROUTE, **ASKED, max_points=most)
    assert max(len(plan.places) for plan in plans_of(advice)) == most
    assert ("several_points" in [option.kind for option in advice.options]) == (most > 1)


def test_a_plan_that_needs_software_says_so_beside_the_plan_that_simple_gives(free):
    simple = baselines.plan(ROUTE, **ASKED, simple=True)
    assert {plan.rule.key for plan in plans_of(simple)} <= {"headway", "schedule"}
    (beside,) = (option for option in free.options if option.kind == "simple")
    assert beside.plan == simple.best.plan
    assert (free.to_dict()["needs_software"], simple.to_dict()["needs_software"]) == (True, False)
    assert f"The plan needs live software.\nThe best simple plan, {beside.policy} at" in str(free)
    assert "needs live software" not in str(simple)


def test_the_hold_limit_binds_the_printed_command_and_is_no_assumption(tmp_path):
    sources = {"hold_limit_s": "assumed", "wait_weight": "measured"}
    busgym.save_scenario(
        busgym.load_scenario(ROUTE, {"sources": sources}), path := tmp_path / "r.toml"
    )
    flags = "--measure patron_delay_s --episodes 24 --selection-episodes 8 --hold-limit 25 --json"
    summary = json.loads(CliRunner().invoke(cli, ["plan", str(path), *flags.split()]).stdout)
    again = CliRunner().invoke(cli, [*shlex.split(summary["command"])[1:], "--json"])
    assert json.loads(again.stdout)["results"][-1]["longest_hold_s"]["mean"] == pytest.approx(25)
    assert "Never hold a bus for more than 25 s." in summary["instruction"]
    assert "no hold over 25 s" in " ".join(summary["fit"])
    assert summary["assumptions"] == []


def test_a_plan_is_brought_within_bounds():
    plan = Plan(baselines.Schedule(), (-1, 0, 1, 2, 4, 5, 9))
    assert Bounds().fitted(plan).places == (-1, 1, 4, 9)
    assert Bounds(2).fitted(plan).places == (-1, 9)
    assert Bounds(may_adjoin=True).fitted(plan) == plan


@pytest.mark.parametrize("command", ["plan", "report --out unwritten.html"])
@pytest.mark.parametrize("flag", ["--max-points 0", "--hold-limit 0", "--hold-limit nan"])
def test_an_impossible_bound_is_refused_by_its_flag(command, flag):
    run = CliRunner().invoke(cli, f"{command} uniform {flag}")
    assert (run.exit_code, flag.split()[0] in run.stderr) == (2, True)
