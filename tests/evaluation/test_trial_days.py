"""A policy with a memory scores what it does in a plain loop."""

import threading
from typing import ClassVar

import numpy as np
import own_policies
import pytest
from env_helpers import SMALL, SMALL_DECISIONS, make_env, play_day

import busgym

DAYS = 6


class AgainstTheLastBus:
    last = 0.0

    def __call__(self, observation):
        action, self.last = np.clip(2 * (self.last - observation[0]), -1, 1), observation[0]
        return np.float32([action])


class Counting:
    def __init__(self):
        self.buses = self.days = 0

    def act(self, observation):
        self.buses += 1
        return np.float32([1 / self.buses])


class Told(Counting):
    __call__ = Counting.act

    def reset(self):
        self.buses, self.days = 0, self.days + 1


def counting_closure():
    buses = 0

    def count():
        nonlocal buses
        buses += 1

    def act(observation):
        count()
        return np.float32([1 / buses])

    return act


def loop(make_act):
    """`make_act` is called before each day."""
    env = make_env()
    days = [play_day(env, make_act(), None if day else 0) for day in range(DAYS)]
    return [infos[-1]["metrics"]["holding_s"] for *_, infos in days]


def scored(policy, **arguments):
    return list(busgym.evaluate(SMALL, [policy], DAYS, **arguments).days(0, "holding_s"))


@pytest.mark.parametrize(
    "make", [AgainstTheLastBus, Told, counting_closure, lambda: Counting().act, lambda: Told().act]
)
def test_each_day_begins_with_a_fresh_memory(make):
    policy, expected_s = make(), loop(make)
    assert scored(policy) == scored(policy) == expected_s
    swept = busgym.sweep(SMALL, {"demand_scale": [1]}, [policy], DAYS)
    assert swept.estimate(0, "holding_s").mean == pytest.approx(np.mean(expected_s))


def test_guangzhou_gives_a_memory_the_delay_of_a_plain_loop():
    results = busgym.evaluate("guangzhou", [AgainstTheLastBus()], 10)
    assert results.estimate(0).mean == pytest.approx(347.5, abs=0.05)


def test_reset_is_called_once_a_day_on_the_policy_itself():
    scored(policy := Told())
    assert (policy.days, policy.buses) == (DAYS, SMALL_DECISIONS)


def test_a_modules_variables_last_from_day_to_day_whatever_the_jobs(monkeypatch):
    def from_the_start(play):
        monkeypatch.setattr(own_policies, "buses", 0)
        return play()

    expected_s = from_the_start(lambda: loop(lambda: own_policies.counting))
    assert from_the_start(lambda: scored(own_policies.counting)) == expected_s
    assert from_the_start(lambda: scored(own_policies.counting, jobs=2)) == expected_s


def test_a_generator_of_its_own_runs_on_from_day_to_day():
    def noise(rng):
        return lambda observation: rng.uniform(-1, 1, 1)

    act = noise(np.random.default_rng(0))
    assert scored(noise(np.random.default_rng(0))) == loop(lambda: act)


def test_a_function_that_only_takes_notes_has_them_once():
    seen = []
    assert scored(lambda observation: seen.append(observation) or 0.0) == scored("schedule")
    assert len(seen) == DAYS * SMALL_DECISIONS


@pytest.mark.parametrize("is_told", [False, True])
def test_holds_s_may_keep_a_memory_too(is_told):
    class LongerAndLonger:
        hold_s = 0

        def holds_s(self, bus):
            return [setattr(self, "hold_s", self.hold_s + 1) or self.hold_s for _ in bus.time_s]

    if is_told:
        LongerAndLonger.reset = lambda self: setattr(self, "hold_s", 0)
    assert scored(LongerAndLonger()) == pytest.approx([(1 + SMALL_DECISIONS) / 2] * DAYS)


def test_a_bare_function_on_a_route_is_told_what_was_assumed(caplog):
    busgym.evaluate("two-way", [busgym.FunctionPolicy(lambda seen: 0.0, name="unsaid")], 1)
    assert "policy unsaid is assumed" in caplog.text


class Rationing:
    """Keeps a memory for each row, as one would who knows that rows are days."""

    observation = spent_s = None

    def holds_s(self, bus):
        if self.spent_s is None:
            self.spent_s = np.zeros(len(bus))
        holds_s = np.minimum(25, 60 - self.spent_s)
        self.spent_s += holds_s
        return holds_s


def test_a_memory_for_each_row_reaches_no_later_batch_or_call(monkeypatch):
    monkeypatch.setattr("busgym.evaluation.rollout._MOST_DAYS_AT_ONCE", 4)
    policy, told = Rationing(), Rationing()
    told.reset = lambda: setattr(told, "spent_s", None)
    assert scored(policy) == scored(policy) == scored(told)
    swept = busgym.sweep(SMALL, {"demand_scale": [1]}, [policy], DAYS)
    assert swept.estimate(0, "holding_s").mean == pytest.approx(np.mean(scored(told)))


class Shared:
    seen: ClassVar[list] = []

    def __call__(self, observation):
        self.seen.append(observation)
        return 1 / len(self.seen)


def with_part(part):
    policy = Counting()
    policy.part = part
    return policy.act


def on_itself(observation):
    on_itself.buses = getattr(on_itself, "buses", 0) + 1
    return 1 / on_itself.buses


def stepping(actions):
    return lambda observation: next(actions)


@pytest.mark.parametrize(
    "make",
    [
        AgainstTheLastBus,
        Rationing,
        Shared,
        counting_closure,
        lambda: own_policies.counting,
        lambda: on_itself,
        lambda: with_part(np.random.default_rng(0)),
        lambda: with_part(threading.Lock()),
        lambda: stepping(1 / number for number in range(1, 10**6)),
    ],
    ids=[
        "object",
        "rows",
        "class",
        "closure",
        "module",
        "function",
        "generator",
        "lock",
        "iterator",
    ],
)
def test_a_memory_without_reset_is_noted_once(make, notes):
    scored(make())
    (note,) = notes()
    assert "reset()" in note


def test_a_policy_with_reset_or_without_a_memory_is_not(notes):
    seen, rng, lock = [], np.random.default_rng(0), threading.Lock()
    for policy in (
        Told(),
        own_policies.on_schedule,
        "agent:general",
        lambda observation: seen.append(observation) or 0.0,
        lambda observation: rng.uniform(-1, 1, 1),
        lambda observation: float(lock.locked()),
    ):
        scored(policy)
    assert notes() == []


def test_the_note_of_several_workers_reaches_this_process_once(notes):
    scored(AgainstTheLastBus(), jobs=2)
    (note,) = notes()
    assert "reset()" in note
