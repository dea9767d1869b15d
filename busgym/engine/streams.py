"""Random numbers from many small streams, and the distributions of links and of bus arrivals.

With a stream for each queue, line and trip, a seed fixes the day whatever the actions. A stream is
a 64-bit counter, mixed as in Wang Yi's wyrand. Each draw returns the new counter. Exponentials and
normals use Marsaglia and Tsang's ziggurat.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from busgym.engine.compiler.decorators import compiled, compiled_apart
from busgym.engine.compiler.intrinsics import folded_product, rarely
from busgym.engine.state import BITS, GAMMA, LOGNORMAL, NORMAL, OBSERVED, REAL, Record, record_type

Stream = np.uint64
ARRIVALS, LINKS, OWN_PATRONS, POOLED_PATRONS, DESTINATIONS, INITIAL_LOADS = range(6)
DRIVERS, RETURNS, FORKS, PATRONS_AFTER_FORK, RIDERS_AFTER_FORK = range(6, 11)
SIGNALS, INCIDENTS, FORECASTS = range(11, 14)

_STEP, _SALT = np.uint64(0xA0761D6478BD642F), np.uint64(0xE7037ED1A0B428DB)
_LAYERS = 256
_PLACES = 2**53
_EXPONENTIAL_TAIL = 7.69711747013104972
_NORMAL_TAIL = 3.6541528853610088


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], tail: float, mass: float
) -> tuple[np.ndarray, np.ndarray]:
    """Layers of equal area, bottom first, and the density at the foot of each."""
    area = tail * density(tail) + mass
    widths = [area / density(tail), tail]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    layers = np.zeros(_LAYERS, record_type(step=REAL, core=BITS))
    layers["step"] = np.divide(widths[:-1], _PLACES)
    layers["core"] = widths[1:] / layers["step"]  # places below this lie wholly under the curve
    return layers, np.array([density(width) for width in widths])


_EXPONENTIAL, _EXPONENTIAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL)
)
_NORMAL, _NORMAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)


@compiled
def _next_bits(stream: Stream) -> tuple[Stream, Stream]:
    stream += _STEP
    return folded_product(stream, stream ^ _SALT), stream


@compiled
def new_stream(key: Stream, purpose: int, row: int, column: int) -> Stream:
    """The day's stream for one purpose, such as the links of a line's third bus."""
    label = (np.int64(purpose) << 56) | (np.int64(row) << 32) | np.int64(column)
    return _scramble(key ^ _scramble(np.uint64(label) + _STEP))


@compiled
def _scramble(bits: Stream) -> Stream:
    """SplitMix64's finaliser, which sets near labels far apart."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def _split(bits: Stream) -> tuple[Any, Any]:
    """A layer of a ziggurat from the low bits, and 53 high bits for a place along it."""
    return np.int64(bits & np.uint64(_LAYERS - 1)), np.int64(bits >> np.uint64(11))


@compiled
def uniform(stream: Stream) -> tuple[float, Stream]:
    bits, stream = _next_bits(stream)
    return _split(bits)[1] / _PLACES, stream


@compiled
def exponential(stream: Stream) -> tuple[float, Stream]:
    bits, stream = _next_bits(stream)
    layer, place = _split(bits)
    value = place * _EXPONENTIAL[layer].step
    if rarely(place >= _EXPONENTIAL[layer].core):
        return _exponential_edge(bits, layer, value), stream
    return value, stream


@compiled_apart
def _exponential_edge(side: Stream, layer: int, value: float) -> float:
    """Settle a point outside its layer's core, with draws from a side stream."""
    share, side = uniform(side)
    if layer == 0:
        return _EXPONENTIAL_TAIL - math.log(1 - share)
    low, high = _EXPONENTIAL_HEIGHTS[layer], _EXPONENTIAL_HEIGHTS[layer + 1]
    if low + share * (high - low) < math.exp(-value):
        return value
    return -math.log(1 - uniform(side)[0])  # rejected: any fresh draw will do


@compiled
def normal(stream: Stream) -> tuple[float, Stream]:
    bits, stream = _next_bits(stream)
    layer, place = _split(bits)
    signed_place = 2 * place - (_PLACES - 1)
    value = signed_place * _NORMAL[layer].step
    if rarely(abs(signed_place) >= _NORMAL[layer].core):
        return _normal_edge(bits, layer, value), stream
    return value, stream


@compiled_apart
def _normal_edge(side: Stream, layer: int, value: float) -> float:
    """Settle a point outside its layer's core, with draws from a side stream."""
    while True:
        first, side = uniform(side)
        second, side = uniform(side)
        if layer > 0:
            break
        excess = -math.log(1 - first) / _NORMAL_TAIL
        if -2 * math.log(1 - second) > excess * excess:
            return math.copysign(_NORMAL_TAIL + excess, value)
    low, high = _NORMAL_HEIGHTS[layer], _NORMAL_HEIGHTS[layer + 1]
    if low + first * (high - low) < math.exp(-value * value / 2):
        return value
    # Rejected: any fresh draw will do, and this is Box and Muller's.
    return math.sqrt(-2 * math.log(1 - second)) * math.cos(2 * math.pi * uniform(side)[0])


@compiled_apart
def gamma(stream: Stream, shape: float) -> tuple[float, Stream]:
    """Marsaglia and Tsang's method, with unit scale."""
    boost = 1.0
    if shape < 1:
        share, stream = uniform(stream)
        boost, shape = share ** (1 / shape), shape + 1
    centre = shape - 1 / 3
    while True:
        deviate, stream = normal(stream)
        share, stream = uniform(stream)
        root = 1 + deviate / math.sqrt(9 * centre)
        cube = root * root * root
        if cube > 0 and math.log1p(-share) < deviate**2 / 2 + centre * (1 - cube + math.log(cube)):
            return boost * centre * cube, stream


@compiled
def draw(distribution: Record, numbers: np.ndarray, stream: Stream) -> tuple[float, Stream]:
    if rarely(distribution.kind > NORMAL):
        return _draw_unusual(distribution, numbers, stream)
    deviate, stream = normal(stream)
    value = distribution.location + distribution.scale * deviate
    return (math.exp(value) if distribution.kind == LOGNORMAL else value), stream


@compiled_apart
def _draw_unusual(
    distribution: Record, numbers: np.ndarray, stream: Stream
) -> tuple[float, Stream]:
    if distribution.kind == GAMMA:
        value, stream = gamma(stream, distribution.location)
        return distribution.scale * value, stream
    if distribution.kind == OBSERVED:
        share, stream = uniform(stream)
        return numbers[distribution.first_sample + int(share * distribution.samples)], stream
    return distribution.location, stream
