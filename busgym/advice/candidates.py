"""What is asked, the candidates that might answer it, and the days on which they are compared."""

import itertools
import json
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from busgym.engine.measures import Measures
from busgym.evaluation.estimates import Estimate, bus_delay_s, estimate
from busgym.evaluation.rollout import evaluate_cases, join_days
from busgym.evaluation.seeds import day_keys
from busgym.evaluation.workers import Workers
from busgym.policies.lookup import make_policy
from busgym.policies.protocol import Policy, declared_options, with_carried_points
from busgym.scenario import Scenario, service
from busgym.scenario.files import changed_scenario

FOR_PATRONS, FOR_PEOPLE, FOR_BUSES = "patron_delay_s", "person_delay_s", "bus_delay_s"
WAIT, EXCESS_WAIT = "patron_wait_s", "excess_wait_s"
MIN_GAIN_S = 5.0
LEAST_DAYS = 12  # fewer would give no interval worth the name
GIVEN = "given"
"""The kind of an option that is one of the user's own policies."""
SIMPLE = "simple"
"""The kind of the option that is the best plan which needs no software."""
WITH_BEST = "_and_best"
"""Ends the kind of an option that is a change to the stops together with the best plan."""

_AS_PLAYED = ("cumulative_delay_s", WAIT, "patron_time_s", FOR_PATRONS, EXCESS_WAIT)
_LEAST_GROWTH = 1.25
_FEW_SELECTION_DAYS = 24

Changes = Mapping[str, Any]
Result = TypeVar("Result")


class Question(NamedTuple):
    """The measure to lower, the least saving that counts, and the one line asked about, if any."""

    measure: str
    min_gain_s: float = MIN_GAIN_S
    line: str | None = None

    @property
    def party(self) -> str:
        if self.measure == FOR_BUSES:
            return "buses"
        return "patrons" if self.line is None else f"patrons of line {self.line}"

    @property
    def is_on_patrons_delay(self) -> bool:
        """Whether the measure is the patrons' delay, with or without the cross streets'."""
        return self.measure in (FOR_PATRONS, FOR_PEOPLE)

    def lines(self, scenario: Scenario) -> list[int]:
        """The indices of the lines asked about."""
        return [index for index, own in enumerate(scenario.lines) if self.line in (None, own.name)]

    def figures(self, scenario: Scenario, days: Measures) -> Measures:
        """The measures that stay comparable when a plan holds other lines, a number a day each.

        Where one line is asked about, the patrons' wait and delay are that line's.
        """
        cvs = days["line_headway_cv"]
        stops = np.array([len(service.served_stops(scenario, line)) for line in scenario.lines])
        pairs = ~np.isnan(cvs) @ stops
        measures = {
            FOR_BUSES: bus_delay_s(scenario, days),
            "all_lines_headway_cv": np.nan_to_num(cvs) @ stops / np.where(pairs > 0, pairs, np.nan),
            **{name: days[name] for name in _AS_PLAYED if name in days},
        }
        if self.line is not None:
            [line] = self.lines(scenario)
            measures["all_lines_patron_delay_s"] = days[FOR_PATRONS]
            for name in measures.keys() & {WAIT, FOR_PATRONS, EXCESS_WAIT}:
                measures[name] = days[f"line_{name}"][:, line]
        if self.measure == FOR_PEOPLE:
            measures[FOR_PEOPLE] = measures[FOR_PATRONS] + days["cross_delay_s"]
        return measures

    def cost(self, scenario: Scenario, days: Measures) -> np.ndarray:
        return self.figures(scenario, days)[self.measure]

    def pays(self, saving_s: Estimate) -> bool:
        """The one test: the 95% interval shows a saving, and its mean reaches the least gain."""
        return bool(saving_s.low > 0 and saving_s.mean >= self.min_gain_s)

    def is_settled(self, saving_s: Estimate) -> bool:
        """Whether the least gain lies outside the interval, so that more days would agree."""
        return bool(saving_s.low > self.min_gain_s or saving_s.high < self.min_gain_s)


class Option(NamedTuple):
    """One candidate: a policy, and the scenario keys that put it in place.

    `evaluate` with its `policy` and `overrides` plays it again.

    Attributes:
        kind: What it stands for, such as `"none"`, `"best"` or `"extra_berth"`.
        label: What tables call it.
        policy: As `make_policy` takes it. In the options of `plan` it is always text.
        overrides: The scenario keys to change.
        plan: The search's `Plan`, which says where it holds which lines. Else None.
    """

    kind: str
    label: str
    policy: Any
    overrides: dict[str, str]
    plan: Any = None


TODAY = Option("none", "none", "none", {})
"""Today's practice: no holding, but any layovers and timepoints."""


def policy_name(option: Option) -> str:
    """The policy's text, or the name that the user gave to a policy of their own."""
    return option.label if option.kind == GIVEN else option.policy


def other_levers(options: Iterable[Option]) -> set[str]:
    """Those beside the hold that any of their policies pulls."""
    levers = (declared_options(make_policy(option.policy)).levers for option in options)
    return {lever for own in levers for lever in own if lever != "hold"}


def needs_software(option: Option) -> bool:
    """Whether it takes more than a clock and the time of the last departure."""
    return option.policy != "none" and not getattr(make_policy(option.policy), "is_simple", False)


