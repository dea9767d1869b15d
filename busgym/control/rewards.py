"""The reward: minus the cost incurred since the last step."""

import numpy as np

from busgym.engine.compiler.decorators import compiled
from busgym.engine.day import Day
from busgym.engine.state import REAL, Record, record_type

MINUTE_S = 60.0

REWARD = record_type(
    delay=REAL,
    regularity=REAL,
    charged_s=REAL,  # what earlier steps were charged
    charged_irregularity=REAL,
)


@compiled
def charge(day: Day, settings: Record, delay_s: float, reward: Record) -> None:
    corridor = day.corridor
    cost_s = corridor.patron_time_s * corridor.patron_weight if settings.for_patrons else delay_s
    cost_s = np.maximum(cost_s, reward.charged_s)  # rounding must not make a reward positive
    irregularity = corridor.squared_gap_errors * corridor.gap_weight
    reward.delay = (reward.charged_s - cost_s) / MINUTE_S
    reward.regularity = settings.regularity_weight * (reward.charged_irregularity - irregularity)
    reward.charged_s, reward.charged_irregularity = cost_s, irregularity
