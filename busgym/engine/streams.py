"""Random numbers from many small streams, so that a seed fixes the day whatever the actions.

A stream is one 64-bit counter, mixed by SplitMix64. Each draw returns the advanced counter.
Exponentials and normals use Marsaglia and Tsang's ziggurat.
"""

import math
from collections.abc import Callable

import numpy as np

from busgym.engine.compiling import compiled, compiled_apart

Stream = np.uint64
ARRIVALS, LINKS, OWN_PATRONS, POOLED_PATRONS, DESTINATIONS, INITIAL_LOADS = range(6)

_STEP = np.uint64(0x9E3779B97F4A7C15)
_LAYERS = 256
_UNIT = 2.0**-53
_EXPONENTIAL_TAIL = 7.69711747013104972
_NORMAL_TAIL = 3.6541528853610088


def _ziggurat(
    density: Callable[[float], float], inverse: Callable[[float], float], tail: float, mass: float
) -> tuple[np.ndarray, np.ndarray]:
    """Widths of layers of equal area, bottom first, and the density at each width."""
    area = tail * density(tail) + mass
    widths = [area / density(tail), tail]
    while len(widths) < _LAYERS:
        widths.append(inverse(density(widths[-1]) + area / widths[-1]))
    widths.append(0.0)
    return np.array(widths), np.array([density(width) for width in widths])


_EXPONENTIAL_WIDTHS, _EXPONENTIAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x), lambda y: -math.log(y), _EXPONENTIAL_TAIL, math.exp(-_EXPONENTIAL_TAIL)
)
_NORMAL_WIDTHS, _NORMAL_HEIGHTS = _ziggurat(
    lambda x: math.exp(-x * x / 2),
    lambda y: math.sqrt(-2 * math.log(y)),
    _NORMAL_TAIL,
    math.sqrt(math.pi / 2) * math.erfc(_NORMAL_TAIL / math.sqrt(2)),
)


@compiled
def _mix(bits: Stream) -> Stream:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@compiled
def new_stream(key: Stream, purpose: int, row: int, column: int) -> Stream:
    """The day's stream for one purpose, such as the links of a line's third bus."""
    label = (np.int64(purpose) << 56) | (np.int64(row) << 32) | np.int64(column)
    return _mix(key ^ _mix(np.uint64(label) + _STEP))


@compiled
def _fraction(bits: Stream) -> float:
    return float(np.int64(bits >> np.uint64(11))) * _UNIT


@compiled
def uniform(stream: Stream) -> tuple[float, Stream]:
    stream += _STEP
    return _fraction(_mix(stream)), stream


@compiled
def _layer(bits: Stream) -> int:
    return np.int64(bits & np.uint64(_LAYERS - 1))  # type: ignore[return-value]


@compiled
def exponential(stream: Stream) -> tuple[float, Stream]:
    while True:
        stream += _STEP
        bits = _mix(stream)
        layer = _layer(bits)
        value = _fraction(bits) * _EXPONENTIAL_WIDTHS[layer]
        if value < _EXPONENTIAL_WIDTHS[layer + 1]:
            return value, stream
        value, stream = _exponential_edge(stream, layer, value)
        if value >= 0:
            return value, stream


@compiled_apart
def _exponential_edge(stream: Stream, layer: int, value: float) -> tuple[float, Stream]:
    """Settle a point outside its layer's core. A negative value is a rejection."""
    share, stream = uniform(stream)
    if layer == 0:
        return _EXPONENTIAL_TAIL - math.log1p(-share), stream
    low, high = _EXPONENTIAL_HEIGHTS[layer], _EXPONENTIAL_HEIGHTS[layer + 1]
    return (value if low + share * (high - low) < math.exp(-value) else -1.0), stream


@compiled
def normal(stream: Stream) -> tuple[float, Stream]:
    while True:
        stream += _STEP
        bits = _mix(stream)
        layer = _layer(bits)
        value = (2 * _fraction(bits) - 1) * _NORMAL_WIDTHS[layer]
        if abs(value) < _NORMAL_WIDTHS[layer + 1]:
            return value, stream
        size, stream = _normal_edge(stream, layer, abs(value))
        if size >= 0:
            return math.copysign(size, value), stream


@compiled_apart
def _normal_edge(stream: Stream, layer: int, size: float) -> tuple[float, Stream]:
    """Settle a point outside its layer's core. A negative size is a rejection."""
    while layer == 0:
        first, stream = uniform(stream)
        second, stream = uniform(stream)
        excess = -math.log1p(-first) / _NORMAL_TAIL
        if -2 * math.log1p(-second) > excess * excess:
            return _NORMAL_TAIL + excess, stream
    share, stream = uniform(stream)
    low, high = _NORMAL_HEIGHTS[layer], _NORMAL_HEIGHTS[layer + 1]
    return (size if low + share * (high - low) < math.exp(-size * size / 2) else -1.0), stream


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
