"""Guessing whether a Stable-Baselines3 model has lost the `VecNormalize` of its training.

busgym promises to warn of that, since the wrapper is not saved with a model, is easily left out on
loading it, and its loss gives a wrong score and no error. The model says so nowhere. An on-policy
model betrays it by a raw observation that it keeps only then. An off-policy model always keeps one,
and on loading drops the normalised one that could be held against it. The only trace left is in
its optimiser, from which this works out about what the network's inputs were.

That guess only words a warning ("seems to have been"), and never changes a score. It is silent for
an optimiser without Adam's moments, or an observation with few positive entries. A model that is
given its `VecNormalize`, through `load(..., env=...)` or `make_env`, is not examined at all.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from busgym.policies.layers import Layers
from busgym.policies.networks import as_array

_CLEARLY_POSITIVE = 0.05
_LEAST_ENTRIES = 4
_CENTRED_BELOW = 1 / 3  # raw inputs give about 1, and normalised ones about 0


def warn_if_unscaled(model: Any, layers: Layers) -> None:
    """`layers` are those of the environment in which the model is about to act."""
    if layers.has_vec_normalize:
        return
    own, raw = Layers.of_model(model), getattr(model, "_last_original_obs", None)
    if own.has_vec_normalize:
        was = "was" if own.normaliser is not None else None
    elif raw is None:
        was = None
    elif hasattr(model, "gae_lambda"):  # an on-policy model keeps a raw observation only then
        was = "was"
    else:  # the others always keep one
        has_moved = model.get_env() is None or model._last_obs is None
        is_doubtful = has_moved and not layers.others and _had_centred_inputs(model.policy, raw)
        was = "seems to have been" if is_doubtful else None
    if was:
        warnings.warn(
            f"this {type(model).__name__} model {was} trained under a VecNormalize, and its "
            "environment here has none. If that normalised observations, its score is wrong; "
            "restore it with VecNormalize.load",
            stacklevel=4,
        )


def _had_centred_inputs(policy: Any, raw: Any) -> bool:
    """Whether entries that are positive in the raw observations reached the network around 0."""
    if not isinstance(raw, np.ndarray) or raw.ndim != 2:
        return False
    is_positive = (raw > _CLEARLY_POSITIVE).all(axis=0)
    means = list(_mean_inputs(policy, raw.shape[1]))
    if not means or is_positive.sum() < _LEAST_ENTRIES:
        return False
    shares = np.mean(means, axis=0)[is_positive] / raw.mean(axis=0)[is_positive]
    return bool(np.median(shares) < _CENTRED_BELOW)


def _mean_inputs(policy: Any, entries: int) -> Iterator[np.ndarray]:
    """For each first layer, about the mean of its last inputs.

    A weight's gradient is its bias's times the input, and Adam keeps a running mean of both.
    """
    widths = (entries,), (entries + sum(policy.action_space.shape),)  # a critic adds the action
    optimisers = (vars(module).get("optimizer") for module in policy.modules())
    for optimiser in filter(None, optimisers):
        parameters = [each for group in optimiser.param_groups for each in group["params"]]
        if parameters[0].ndim != 2:  # the network normalises its own inputs
            continue
        for weights, biases in itertools.pairwise(parameters):
            moments = [optimiser.state.get(each, {}).get("exp_avg") for each in (weights, biases)]
            is_first = weights.shape[1:] in widths
            if is_first and biases.ndim == 1 and all(each is not None for each in moments):
                of_weights, of_biases = (as_array(each).astype(float) for each in moments)
                if of_biases.any():
                    yield of_biases @ of_weights[:, :entries] / (of_biases @ of_biases)
