"""`tune`: the tuned rules, reported on days that had no part in choosing them."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

from baselines.families import TunedRule, families_of
from baselines.rules import BaseRule
from baselines.tuning import measure_to_tune, texts_to_tune, tune_rules
from busgym.control.levers import allowed_levers
from busgym.errors import InputError, argument, check_count, counted
from busgym.evaluation.estimates import table, with_error, with_interval
from busgym.evaluation.evaluate import evaluate
from busgym.evaluation.results import Results
from busgym.evaluation.seeds import MAX_EPISODES
from busgym.ids import DEFAULT_MEASURE, measure_for
from busgym.policies.join import Join
from busgym.scenario import ScenarioLike, load_scenario
from busgym.scenario.overrides import Overrides

_SHOWN = ("cumulative_delay_s", "holding_s", "headway_cv", "patron_wait_s", "patron_delay_s")
_SHOWN_FOR = {"speed": "slowing_s", "drop_off": "patrons_denied", "priority": "cross_delay_s"}


@dataclasses.dataclass(repr=False, eq=False)
class Tuning:
    """The tuned rules and their test days. Print it for a table.

    Attributes:
        rules: Best first, as the selection days rank them.
        results: Their test days, under each rule's `name`, with `none` first.
        measure: What was minimised.
        selection_episodes: How many days chose the options.
    """

    rules: Sequence[TunedRule]
    results: Results
    measure: str
    selection_episodes: int

    @property
    def best(self) -> TunedRule:
        """The best rule that needs no perfect forecasts. It may be `none`."""
        return next(tuned for tuned in self.rules if tuned.is_causal)

    def to_dict(self) -> dict[str, Any]:
        """What `busgym tune --json` prints: `evaluate`'s summary, and the ranking."""
        ranking = [
            {
                "policy": tuned.name,
                "rule": tuned.rule.key,
                "options": _options(tuned.rule),
                "perfect_forecast": not tuned.is_causal,
                "selection_mean": tuned.cost,
            }
            for tuned in self.rules
        ]
        return self.results.to_dict() | {
            "measure": self.measure,
            "selection_episodes": self.selection_episodes,
            "best": self.best.name,
            "ranking": ranking,
        }

    def __str__(self) -> str:
        results = self.results
        parts = [
            f"{results.scenario.name}: rules tuned and ranked on "
            f"{counted(self.selection_episodes, 'selection day')}, and reported on "
            f"{counted(results.episodes, 'other')}, seed {results.seed}.\n"
            "Mean (standard error), and the change from none paired by day [95% interval].",
            self._table([tuned for tuned in self.rules if tuned.is_causal]),
        ]
        if perfect := [tuned for tuned in self.rules if not tuned.is_causal]:
            parts += ["With perfect forecasts, which no operator has:", self._table(perfect)]
        return "\n\n".join([*parts, f"Best: {self.best.name}"])

    __repr__ = __str__

    def _table(self, rules: Sequence[TunedRule]) -> str:
        prices = [_SHOWN_FOR[lever] for lever in allowed_levers(self.results.scenario)]
        measures = list(dict.fromkeys([self.measure, *_SHOWN, *prices]))
        rows = []
        for tuned in rules:
            first, *rest = (
                with_error(*self.results.estimate(tuned.name, name)[:2], name) for name in measures
            )
            change = with_interval(self.results.difference(tuned.name, self.measure), self.measure)
            rows.append([tuned.name, first, "" if tuned.name == "none" else change, *rest])
        return table(rows, ["policy", self.measure, "change", *measures[1:]])


def _options(rule: BaseRule | Join) -> dict[str, Any]:
    """Those of a join are named as in a sweep, such as `cruise.alpha`."""
    if not isinstance(rule, Join):
        return dataclasses.asdict(rule)
    rules = (part for part in rule.parts if isinstance(part, BaseRule))
    return {f"{x.key}.{name}": value for x in rules for name, value in _options(x).items()}


def tune(
    scenario: ScenarioLike,
    episodes: int = 400,
    seed: int = 0,
    *,
    selection_episodes: int = 128,
    names: Iterable[str] | None = None,
    perfect: bool = False,
    measure: str = DEFAULT_MEASURE,
    overrides: Overrides | None = None,
    **running: Any,
) -> Tuning:
    """Tune the rules as `tune_rules` does, then play them on `episodes` test days.

    `running` is `jobs`, `scheduler` and `progress`, as `evaluate` takes them. A rule that is
    unstable under all its options is left out.
    """
    corridor = load_scenario(scenario, overrides)
    measure = measure_to_tune(scenario, corridor, measure, argument("measure", "the measure"))
    check_count("episodes", episodes, 1, MAX_EPISODES)
    name = argument("selection_episodes", "selection episodes")
    check_count(name, selection_episodes, 1, MAX_EPISODES)
    if names is not None:
        names = ["none", *([names] if isinstance(names, str) else names)]
    starts = (x for text in texts_to_tune(corridor, names) for x in families_of(corridor, text))
    if perfect and not any(hasattr(rule, "forecast") for rule in starts):
        raise InputError("perfect forecasts have no effect: none of these rules uses a forecast")
    ranked = tune_rules(
        corridor, selection_episodes, seed, names=names, perfect=perfect, cost=measure, **running
    )
    rules = [tuned for tuned in ranked if tuned.cost < math.inf]
    policies = list(dict.fromkeys(["none", *(tuned.name for tuned in rules)]))
    results = evaluate(corridor, policies, episodes, seed, **running)
    results.measure = measure_for(scenario)
    return Tuning(rules, results, measure, selection_episodes)
