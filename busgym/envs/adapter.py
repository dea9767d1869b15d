"""What every adapter offers beside its library's interface."""

import dataclasses
import enum
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from busgym.control.batch import Batch
from busgym.scenario import Scenario


class Adapter:
    """An environment on a batch, which a `reset` may replace."""

    batch: Batch
    _spec: EnvSpec | None = None

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The corridor of each day under way."""
        return tuple(template.scenario for template in self.batch.templates)

    @property
    def scenario(self) -> Scenario:
        """The corridor of the days under way, if they share one."""
        first, *others = self.scenarios
        if any(other is not first and other != first for other in others):
            raise AttributeError("each env of this batch has its own scenario; read scenarios")
        return first

    @scenario.setter
    def scenario(self, scenario: Any) -> None:
        raise AttributeError('cannot set scenario; pass options={"scenario": ...} to reset')

    @property
    def observation_names(self) -> tuple[str, ...]:
        return self.batch.observation_names

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec if spec is None or _is_json(spec.kwargs) else _copy_as(_JsonSpec, spec)


class _JsonSpec(EnvSpec):
    """A spec that goes to JSON although its arguments hold a `Scenario`, a path or an array."""

    def to_json(self) -> str:
        plain = _copy_as(EnvSpec, self)
        plain.kwargs = json.loads(json.dumps(self.kwargs, default=_plain))
        return plain.to_json()


def _copy_as(kind: type[EnvSpec], spec: EnvSpec) -> EnvSpec:
    fields = (field.name for field in dataclasses.fields(spec) if field.init)
    return kind(**{name: getattr(spec, name) for name in fields})


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def _plain(value: Any) -> Any:
    match value:
        case Scenario():
            return value.model_dump(mode="json", exclude_none=True)
        case os.PathLike():
            return os.fspath(value)
        case np.ndarray() | np.generic():
            return value.tolist()
        case enum.Enum():
            return value.value
        case Mapping():
            return dict(value)
    return list(value)
