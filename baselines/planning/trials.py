"""Trying plans on the selection days, with few days spent on those that are plainly worse."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from tqdm import tqdm

from baselines.families import Cost, day_costs, families, mean_cost
from baselines.planning.plans import Plan
from baselines.rules import NoHolding, Rule
from baselines.tuning import leading_rules
from busgym.engine.measures import Measures
from busgym.evaluation.briefing.deadline import Deadline, OutOfTimeError
from busgym.evaluation.estimates import estimate
from busgym.evaluation.verdict import judge
from busgym.evaluation.workers import Workers
from busgym.scenario import Scenario

# A race's heats: the share of the days that each plays, and the most plans that go on from it.
_HEATS = ((1 / 16, 12), (1 / 4, 3), (1, 1))
_TUNING_SHARE = 1 / 4
_LEAST_DAYS = 2
_LEAST_PLANS = 3
_CLEAR_GAIN_SE = 1.5


class Trials:
    """The costs of plans on the same days. No plan plays a day twice.

    A plan's `price_s` is added to its cost, so that an involved one has to earn its keep.

    Attributes:
        scenario: The corridor.
        was_cut_short: Whether the time limit has ended a search.
    """

    def __init__(
        self,
        scenario: Scenario,
        keys: np.ndarray,
        cost: Cost,
        workers: Workers,
        bar: tqdm,
        deadline: Deadline,
        price_s: Callable[[Plan], float],
    ) -> None:
        self.scenario, self.was_cut_short = scenario, False
        self._keys, self._cost, self._workers, self._bar = keys, cost, workers, bar
        self._price_s = price_s
        self._deadline = deadline
        self._costs: dict[Plan, np.ndarray] = {}

    @property
    def plans_tried(self) -> int:
        return len(self._costs)

    def has_time(self) -> bool:
        self.was_cut_short |= self._deadline.has_passed
        return not self.was_cut_short

    def announce(self, stage: str) -> None:
        self._bar.set_description_str(stage, refresh=False)

    def race(self, plans: Iterable[Plan]) -> Plan | None:
        """The best of the sound plans, by successive halving. Of equals, the first."""
        field = [plan for plan in dict.fromkeys(plans) if plan.is_sound(self.scenario)]
        for share, most in _HEATS:
            days = self._days(share)
            field = self._play(field, days, _LEAST_PLANS if share == _HEATS[0][0] else 1)
            means = {plan: mean_cost(self._costs[plan][:days]) for plan in field}
            stable = [plan for plan in field if means[plan] < math.inf]
            field = sorted(stable, key=means.__getitem__)[: most if self.has_time() else 1]
            if self.was_cut_short:
                break
        return field[0] if field else None

    def beats(self, plan: Plan, other: Plan) -> bool:
        """Whether the gain over the other plan is more than the days' noise would give."""
        self._play([plan, other], len(self._keys) if self.has_time() else _LEAST_DAYS, 2)
        days = min(len(self._costs[plan]), len(self._costs[other]))
        own, others = self._costs[plan][:days], self._costs[other][:days]
        if np.isinf(own).any() or np.isinf(others).any():
            return not np.isinf(own).any()
        change = estimate(own - others)
        return bool(change.mean < -_CLEAR_GAIN_SE * change.se)

    def pays(self, plan: Plan, min_gain_s: float) -> bool:
        """Whether its holds pay by themselves, with all else as the plan has it."""
        if not self.has_time():
            return False
        corridor = plan.applied_to(self.scenario)
        unheld, held = (
            day_costs(corridor, rule, self._keys, self._cost) for rule in (NoHolding(), plan.rule)
        )
        return bool(np.isfinite(mean_cost(held))) and judge(unheld, held, min_gain_s).pays

    def tuned_rules(self, plan: Plan) -> list[Rule]:
        """The leading causal rules by line, tuned for the plan's points and lines; best first."""
        corridor, keys = plan.applied_to(self.scenario), self._keys[: self._days(_TUNING_SHARE)]
        by_line = (rule for rule in families(corridor) if getattr(rule, "lanes", None) != "group")
        starts = (rule for rule in by_line if self.has_time())
        cost = self._cost
        if self._workers.is_serial:  # another machine's clock would not be this one
            cost = functools.partial(_cost_in_time, self._deadline, self._cost)
        try:
            return [one.rule for one in leading_rules(corridor, starts, keys, cost, self._workers)]
        except OutOfTimeError:
            self.was_cut_short = True
            return []

    def _days(self, share: float) -> int:
        return min(max(round(share * len(self._keys)), _LEAST_DAYS), len(self._keys))

    def _play(self, plans: Sequence[Plan], days: int, least: int) -> list[Plan]:
        """Those that have now played these days: the first `least`, and more while time lasts."""
        done = {plan: self._costs.get(plan, np.zeros(0)) for plan in plans}
        due = [plan for plan in done if len(done[plan]) < days]
        in_time = (plan for plan in due if plan in plans[:least] or self.has_time())
        tasks = (
            (self.scenario, plan, self._keys[len(done[plan]) : days], self._cost)
            for plan in in_time
        )
        for costs, plan in zip(self._workers.map(_plan_costs, tasks), due, strict=False):
            self._costs[plan] = np.append(done[plan], costs + self._price_s(plan))
            self._bar.update()
        return [plan for plan in done if len(self._costs.get(plan, ())) >= days]


def _cost_in_time(deadline: Deadline, cost: Cost, days: Measures) -> np.ndarray:
    deadline.check()
    return cost(days)


def _plan_costs(scenario: Scenario, plan: Plan, keys: np.ndarray, cost: Cost) -> np.ndarray:
    return day_costs(plan.applied_to(scenario), plan.rule, keys, cost)
