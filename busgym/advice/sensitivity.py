"""What a verdict rests on: each assumed parameter, and the value at which the advice flips."""

import functools
import math
import statistics
import typing
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from busgym.advice.candidates import (
    LEAST_DAYS,
    TODAY,
    Changes,
    DayCache,
    Deadline,
    Option,
    OutOfTimeError,
    Question,
)
from busgym.errors import InputError, OverloadError
from busgym.evaluation.estimates import Estimate, estimate
from busgym.policies.protocol import RunawayHoldError
from busgym.progress import progress_bar
from busgym.scenario import Line, Scenario, demand, service
from busgym.scenario.notes import starts_cold
from busgym.scenario.overrides import TABLES
from busgym.scenario.sources import Source, general_key


class _Range(NamedTuple):
    """From one multiple of a parameter to another, and at least over the span that is usual."""

    meaning: str
    factors: tuple[float, float] = (0.5, 2)
    usual: tuple[float, float] = (np.inf, -np.inf)

    def ends(self, value: float) -> tuple[float, float]:
        low, high = (factor * value for factor in self.factors)
        return min(low, self.usual[0]), max(high, self.usual[1])


_RANGES = {
    "demand_scale": _Range("number of patrons, times the file's"),
    "alightings_per_h": _Range("length of rides, times the file's"),
    "initial_load": _Range("patrons on board at the start", usual=(0, 10)),
    "boarding_s": _Range("time per boarding (s)", (0.75, 1.25), (1.5, 5)),
    "alighting_s": _Range("time per alighting (s)", (0.75, 1.25), (0.5, 3)),
    "lost_time_s": _Range("lost time per stop (s)", (0.5, 1.5), (2, 20)),
    "berths": _Range("berths per stop"),
    "capacity": _Range("patrons that a bus holds", (0.6, 1.5)),
    "link_mean_s": _Range("mean link time (s)", (0.8, 1.25)),
    "link_sd_s": _Range("sd of link times (s)"),
    "arrival_spread": _Range("sd of start times, in headways", usual=(0.05, 0.3)),
    "pace_sd": _Range("sd of a trip's pace", (1, 1), (0, 0.1)),
    "common_line_share": _Range("share who take any line", (1, 1), (0, 1)),
    "compliance": _Range("share of drivers who obey", (1, 1), (0.5, 1)),
    "wait_weight": _Range("weight of waiting", (1, 1), (1, 3)),
    "forecast_sd": _Range("error of live forecasts", usual=(0.05, 0.3)),
    "hold_limit_s": _Range("longest hold allowed (s)"),
    "fleet": _Range("vehicles", (0.85, 1.2)),
    "layover_s": _Range("layover (s)"),
    "return_s": _Range("time to return (s)"),
    "return_sd_s": _Range("sd of the time to return (s)"),
    "slack_s": _Range("slack in the timetable (s)"),
}
_SELDOM_MEASURED = (
    "demand_scale",
    "boarding_s",
    "lost_time_s",
    "capacity",
    "stops.*.berths",
    "stops.*.link_sd_s",
    "lines.*.arrival_spread",
)
_CAUSES_OF_BUNCHING = ("demand_scale", "boarding_s", "link_sd_s", "arrival_spread", "pace_sd")
_AS_ABOVE = "as above"
_COUNTS = ("berths", "capacity", "fleet")
_AT_FEW_STOPS = ("layover_s", "slack_s")  # a mean with the other stops' zeros would tell nothing
_FLOWS = ("boardings_per_h", "od_per_h")
_SHARES_OF_DAYS = (1 / 16, 1 / 4, 1)
_STEPS_OUTWARD = (0.5, 1)  # the ends alone would miss a gain that comes and goes
_BISECTIONS = 3
_SHOWN_WITHIN = 0.15  # of itself: the margin that a saving in the table should have
_BREAKDOWN_S = 3600  # of delay beyond today's: queues that grow for as long as the rush lasts
_NO_SAVING = Estimate(math.nan, math.nan, math.nan, math.nan)


class Parameter(NamedTuple):
    """An assumed parameter. `ends` are a number's lowest and highest value, or a word's rivals.

    `changes` gives the scenario keys that set it to a value. It `is_partial` if only some stops or
    lines have it as an assumption.
    """

    key: str
    meaning: str
    value: Any
    ends: Sequence[Any] = ()
    changes: Callable[[Any], Changes] = dict
    is_partial: bool = False


