"""The stored suites. Each is a folder of scenario files and a list of tasks, and never changes."""

import json
from pathlib import Path

import numpy as np
from pydantic import BaseModel, ConfigDict

from busgym.control.batch import draw_keys
from busgym.errors import check_choice, check_format
from busgym.evaluation.seeds import benchmark_generator
from busgym.scenario import Scenario, load_scenario

FORMAT = 1
HOME = Path(__file__).with_name("suites")
FILE_NAME = "suite.json"


class Task(BaseModel):
    """A scenario file with these overrides, and its best causal rule with that rule's mean cost."""

    model_config = ConfigDict(frozen=True)

    name: str
    file: str
    overrides: dict[str, float] = {}
    rule: str
    rule_cost_s: float


class Suite(BaseModel):
    """Tasks that are all judged by one `measure`, each on `episodes` days of its own."""

    model_config = ConfigDict(frozen=True)

    format: int = FORMAT
    name: str
    measure: str
    episodes: int
    tasks: tuple[Task, ...]

    def scenario(self, task: Task) -> Scenario:
        return load_scenario(HOME / self.name / task.file, task.overrides)


def task_keys(suite: str, task: str, episodes: int) -> np.ndarray:
    """The keys of a task's days."""
    return draw_keys(benchmark_generator(f"{suite}/{task}/days"), episodes)


def load_suite(name: str) -> Suite:
    """A name without a version always means the first, so that old commands keep their meaning."""
    folders = {path.parent.name: path.parent for path in sorted(HOME.glob(f"*/{FILE_NAME}"))}
    folders |= {own.removesuffix("-v1"): folder for own, folder in folders.items()}
    check_choice("suite", name, folders)
    stored = json.loads((folders[name] / FILE_NAME).read_text(encoding="utf-8"))
    check_format(stored.get("format"), FORMAT)
    return Suite.model_validate(stored)
