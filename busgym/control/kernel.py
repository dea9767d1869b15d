"""One step of a batch of days, in a single compiled call."""

import numpy as np

from busgym.control.actions import EFFECT, asked_hold_s
from busgym.control.decisions import DECISION, describe_decision
from busgym.control.levers import COLUMNS, pull_levers
from busgym.control.local_cost import expected_cost_s
from busgym.control.observations.default import TRACES, trace_release
from busgym.control.observations.vector import observe
from busgym.control.rewards import DELAY, PATRON_DELAY, REWARD, advance_gaps, charge
from busgym.engine import holding
from busgym.engine.compiler.decorators import Kernel, compiled
from busgym.engine.events import run_to_decision, start_day
from busgym.engine.forecasts import forecast_live
from busgym.engine.ledger import delay_so_far_s
from busgym.engine.prefetch import prefetch_day
from busgym.engine.state import CODE, COUNT, FLAG, LAYOUT, REAL, Day, Record, open_day, record_type

OVER, FRESH, DECIDING, RUNAWAY = range(4)
_WORK_PER_CALL = 50_000_000  # a fraction of a second, so that Ctrl-C is heard

SETTINGS = record_type(
    layout=LAYOUT,
    effect=EFFECT,
    regularity_weight=REAL,
    rush_start_s=REAL,
    rush_end_s=REAL,
    decisions_per_s=REAL,
    forecast_depth=COUNT,  # how many of each line's buses live forecasts cover
    cost=CODE,
    is_local=FLAG,  # each decision is charged what it is expected to cost
    is_dense=FLAG,  # likewise, but corrected so that the day's cost is the true one
    is_for_patrons=FLAG,  # which formula gives that expected cost
    observes_slot=FLAG,
    observes_route=FLAG,
    observes_street=FLAG,  # a route's entries, and more
    pulls_levers=FLAG,  # beside the hold
    is_given_orders=FLAG,  # and not an action's entries
    starts_only=FLAG,  # days under way stand still
)
# A day's running sums of rewards, from which per-bus transitions take theirs.
CREDIT = record_type(
    team=REAL,
    shared=REAL,  # what a transition that had lasted all day would have had of the common account
    shared_regularity=REAL,
    under_way=COUNT,
    slot=COUNT,  # of the trip last decided on
    has_begun=FLAG,  # whether this step began a transition
)
EPISODE = record_type(
    action=(REAL, len(COLUMNS)),
    hold_s=REAL,
    status=CODE,
    decision=DECISION,
    reward=REWARD,
    traces=TRACES,
    credit=CREDIT,
)


@Kernel
def step_days(
    memory: np.ndarray,
    shared: np.ndarray,
    all_settings: np.ndarray,
    episodes: np.ndarray,
    forecasts_s: np.ndarray,
    fixed: np.ndarray,
    observations: np.ndarray,
    first: int,
    end: int,
) -> int:
    """Take days `first` to `end` to their next decision. Returns the first still to do.

    It returns that number negated if the day before has just turned out never to clear.
    `shared`, `all_settings` and `fixed` have one row that all days share, or a row for each.
    """
    work = 0
    for index in range(first, end):
        episode, own = episodes[index], index if len(all_settings) > 1 else 0
        if episode.status != FRESH and episode.status != DECIDING:
            continue
        settings = all_settings[own]
        day = open_day(memory[index], settings.layout, shared[own])
        if index + 1 < end and len(all_settings) == 1 and day.corridor.lag_s == 0:
            prefetch_day(open_day(memory[index + 1], settings.layout, shared[own]))
        moves = episode.status == FRESH or not settings.starts_only
        if moves:
            work -= day.corridor.work
            _advance(day, settings, episode)
            work += day.corridor.work
        if day.corridor.runaway_stop >= 0:
            _abandon(episode, observations[index])
            return -(index + 1)
        if day.corridor.is_deciding:
            if day.corridor.has_live_forecast:
                forecast_live(day, settings.forecast_depth)
            describe_decision(day, episode.decision, forecasts_s[index])
        if observations.shape[1]:
            _report(day, settings, episode, moves, fixed[own], observations[index])
        episode.status = DECIDING if day.corridor.is_deciding else OVER
        if work > _WORK_PER_CALL:
            return index + 1
    return end


@compiled
def _advance(day: Day, settings: Record, episode: Record) -> None:
    decision = episode.decision
    if episode.status == FRESH:
        start_day(day)
    else:
        lane = holding.deciding_lane(day)
        since_release_s = decision.time_s - lane.last_release_s
        if settings.pulls_levers:
            pull_levers(day, episode.action, settings.is_given_orders, decision)
        hold_s = asked_hold_s(settings.effect, episode.action[0], decision)
        if settings.is_local or settings.is_dense:
            episode.reward.local_s = expected_cost_s(day, settings, decision, hold_s)
        episode.hold_s = holding.hold(day, hold_s)
        trace_release(episode.traces, since_release_s + episode.hold_s, decision.mean_headway_s)
        if settings.cost >= PATRON_DELAY:
            advance_gaps(day, settings, lane, decision, episode.hold_s, episode.reward)
    run_to_decision(day)


@compiled
def _abandon(episode: Record, observation: np.ndarray) -> None:
    """The observation stays that of the last decision, if the day has had one."""
    if episode.status == FRESH:
        for index in range(len(observation)):
            observation[index] = 0
    episode.status, episode.reward.delay, episode.reward.regularity = RUNAWAY, 0.0, 0.0


@compiled
def _report(
    day: Day,
    settings: Record,
    episode: Record,
    has_moved: bool,
    fixed: np.ndarray,
    observation: np.ndarray,
) -> None:
    visits_every_stop = settings.cost == DELAY or not (
        settings.observes_route or settings.observes_slot
    )
    delay_s = delay_so_far_s(day) if visits_every_stop else 0.0
    # A reset has no reward, so the first step pays for what came before it.
    if has_moved and episode.status != FRESH:
        charge(day, settings, delay_s, episode.reward)
    observe(day, settings, episode, fixed, observation)