class Trial(NamedTuple):
    """One value of a parameter, with the first contender that pays there, or else the best.

    `waiting_saved_s` is the mean of the advised option, if one is advised, whether or not it is
    the one that pays here. It is then its saving on all days, plus the change on this trial's.
    """

    value: Any
    option: Option
    episodes: int
    saving_s: Estimate
    pays: bool
    waiting_saved_s: float = math.nan


class Sensitivity(NamedTuple):
    """What varying one parameter does to the verdict. The lists hold values of the parameter.

    Attributes:
        own: The trial at the scenario's own value.
        others: The other trials, in the order of their values.
        flips_at: The nearest, on either side, at which the verdict changes.
        replaced_at: Those at which the advised option does not pay, but another does.
        breaks_down_at: Those at which service collapses without holding, so a saving means little.
        not_tried: The ends of the range that were not played, though no flip lay on the way.
        too_late: Those that the time limit left out.
    """

    key: str
    meaning: str
    own: Trial
    others: Sequence[Trial]
    flips_at: Sequence[Any]
    replaced_at: Sequence[Any]
    breaks_down_at: Sequence[Any]
    not_tried: Sequence[Any]
    too_late: frozenset[Any]
    is_partial: bool = False

    @property
    def is_joint(self) -> bool:
        return self.own.value == _AS_ABOVE


def vary_assumptions(
    days: DayCache,
    question: Question,
    contenders: Sequence[Option],
    deadline: Deadline,
    progress: bool = False,
) -> list[Sensitivity]:
    """Vary each assumed parameter while there is time. Later contenders stand by for the first."""
    also = ["wait_weight"] if question.is_on_patrons_delay else []
    if starts_cold(days.scenario):
        also.append("patrons_start")
    if days.scenario.forecast_sd:
        also.append("forecast_sd")
    # What a plan itself sets, such as the longest hold, is a decision and no assumption.
    parameters = assumed_parameters(days.scenario, also)
    parameters = [own for own in parameters if own.key not in contenders[0].overrides]
    joint = _causes_of_bunching(parameters)  # the likeliest to flip, so it is played first
    varied = [
        _FlipSearch(days, question, contenders, parameter, deadline).run()
        for parameter in progress_bar(
            progress, iterable=joint + parameters, desc="varying assumptions"
        )
    ]
    return varied[len(joint) :] + varied[: len(joint)]


def assumed_parameters(scenario: Scenario, also: Sequence[str] = ()) -> list[Parameter]:
    """Those that `sources` calls assumed, or without it those that are seldom measured.

    The keys in `also` count as assumed unless `sources` says otherwise.
    """
    known: dict[str, str] = dict(
        scenario.sources or dict.fromkeys(_SELDOM_MEASURED, Source.ASSUMED)
    )
    sources = known | {key: Source.ASSUMED for key in also if key not in known}
    sources.pop("warmup_s", None)  # a setting of the simulation, which nobody could measure
    if len(set(service.groups(scenario))) == len(scenario.lines):
        sources.pop("common_line_share", None)
    parameters = (_parameter(scenario, *group) for group in _assumed_rows(scenario, sources))
    # Such as the empty run between two terminal stops that are one: zero, and no guess.
    uncertain = (one for one in parameters if set(one.ends) != {one.value})
    return list({one.key: one for one in uncertain}.values())


def _causes_of_bunching(parameters: Sequence[Parameter]) -> list[Parameter]:
    """The causes as one parameter, if several. Each alone may be harmless, and all be too high."""
    causes = [own for own in parameters if own.key.rpartition(".")[2] in _CAUSES_OF_BUNCHING]
    if len(causes) < 2:
        return []
    ends = ["their lowest", "their highest"]

    def changes(end: str) -> Changes:
        return dict(ChainMap(*(dict(own.changes(own.ends[ends.index(end)])) for own in causes)))

    meaning = f"the {len(causes)} causes of bunching, together"
    key = ", ".join(own.key.rpartition(".")[2] for own in causes)
    return [Parameter(key, meaning, _AS_ABOVE, ends, changes)]


