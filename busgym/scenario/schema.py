"""A scenario: its keys, checked against one another."""

from typing import Self

from pydantic import model_validator

from busgym.scenario.checks import check_scenario
from busgym.scenario.keys import FORMAT, Line, ScenarioKeys, Stop


class Scenario(ScenarioKeys):
    """A corridor or a route, and its demand. Validated when built, and immutable."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_scenario(self)
        # The oldest format that can hold it, so that earlier releases read all that they can.
        tables: list[ScenarioKeys | Stop | Line] = [self, *self.stops, *self.lines]
        is_newer = any(table.newer_keys() for table in tables)
        vars(self)["format"] = FORMAT if is_newer else 1
        return self
