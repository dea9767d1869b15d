"""The distributions of link times and of bus arrivals."""

import math

import numpy as np

from busgym.engine import streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.state import FIXED, GAMMA, LOGNORMAL, NORMAL, OBSERVED, Record
from busgym.engine.streams import Stream

_NEGLIGIBLE_SPREAD = 1e-9
Description = tuple[float, float, int, int, int]
"""The fields of a `DISTRIBUTION`, in order."""


def describe(kind: str, mean: float, sd: float) -> Description:
    """A distribution, from the mean and sd of the quantity itself."""
    if sd <= _NEGLIGIBLE_SPREAD * mean:
        return mean, 0.0, 0, 0, FIXED
    if kind == "normal":
        return mean, sd, 0, 0, NORMAL
    if kind == "gamma":
        return (mean / sd) ** 2, sd**2 / mean, 0, 0, GAMMA
    log_variance = math.log1p((sd / mean) ** 2)
    return math.log(mean) - log_variance / 2, math.sqrt(log_variance), 0, 0, LOGNORMAL


def describe_samples(first_sample: int, samples: int) -> Description:
    return 0.0, 0.0, first_sample, samples, OBSERVED


@compiled
def draw(distribution: Record, numbers: np.ndarray, stream: Stream) -> tuple[float, Stream]:
    if rarely(distribution.kind > NORMAL):
        return _draw_unusual(distribution, numbers, stream)
    deviate, stream = streams.normal(stream)
    value = distribution.location + distribution.scale * deviate
    return (math.exp(value) if distribution.kind == LOGNORMAL else value), stream


@compiled_apart
def _draw_unusual(
    distribution: Record, numbers: np.ndarray, stream: Stream
) -> tuple[float, Stream]:
    if distribution.kind == GAMMA:
        value, stream = streams.gamma(stream, distribution.location)
        return distribution.scale * value, stream
    if distribution.kind == OBSERVED:
        share, stream = streams.uniform(stream)
        return numbers[distribution.first_sample + int(share * distribution.samples)], stream
    return distribution.location, stream
