"""Models with `predict`, and PyTorch modules, as functions from observations to actions."""

import contextlib
import copy
import inspect
import sys
from collections.abc import Iterator
from typing import Any

from busgym.policies.protocol import reset_of

_OF_TRAINING = ("env", "_vec_normalize_env", "_logger", "replay_buffer", "rollout_buffer")


class Prediction:
    """A model's actions for a batch of observations.

    One in the style of Stable-Baselines3 acts deterministically, and has its recurrent state
    carried along. Any other, as from scikit-learn or d3rlpy, is given the observations alone.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self._state: Any = None
        self._takes_deterministic = _takes_deterministic(model.predict)

    @property
    def may_carry_state(self) -> bool:
        return self._takes_deterministic is not False

    def reset(self) -> None:
        self._state = None
        if reset := reset_of(self.model):
            reset()

    def __call__(self, observations: Any, **hints: Any) -> Any:
        hints |= {} if self._state is None else {"state": self._state}
        if self._takes_deterministic is False:
            answer = self.model.predict(observations, **hints)
        else:
            try:
                answer = self.model.predict(observations, **hints, deterministic=True)
            except (TypeError, ValueError):
                if self._takes_deterministic:
                    raise
                self._takes_deterministic = False  # it passes its keywords to one that has none
                return self(observations, **hints)
        if not _is_pair(answer):
            return answer
        actions, self._state = answer
        return actions

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        """What only training needs may be huge, or hold open files and processes."""
        model = self.model
        if hasattr(model, "get_env"):
            model = copy.copy(model)
            vars(model).update(dict.fromkeys(vars(model).keys() & _OF_TRAINING))
        return Prediction, (model,)


def _takes_deterministic(predict: Any) -> bool | None:
    """None if only a call can tell."""
    try:
        parameters = inspect.signature(predict).parameters
    except ValueError:  # compiled functions may not tell their signature
        return None
    if "deterministic" in parameters:
        return True
    return None if any(each.kind is each.VAR_KEYWORD for each in parameters.values()) else False


def _is_pair(answer: Any) -> bool:
    """Whether it is the actions and a state, as against the actions of two rows."""
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        return False
    return isinstance(answer, tuple) or answer[1] is None


def takes_masks(model: Any) -> bool:
    """As `MaskablePPO` does, which is told at each step which choices its environment allows."""
    return inspect.ismethod(predict := getattr(model, "predict", None)) and (
        "action_masks" in inspect.signature(predict).parameters
    )


def is_module(value: Any) -> bool:
    torch = sys.modules.get("torch")  # whoever has a module has imported it
    return torch is not None and isinstance(value, torch.nn.Module)


class Forward:
    """A `torch.nn.Module` in evaluation mode, without gradients.

    It is given a tensor. Should that fail at the first call, it is given a batch of one, and
    then the array itself.
    """

    def __init__(self, module: Any) -> None:
        self._module = module
        self._forms = ["tensor", "batch of one", "array"]

    def __reduce__(self) -> tuple[type, tuple[Any]]:
        """Leaves out the form that was found, which must not pass for a policy's state."""
        return Forward, (self._module,)

    def __call__(self, observation: Any) -> Any:
        errors = []
        with sys.modules["torch"].no_grad(), _in_evaluation_mode(self._module):
            for form in self._forms:
                try:
                    action = self._forward(observation, form)
                except (TypeError, ValueError, IndexError, RuntimeError) as error:
                    errors.append(error)
                else:
                    self._forms = [form]
                    return action
        raise errors[0]

    def _forward(self, observation: Any, form: str) -> Any:
        if form == "array":
            return self._module(observation)
        tensor = sys.modules["torch"].as_tensor(observation)
        weights = next(self._module.parameters(), tensor)
        tensor = tensor.to(weights.device, weights.dtype)
        return self._module(tensor) if form == "tensor" else self._module(tensor[None])[0]


@contextlib.contextmanager
def _in_evaluation_mode(module: Any) -> Iterator[None]:
    """The user's training must go on as it was."""
    learning = [part for part in module.modules() if part.training]
    for part in learning:
        vars(part)["training"] = False
    try:
        yield
    finally:
        for part in learning:
            vars(part)["training"] = True


def as_array(action: Any) -> Any:
    """A tensor as NumPy has it. Anything else stays as it is."""
    return action.detach().cpu().numpy() if hasattr(action, "detach") else action
