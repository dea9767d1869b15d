import json
import math
import shlex
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from corridors import corridor, line, stop

import baselines
import busgym
from baselines import families
from busgym.cli.main import cli
from busgym.evaluation import rollout
from busgym.evaluation.seeds import day_keys

BUSY = busgym.uniform_corridor(5, 2, berths=1, warmup_s=0, rush_s=1800, arrival_spread=0.8)
FORECASTING = ["daganzo-pilachowski", "bartholdi", "berrebi", "even-headway"]
FORECASTING += ["fu-yang", "passenger-cost"]
RULES = ["none", "headway", "schedule", "daganzo", "xuan", "blend", *FORECASTING]


@pytest.fixture(scope="module")
def ranked():
    return baselines.tune_rules(BUSY, 8, perfect=True)


def test_every_rule_is_ranked_once_and_again_if_it_can_use_perfect_forecasts(ranked):
    assert sorted(tuned.rule.key for tuned in ranked if tuned.is_causal) == sorted(RULES)
    assert sorted(tuned.rule.key for tuned in ranked if not tuned.is_causal) == sorted(FORECASTING)
    assert [tuned.cost for tuned in ranked] == sorted(tuned.cost for tuned in ranked)


def test_a_cost_is_what_the_named_rule_gives_on_the_selection_days(ranked):
    keys = day_keys(0, 8, "selection")
    for tuned in ranked:
        days = rollout.evaluate_days(BUSY, busgym.make_policy(tuned.name), keys)
        assert tuned.cost == pytest.approx(days["cumulative_delay_s"].mean())


def test_the_search_finds_an_optimum_that_is_known_on_paper():
    # The second of two punctual buses is held for (eta - 1) x 100 s, which is half that per bus.
    pair = corridor([stop("A", 2)], [line("1", [100, 200])])
    for target_s, eta in ((6.5, 1.13), (28.5, 1.57)):
        [tuned] = baselines.tune_rules(
            pair, 1, names="headway", cost=lambda days, t=target_s: (days["holding_s"] - t) ** 2
        )
        assert tuned.rule.eta == pytest.approx(eta)


def test_a_rule_states_its_own_ranges():
    assert families.choices_of(baselines.Berrebi) == {
        "horizon": (1, 2, 3, 5, 8),
        "forecast": ("schedule", "live", "perfect"),
        "since": ("arrival", "release"),
    }
    assert list(families.ladders_of(baselines.Blend)) == ["eta", "alpha", "turn"]


def test_even_headway_is_tuned_far_beyond_its_published_gain():
    # The second bus leaves at 100 + 100 alpha s, until that passes the midpoint of 550 s.
    sparse = corridor([stop("A", 2)], [line("1", [100, 200, 1000])])
    [tuned] = baselines.tune_rules(
        sparse, 1, names="even-headway", cost=lambda days: (3 * days["holding_s"] - 200) ** 2
    )
    assert tuned.rule.alpha == pytest.approx(3)


def test_the_quick_search_comes_close_to_tuning_every_rule_in_full():
    best = baselines.best_rule(BUSY, "patron_delay_s", 8)
    full = baselines.tune_rules(BUSY, 8, cost="patron_delay_s")
    unheld = next(tuned.cost for tuned in full if tuned.name == "none")
    assert best.is_causal
    assert unheld - best.cost >= 0.95 * (unheld - full[0].cost) > 0
    assert baselines.best_rule(corridor([stop("A")], [line("1")]), episodes=1).name == "none"


def test_discrete_options_are_tuned_too():
    # Punctual lines that meet at the stop are parted only by a lane that they share.
    lines = [line(name, group="g") for name in "12"]
    [tuned] = baselines.tune_rules(
        corridor([stop("A")], lines), 1, names="headway", cost=lambda d: d["stop_delay_s"][:, 0]
    )
    assert (tuned.rule.by, tuned.cost) == ("group", 0)


def test_no_holding_wins_a_tie():
    assert baselines.tune_rules(corridor([stop("A")], [line("1")]), 1)[0].name == "none"


def test_an_unstable_option_costs_infinity_and_does_not_end_the_search():
    cost = lambda days: days["holding_s"]  # noqa: E731
    long = busgym.load_scenario(BUSY, {"rush_s": 7200})
    unstable = families.day_costs(long, baselines.Daganzo(alpha=10), day_keys(0, 2), cost)
    assert unstable.tolist() == [math.inf] * 2
    [tuned] = baselines.tune_rules(long, 2, names="daganzo", cost=lambda days: -cost(days))
    assert -math.inf < tuned.cost < -600


def test_options_are_chosen_on_other_days_than_they_are_reported_on(monkeypatch):
    played, evaluate_days = [], rollout.evaluate_days
    monkeypatch.setattr(
        rollout, "evaluate_days", lambda *case: played.append(case[2]) or evaluate_days(*case)
    )
    report = baselines.tune(BUSY, 5, selection_episodes=4, names="xuan")
    choosing, reporting = np.concatenate(played[:-2]), np.concatenate(played[-2:])
    assert set(reporting) == set(day_keys(0, 5))
    assert len(set(choosing)) == 4
    assert not set(choosing) & set(reporting)
    assert report.results.policies[0] == "none"


@pytest.fixture
def tune(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    busgym.save_scenario(BUSY, "busy road.toml")
    start = "tune 'busy road.toml' --episodes 4 --selection-episodes 4"
    return lambda more: CliRunner().invoke(cli, f"{start} {more}", catch_exceptions=False)


def test_the_printed_command_gives_the_best_rules_figures_again(tune):
    run = tune("--rule xuan --measure headway_cv --set demand_scale=0.9 --seed 3 --json")
    summary = json.loads(run.stdout)
    assert summary["best"] == summary["ranking"][0]["policy"] != "none"
    again = CliRunner().invoke(cli, [*shlex.split(summary["command"])[1:], "--json"])
    assert json.loads(again.stdout)["results"] == summary["results"]


def test_a_rule_with_perfect_forecasts_is_listed_apart_and_never_called_best(tune):
    causal, perfect = tune("--rule berrebi --perfect").stdout.split("With perfect forecasts")
    assert "forecast=perfect" not in causal + perfect.partition("Best:")[2]
    assert "forecast=perfect" in perfect


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rule xuang", "did you mean 'xuan'"),
        ("--measure headway_vc", "did you mean 'headway_cv'"),
        ("--measure stop_delay_s", "unknown measure"),
        ("--measure patron_wait_s --set demand_scale=0", "has no data"),
        ("--episodes 0", "episodes must be"),
        ("--selection-episodes -1", "selection episodes must be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tune, arguments, message):
    run = tune(arguments)
    assert run.exit_code == 2
    assert message in run.stderr


def test_the_rules_load_without_optimisers_or_plots():
    code = "import sys, baselines.rules; print({'scipy.optimize', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_a_python_caller_of_tune_is_told_of_its_arguments(caplog):
    with pytest.raises(ValueError, match="selection_episodes must be"):
        baselines.tune("two-way", selection_episodes=0, overrides={"name": "told"})
    assert 'measure to "patron_delay_s"' in caplog.text and "the measure" not in caplog.text
