"""A small neural network without PyTorch, whose answers do not depend on the batch's size."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from agents.archive import Arrays, take
from agents.products import times
from busgym.errors import InputError

Activation = Literal["tanh", "relu", "leaky_relu", "elu", "gated"]
_ACTIVATIONS: dict[Activation, Callable[[np.ndarray], np.ndarray]] = {
    "tanh": np.tanh,
    "relu": lambda values: np.maximum(values, 0),
    "leaky_relu": lambda values: np.maximum(values, 0.01 * values),
    "elu": lambda values: np.where(values > 0, values, np.expm1(np.minimum(values, 0))),
    "gated": lambda values: _gate(values[: len(values) // 2], values[len(values) // 2 :]),
}
_LARGEST = 1e12


class Architecture(BaseModel):
    """What the arrays do not tell.

    `output` makes the action: `clip` or `tanh` of each lever's output, or `choice` of the largest.
    The `gated` activation halves a layer: the ReLU of its first half multiplies the second.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    layers: Annotated[int, Field(strict=True, ge=1, le=100)]
    activation: Activation
    output: Literal["clip", "tanh", "choice"]
    has_skip: Annotated[bool, Field(strict=True)] = False


class Normalisation(NamedTuple):
    """An entry becomes (entry − `mean`) × `gain`, cut off at ±`limit`."""

    mean: np.ndarray
    gain: np.ndarray
    limit: np.ndarray

    def apply(self, observations: np.ndarray) -> np.ndarray:
        inputs = (observations - self.mean) * self.gain
        inputs = np.minimum(np.maximum(inputs, -self.limit), self.limit)
        return np.ascontiguousarray(inputs, np.float32)

    @classmethod
    def from_arrays(cls, arrays: Arrays, entries: int) -> Self:
        shapes = {"mean": (entries,), "gain": (entries,), "limit": ()}
        return cls(*(take(arrays, name, shape) for name, shape in shapes.items()))


class Layer(NamedTuple):
    weights: np.ndarray  # outputs × inputs
    biases: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Dense layers, with an optional linear path from the inputs straight to the outputs.

    Attributes:
        choices: For `output="choice"`, the action that each output stands for.
    """

    architecture: Architecture
    normalisation: Normalisation
    layers: tuple[Layer, ...]
    skip: np.ndarray | None = None
    choices: np.ndarray | None = None

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        values = inputs = np.ascontiguousarray(self.normalisation.apply(observations).T)
        for index, layer in enumerate(self.layers):
            if index:
                values = _ACTIVATIONS[self.architecture.activation](values)
            values = times(layer.weights, values)
            values += layer.biases[:, None]
        if self.skip is not None:
            values += times(self.skip, inputs)
        return np.ascontiguousarray(values.T)

    def actions(self, observations: np.ndarray) -> np.ndarray:
        """A batch of actions, shaped as a vector environment takes them."""
        outputs = self.outputs(observations)
        if self.choices is not None:
            return self.choices[outputs.argmax(axis=1)]
        if self.architecture.output == "tanh":
            return np.tanh(outputs)
        return np.minimum(np.maximum(outputs, -1), 1)

    def to_arrays(self) -> Arrays:
        arrays = self.normalisation._asdict()
        for index, layer in enumerate(self.layers):
            arrays |= {f"weights_{index}": layer.weights, f"biases_{index}": layer.biases}
        optional = {"skip": self.skip, "choices": self.choices}
        return arrays | {name: array for name, array in optional.items() if array is not None}

    @classmethod
    def from_arrays(
        cls, architecture: Architecture, arrays: Arrays, entries: int, levers: int = 1
    ) -> Self:
        """Refuses arrays that do not chain from `entries` inputs to an action for `levers`."""
        for name, array in arrays.items():
            if array.size == 0 or np.abs(array.astype(float)).max() > _LARGEST:
                raise InputError(f"array {name} is empty, or holds a number beyond {_LARGEST:g}")
        layers, width = [], entries
        for index in range(architecture.layers):
            if index and architecture.activation == "gated":
                if width % 2:
                    raise InputError(f"a gated layer needs pairs of outputs, not {width}")
                width //= 2
            weights = take(arrays, f"weights_{index}", (None, width))
            width = len(weights)
            biases = take(arrays, f"biases_{index}", (width,))
            layers.append(Layer(_single(weights), _single(biases)))
        skip = _single(take(arrays, "skip", (width, entries))) if architecture.has_skip else None
        choices = None
        if architecture.output == "choice":
            is_column = np.ndim(arrays.get("choices", 0)) == 2
            choices = take(arrays, "choices", (width, levers) if is_column else (width,))
        elif width != levers:
            raise InputError(
                f"the network has {width} outputs, but must have {levers}: one for each lever"
            )
        normalisation = Normalisation.from_arrays(arrays, entries)
        network = cls(architecture, normalisation, tuple(layers), skip, choices)
        if unused := sorted(arrays.keys() - network.to_arrays().keys()):
            raise InputError(f"array {unused[0]} has no place in the network")
        return network


def _gate(gates: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.maximum(gates, 0) * values


def _single(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array, np.float32)
