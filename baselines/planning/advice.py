"""What `plan` returns: the options on the test days, and the verdict."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from baselines.planning.plans import Plan, place_names
from busgym.engine.measures import Measures
from busgym.errors import check_choice
from busgym.evaluation.bus_delay import bus_delay_s
from busgym.evaluation.estimates import Estimate, estimate
from busgym.files import without_nan
from busgym.scenario import Scenario, service

FORMAT = 1


class Option(NamedTuple):
    """One course of action. `evaluate` with its `policy` and `overrides` plays it again."""

    kind: str
    label: str
    policy: str
    overrides: dict[str, str]
    plan: Plan | None = None


@dataclasses.dataclass(repr=False, eq=False)
class Advice:
    """Each option's measures on the same test days. Print it for the verdict and a table.

    Methods take an option by its `kind`, such as `"none"`, `"best"` or `"extra_berth"`.

    Attributes:
        scenario: The corridor as it is.
        options: No holding first.
        measure: What was minimised.
        min_gain_s: The least saving for which holding is advised.
        plans_tried: How many plans the search played, those of the rules' tuning aside.
        was_cut_short: Whether the time limit ended the search.
    """

    scenario: Scenario
    options: Sequence[Option]
    played: dataclasses.InitVar[Sequence[Measures]]
    _: dataclasses.KW_ONLY
    seed: int
    measure: str
    min_gain_s: float
    selection_episodes: int
    plans_tried: int
    was_cut_short: bool

    def __post_init__(self, played: Sequence[Measures]) -> None:
        self._days = {
            option.kind: _comparable(self.scenario, days)
            for option, days in zip(self.options, played, strict=True)
        }
        self.measures = tuple(self._days["none"])
        self.episodes = len(self._days["none"][self.measure])

    @property
    def best(self) -> Option | None:
        """The best holding plan, whether it pays or not. None if no line can be held."""
        return next((option for option in self.options if option.kind == "best"), None)

    @property
    def should_hold(self) -> bool:
        """Whether the test days show a saving beyond doubt, and of at least `min_gain_s`."""
        if self.best is None:
            return False
        change = self.difference("best")
        return bool(change.high < 0 and -change.mean >= self.min_gain_s)

    @property
    def winner(self) -> Option:
        """The best plan if it pays, and else no holding."""
        return self.best if self.best is not None and self.should_hold else self.options[0]

    def days(self, kind: str, measure: str | None = None) -> np.ndarray:
        """A value per test day, by default of the measure that was minimised."""
        check_choice("option", kind, self._days)
        check_choice("measure", measure or self.measure, self.measures)
        return self._days[kind][measure or self.measure].copy()

    def estimate(self, kind: str, measure: str | None = None) -> Estimate:
        return estimate(self.days(kind, measure))

    def difference(self, kind: str, measure: str | None = None, baseline: str = "none") -> Estimate:
        """The option less the baseline, paired day by day."""
        return estimate(self.days(kind, measure) - self.days(baseline, measure))

    def layout(self, plan: Plan) -> dict[str, Any]:
        """A plan's `control_points`, `held_lines` and `shared_lanes`, by name."""
        names = [line.name for line in self.scenario.lines]
        lanes = sorted(map(sorted, plan.lanes(self.scenario)))
        return {
            "control_points": place_names(self.scenario, plan.places),
            "held_lines": [names[line] for line in plan.lines(self.scenario)],
            "shared_lanes": [[names[line] for line in lane] for lane in lanes],
        }

    def to_dict(self) -> dict[str, Any]:
        """What `busgym plan --json` prints, less the commands."""
        settings = ("episodes", "selection_episodes", "seed", "measure", "min_gain_s")
        return {
            "format": FORMAT,
            "scenario": self.scenario.name,
            **{name: getattr(self, name) for name in (*settings, "plans_tried", "was_cut_short")},
            "hold": self.should_hold,
            "winner": self.winner.kind,
            "options": [self._summary(option) for option in self.options],
        }

    def _summary(self, option: Option) -> dict[str, Any]:
        summary = option._asdict()
        summary["plan"] = option.plan and self.layout(option.plan)
        summary |= {name: _plain(self.estimate(option.kind, name)) for name in self.measures}
        changes = {name: _plain(self.difference(option.kind, name)) for name in self.measures}
        return summary | {"difference": changes}

    def __str__(self) -> str:
        from baselines.planning.text import advice_text

        return advice_text(self)

    __repr__ = __str__


def _plain(values: Estimate) -> dict[str, Any]:
    return dict(zip(values._fields, without_nan(np.array(values)), strict=True))


def _comparable(scenario: Scenario, days: Measures) -> Measures:
    """Measures over all lines, held or not, and the cumulative delay that `evaluate` prints."""
    cvs = days["line_headway_cv"]
    stops = np.array([len(service.served_stops(scenario, line)) for line in scenario.lines])
    pairs = ~np.isnan(cvs) @ stops
    kept = ("cumulative_delay_s", "patron_wait_s", "patron_time_s")
    return {
        "bus_delay_s": bus_delay_s(scenario, days),
        "all_lines_headway_cv": np.nan_to_num(cvs) @ stops / np.where(pairs > 0, pairs, np.nan),
        **{name: days[name] for name in kept if name in days},
    }
