"""The distributions of link times and of bus arrivals."""

import math

import numpy as np

from busgym.engine import streams
from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import rarely
from busgym.engine.state import FIXED, GAMMA, LOGNORMAL, NORMAL, OBSERVED, Record
from busgym.engine.streams import Stream

_NEGLIGIBLE_SPREAD = 1e-9


def describe(distribution: Record, kind: str, mean: float, sd: float) -> None:
    """Fill in a distribution from the mean and sd of the quantity itself."""
    if sd <= _NEGLIGIBLE_SPREAD * mean:
        parameters = FIXED, mean, 0.0
    elif kind == "normal":
        parameters = NORMAL, mean, sd
    elif kind == "gamma":
        parameters = GAMMA, (mean / sd) ** 2, sd**2 / mean
    else:
        log_variance = math.log1p((sd / mean) ** 2)
        parameters = LOGNORMAL, math.log(mean) - log_variance / 2, math.sqrt(log_variance)
    distribution.kind, distribution.location, distribution.scale = parameters


def describe_samples(distribution: Record, first_sample: int, samples: int) -> None:
    distribution.kind = OBSERVED
    distribution.first_sample, distribution.samples = first_sample, samples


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