def points_text(scenario: Scenario, places: Iterable[int]) -> str:
    """These places as the value of an override of `control_points`."""
    names = service.place_names(scenario, places)
    if any(name != name.strip() or set(name) & set(",[]\"'") for name in names):
        return json.dumps(names, ensure_ascii=False)
    return ",".join(names)


def places_of(option: Option, scenario: Scenario) -> list[int]:
    """Where the option gives its orders, upstream first."""
    is_at_entry = declared_options(make_policy(option.policy)).control_point == "entry"
    planned = scenario_under(option, scenario)
    return service.control_places(planned, service.ENTRY if is_at_entry else 0)


def neighbours_in(places: Sequence[int]) -> list[tuple[int, int]]:
    """The pairs of these places that have no stop between them."""
    return [pair for pair in itertools.pairwise(places) if pair[1] - pair[0] == 1]


def scenario_under(option: Option, scenario: Scenario) -> Scenario:
    """With the option's overrides, and any control points that its policy carries."""
    changed = changed_scenario(scenario, option.overrides)
    return with_carried_points(changed, make_policy(option.policy))


class DayCache:
    """Plays one scenario's days under any option and any change to its keys, and none twice.

    `episodes` is how many of the days count. A time limit may lower it.
    """

    def __init__(self, scenario: Scenario, keys: np.ndarray, workers: Workers) -> None:
        self.scenario, self.episodes = scenario, len(keys)
        self._keys, self._workers = keys, workers
        self._scenarios: dict[str, Scenario] = {}
        self._policies: dict[tuple[str, bool], Policy] = {}
        self._played: dict[tuple[Scenario, tuple[str, bool]], Measures] = {}

    def changed(self, changes: Changes) -> Scenario:
        """The scenario with these changes. Checking one takes as long as playing several days."""
        if (key := repr(changes)) not in self._scenarios:
            self._scenarios[key] = changed_scenario(self.scenario, changes)
        return self._scenarios[key]

    def for_selection(self, seed: int) -> "DayCache":
        """A few days that are none of these, on which to make small choices."""
        keys = day_keys(seed, min(self.episodes, _FEW_SELECTION_DAYS), "selection")
        return DayCache(self.scenario, keys, self._workers)

    def keep(self, option: Option, played: Measures) -> None:
        """Take over the first days of an option, which were played elsewhere."""
        self._played[self.changed(option.overrides), _policy_key(option)] = played

    def play(
        self, option: Option, changes: Changes | None = None, episodes: int | None = None
    ) -> Measures:
        """The measures of the first `episodes` days, or of all."""
        scenario, key = self.changed({**(changes or {}), **option.overrides}), _policy_key(option)
        episodes, case = episodes or self.episodes, (scenario, key)
        parts = [self._played[case]] if case in self._played else []
        done = sum(len(part["line_delay_s"]) for part in parts)
        if done < episodes:
            if key not in self._policies:
                self._policies[key] = make_policy(option.policy)
            missing = self._keys[done:episodes]
            parts += evaluate_cases([(scenario, self._policies[key])], missing, self._workers)
            self._played[case] = join_days(parts)
        return {name: values[:episodes] for name, values in self._played[case].items()}

    def saving_s(
        self,
        question: Question,
        option: Option,
        changes: Changes | None = None,
        episodes: int | None = None,
    ) -> Estimate:
        """What the option saves against today's practice, both with the changes, paired by day."""
        today_s, held_s = (
            question.cost(self.scenario, self.play(each, changes, episodes))
            for each in (TODAY, option)
        )
        return estimate(today_s - held_s)

    def waiting_saved_s(
        self,
        question: Question,
        option: Option,
        changes: Changes | None = None,
        episodes: int | None = None,
    ) -> float:
        """As `saving_s`, for the mean wait of a patron who boards."""
        return self.saving_s(question._replace(measure=WAIT), option, changes, episodes).mean


def _policy_key(option: Option) -> tuple[str, bool]:
    """A user may give a policy of their own the name of a rule."""
    return policy_name(option), option.kind == GIVEN


class OutOfTimeError(Exception):
    """Ends a piece of work whose deadline has passed. Whoever began the work catches it."""


class Deadline:
    """Ends `limit_s` from now. Work asks it between steps, so a step that has begun is finished."""

    def __init__(self, limit_s: float = math.inf) -> None:
        self._end_s = time.monotonic() + limit_s

    @property
    def left_s(self) -> float:
        return max(self._end_s - time.monotonic(), 0.0)

    @property
    def has_passed(self) -> bool:
        return not self.left_s

    def check(self) -> None:
        if self.has_passed:
            raise OutOfTimeError

    def part(self, share: float) -> "Deadline":
        """One for this share of the time that is left."""
        return Deadline(share * self.left_s)

    def on_most_days(self, wanted: int, work: Callable[[int], Result]) -> Result:
        """Do the work on a few days, and then on as many of the `wanted` as there is time for.

        `work` must keep the days that it has played, so that it plays only the further ones.
        """
        done, days = 0, min(wanted, LEAST_DAYS)
        while True:
            start_s = time.monotonic()
            result = work(days)
            per_day_s = max(time.monotonic() - start_s, 1e-9) / (days - done)
            done, days = days, int(min(wanted, days + self.left_s / per_day_s))
            if days == done or days < min(wanted, _LEAST_GROWTH * done):
                return result
