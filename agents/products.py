"""A layer's weights times a batch of inputs, in a fixed order of summation.

BLAS picks its order by the batch's size, so a day would depend on those beside it. Here each sum
is made of four partial sums, in the order that NumPy's `einsum` has on x86, under which the shipped
agents earned their scores. Weights of 0 are passed over, and the evolved agents have many.
"""

import functools

import numpy as np

from busgym.engine.compiler.decorators import Kernel, compiled

_PARTS, _BLOCK = 4, 16


def times(weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """`weights @ inputs` in single precision. `inputs` has a column for each row of the batch."""
    weights, inputs = (np.require(each, np.float32, ("C", "W")) for each in (weights, inputs))
    if weights.shape[1] != len(inputs):
        raise ValueError(f"weights of shape {weights.shape} do not fit {len(inputs)} inputs")
    outputs = np.empty((len(weights), inputs.shape[1]), np.float32)
    sums, used = np.empty((_PARTS, inputs.shape[1]), np.float32), np.empty(len(inputs), np.uint32)
    _multiply(weights, inputs, *_order(len(inputs)), sums, used, outputs)
    return outputs


@functools.cache
def _order(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The inputs of each partial sum in turn, and where those of each start."""
    whole = count - count % _BLOCK
    backwards = np.arange(whole).reshape(-1, _BLOCK // _PARTS, _PARTS)[:, ::-1]
    parts = [
        [*backwards[..., part].ravel(), *range(whole + part, count, _PARTS)]
        for part in range(_PARTS)
    ]
    return np.concatenate(parts).astype(np.uint32), np.cumsum([0, *map(len, parts)])


@Kernel
def _multiply(
    weights: np.ndarray,
    inputs: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    sums: np.ndarray,
    used: np.ndarray,
    outputs: np.ndarray,
) -> None:
    for output in range(len(weights)):
        for part in range(_PARTS):
            own = order[starts[part] : starts[part + 1]]
            if inputs.shape[1] == 1:
                sums[part, 0] = _sum_for_one(weights[output], inputs, own)
            else:
                count = _find_used(weights[output], own, used)
                _sum_terms(weights[output], inputs, used, count, sums[part])
        for row in range(inputs.shape[1]):
            outputs[output, row] = (sums[0, row] + sums[1, row]) + (sums[2, row] + sums[3, row])


@compiled
def _sum_for_one(weights: np.ndarray, inputs: np.ndarray, order: np.ndarray) -> np.float32:
    """With one row, looking for the zeros would cost more than it saves."""
    total = np.float32(0)
    for index in order:
        total += weights[index] * inputs[index, 0]
    return total


@compiled
def _find_used(weights: np.ndarray, order: np.ndarray, used: np.ndarray) -> int:
    count = 0
    for index in order:
        used[np.uint64(count)] = index
        count += weights[index] != 0
    return count


@compiled
def _sum_terms(
    weights: np.ndarray, inputs: np.ndarray, used: np.ndarray, count: int, sums: np.ndarray
) -> None:
    """Four terms at a time, which spares loading and storing the sums for each."""
    for row in range(len(sums)):
        sums[row] = 0
    for first in range(0, count - 3, 4):
        a, b, c, d = used[first], used[first + 1], used[first + 2], used[first + 3]
        of_a, of_b, of_c, of_d = weights[a], weights[b], weights[c], weights[d]
        for row in range(len(sums)):
            total = sums[row] + of_a * inputs[a, row] + of_b * inputs[b, row]
            sums[row] = total + of_c * inputs[c, row] + of_d * inputs[d, row]
    for place in range(count - count % 4, count):
        index, weight = used[place], weights[used[place]]
        for row in range(len(sums)):
            sums[row] += weight * inputs[index, row]
