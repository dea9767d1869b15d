"""The reward: minus the cost incurred since the last step."""

from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day
from busgym.engine.patron_delay import patron_delay_so_far_s
from busgym.engine.state import REAL, Record, record_type

MINUTE_S = 60.0
DELAY, PATRON_TIME, PATRON_DELAY = range(3)
COSTS = {"delay": DELAY, "patron_time": PATRON_TIME, "patron_delay": PATRON_DELAY}

REWARD = record_type(
    delay=REAL,
    regularity=REAL,
    charged_s=REAL,  # what earlier steps were charged
    charged_irregularity=REAL,
)


@compiled
def charge(day: Day, settings: Record, delay_s: float, reward: Record) -> None:
    corridor = day.corridor
    if settings.cost == PATRON_DELAY:  # an excess, which can fall
        cost_s = patron_delay_so_far_s(day)
    else:
        cost_s = (
            delay_s if settings.cost == DELAY else corridor.patron_time_s * corridor.patron_weight
        )
        cost_s = max(cost_s, reward.charged_s)  # rounding must not make a reward positive
    irregularity = corridor.squared_gap_errors * corridor.gap_weight
    reward.delay = (reward.charged_s - cost_s) / MINUTE_S
    reward.regularity = settings.regularity_weight * (reward.charged_irregularity - irregularity)
    reward.charged_s, reward.charged_irregularity = cost_s, irregularity