def _assumed_rows(
    scenario: Scenario, sources: dict[str, str]
) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each assumed key with its field, and the rows in which it is assumed, by their own keys."""
    for key in dict.fromkeys(map(general_key, sources)):
        table, _, field = key.rpartition(".*.")
        if field not in TABLES.get(table, Scenario).model_fields:
            continue
        rows = {key: scenario}
        if table:
            rows = {f"{table}.{row.name}.{field}": row for row in getattr(scenario, table)}
        assumed = {
            own: row
            for own, row in rows.items()
            if sources.get(own, sources.get(key)) == Source.ASSUMED
            and getattr(row, field) is not None
        }
        if assumed:
            yield key, field, assumed


def _parameter(scenario: Scenario, key: str, field: str, rows: dict[str, Any]) -> Parameter:
    if field in _FLOWS:
        return _parameter(scenario, "demand_scale", "demand_scale", {"demand_scale": scenario})
    if field == "alightings_per_h":
        rides = functools.partial(_longer_rides, scenario, rows)
        return Parameter(key, _RANGES[field].meaning, 1.0, _RANGES[field].ends(1.0), rides)
    values = {own: getattr(row, field) for own, row in rows.items()}
    if field in _AT_FEW_STOPS and any(values.values()):
        values = {own: value for own, value in values.items() if value}
    info = type(next(iter(rows.values()))).model_fields[field]
    meaning, first = info.description or field, next(iter(values.values()))
    if field in _RANGES:
        mean = statistics.fmean(values.values())
        low, high = _RANGES[field].ends(mean)
        if field in _COUNTS:
            mean, low, high = round(mean), max(round(low), 1), round(high)
        among, scaled = _among(scenario, key, len(values)), functools.partial(_scaled, values)
        return Parameter(
            key, _RANGES[field].meaning + among, mean, (low, high), scaled, bool(among)
        )
    words = typing.get_args(info.annotation)
    if isinstance(first, bool):
        first, words = str(first).lower(), ("false", "true")
    if first in words:
        others = [word for word in words if word != first]
        return Parameter(
            key, field.replace("_", " "), first, others, functools.partial(dict.fromkeys, values)
        )
    return Parameter(key, meaning, first if isinstance(first, int | float) else "as in the file")


def _among(scenario: Scenario, key: str, rows: int) -> str:
    """Says so if only some stops or lines have the parameter as an assumption."""
    table, _, field = key.rpartition(".*.")
    if not table:
        return ""
    whole = len(getattr(scenario, table))
    if field.startswith("link_"):
        whole -= 1  # no link leads to the first stop
    return f", for {rows} of the {table}" if rows < whole else ""


def _scaled(values: dict[str, float], mean: float) -> Changes:
    """All in proportion, so that they have this mean. Counts stay whole."""
    now = statistics.fmean(values.values())
    scaled = {key: value * mean / now if now else mean for key, value in values.items()}
    if isinstance(mean, int):
        return {key: max(round(value), 1) for key, value in scaled.items()}
    return scaled


def _longer_rides(scenario: Scenario, lines: dict[str, Line], factor: float) -> Changes:
    """The alightings if each rider were that much slower to get off."""
    changes: dict[str, Any] = {}
    for key, line in lines.items():
        served = service.served_stops(scenario, line)
        start = demand.initial_load(scenario, line)
        load = new_load = start * demand.HOUR_S / service.headway_s(line)
        changes[key] = []
        for boarding, alighting in np.transpose(demand.counts_per_h(scenario, line))[served]:
            staying = max(1 - alighting / load, 0) if load > 0 else 1
            changes[key].append(new_load * (1 - staying ** (1 / factor)))
            load += boarding - alighting
            new_load += boarding - changes[key][-1]
        if scenario.alighting == "explicit":
            changes[f"lines.{line.name}.initial_load"] = start
    return changes


class _FlipSearch:
    """Moves one parameter over its range. Holding pays at a value if any contender does."""

    def __init__(
        self,
        days: DayCache,
        question: Question,
        contenders: Sequence[Option],
        parameter: Parameter,
        deadline: Deadline,
    ) -> None:
        self._days, self._question, self._contenders = days, question, contenders
        self._parameter, self._deadline = parameter, deadline
        value, saving_s = parameter.value, days.saving_s(question, contenders[0])
        self._is_word = isinstance(value, str)
        shown = value if self._is_word else _rounded(value, 3)
        own = Trial(shown, contenders[0], days.episodes, saving_s, question.pays(saving_s))
        self._own = own._replace(waiting_saved_s=self._waiting_saved_s(own, None))
        self._ends = [  # rounded, as they are played
            end if self._is_word or end == value else _between(value, end, 1)
            for end in parameter.ends
        ]
        self._trials: dict[Any, Trial] = {}
        self._too_late: set[Any] = set()

    def run(self) -> Sensitivity:
        parameter, own = self._parameter, self._own
        nearest = [self._nearest_flip(end) for end in parameter.ends]
        others = [self._trials[value] for value in sorted(self._trials)]
        return Sensitivity(
            parameter.key,
            parameter.meaning,
            own,
            others,
            flips_at=[flip for flip in nearest if flip is not None],
            replaced_at=[one.value for one in others if own.pays and one.option is not own.option],
            breaks_down_at=[one.value for one in others if self._breaks_down(one)],
            not_tried=[
                end
                for end, flip in zip(self._ends, nearest, strict=True)
                if flip is None and end not in (parameter.value, *self._trials)
            ],
            too_late=frozenset(self._too_late),
            is_partial=parameter.is_partial,
        )

    def _nearest_flip(self, end: Any) -> Any:
        """Step outward until the advice changes, then close in. None if it never changes."""
        if self._is_word:
            return end if self._flips(end) else None
        start = near = self._parameter.value
        for far in (_between(start, end, share) for share in _STEPS_OUTWARD if end != start):
            if self._flips(far):
                for _ in range(_BISECTIONS):
                    middle = _between(near, far, 0.5)
                    near, far = (near, middle) if self._flips(middle) else (middle, far)
                return far
            near = far
        return None

    def _flips(self, value: Any) -> bool:
        """False also where the value could not be played."""
        if value not in self._trials and value != self._parameter.value:
            try:
                self._deadline.check()
                if self._is_possible(value):
                    self._trials[value] = self._decisive_trial(value)
            except OutOfTimeError:
                self._too_late.add(value)
            except OverloadError:  # no real route runs at such a value
                pass
        return self._trials.get(value, self._own).pays != self._own.pays

    def _is_possible(self, value: Any) -> bool:
        try:
            self._days.changed(self._parameter.changes(value))
        except InputError:  # as when a bus could then board for ever
            return False
        return True

    def _decisive_trial(self, value: Any) -> Trial:
        trials = (self._trial(value, option) for option in self._contenders)
        advised = next(trials)
        paying = advised if advised.pays else next((one for one in trials if one.pays), advised)
        shown, changes = advised if self._own.pays else paying, self._parameter.changes(value)
        waiting_s = self._waiting_saved_s(shown, changes)
        if self._own.pays:  # the luck of these few days would otherwise pass for an effect
            waiting_s += self._own.waiting_saved_s - self._waiting_saved_s(advised, None)
        return paying._replace(waiting_saved_s=waiting_s)

    def _waiting_saved_s(self, trial: Trial, changes: Changes | None) -> float:
        if math.isnan(trial.saving_s.mean):
            return math.nan
        return self._days.waiting_saved_s(self._question, trial.option, changes, trial.episodes)

    def _trial(self, value: Any, option: Option) -> Trial:
        """On no more days than it takes to be clear, and to show a saving that means something."""
        question, most = self._question, self._days.episodes
        changes = self._parameter.changes(value)
        is_shown = self._own.pays and value in self._ends
        for share in _SHARES_OF_DAYS:
            self._deadline.check()
            episodes = min(max(math.ceil(share * most), LEAST_DAYS), most)
            try:
                saving_s = self._days.saving_s(question, option, changes, episodes)
            except RunawayHoldError:
                return Trial(value, option, episodes, _NO_SAVING, pays=False)
            pays, margin_s = question.pays(saving_s), saving_s.mean - saving_s.low
            is_vague = is_shown and pays and margin_s > _SHOWN_WITHIN * saving_s.mean
            if question.is_settled(saving_s) and not is_vague:
                break
        return Trial(value, option, episodes, saving_s, pays)

    def _breaks_down(self, trial: Trial) -> bool:
        there_s, here_s = (
            self._question.cost(self._days.scenario, self._days.play(TODAY, own, trial.episodes))
            for own in (self._parameter.changes(trial.value), None)
        )
        return estimate(there_s).mean - estimate(here_s).mean > _BREAKDOWN_S


def _between(near: float, far: float, share: float) -> float:
    """Whole if `near` is, as a count must be."""
    value = near + share * (far - near)
    return round(value) if isinstance(near, int) else _rounded(value, 2)


def _rounded(value: float, digits: int) -> float:
    return value if isinstance(value, int) else float(f"{value:.{digits}g}")
