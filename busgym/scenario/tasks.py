"""The benchmark's suites as they are stored, and their tasks as scenarios with names.

A suite is a folder of scenario files and a list of tasks, and never changes. A task's full name,
such as `routes-v2/loop`, stands for its scenario anywhere. Its days belong to the benchmark alone.
"""

import functools
import json
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from busgym.errors import InputError, check_choice, check_format, unknown_name

_FORMAT = 1
HOME = Path(__file__).with_name("suites")
FILE_NAME = "suite.json"


class Task(BaseModel):
    """A scenario file with these overrides, and its best causal rule with that rule's mean cost."""

    model_config = ConfigDict(frozen=True)

    name: str
    file: str
    overrides: dict[str, bool | float | str] = {}
    rule: str
    rule_cost_s: float


class Suite(BaseModel):
    """Tasks that are all judged by one `measure`, each on `episodes` days of its own."""

    model_config = ConfigDict(frozen=True)

    format: int = _FORMAT
    name: str
    measure: str
    episodes: int
    tasks: tuple[Task, ...]

    def path(self, task: Task) -> Path:
        return HOME / self.name / task.file

    def full_name(self, task: Task) -> str:
        return f"{self.name}/{task.name}"

    def origin(self, task: Task) -> str:
        """The built-in scenario that the task is a copy or a variant of, or else its full name."""
        stem = Path(task.file).stem
        return self.full_name(task) if stem.startswith("random-") else stem


def load_suite(name: str) -> Suite:
    folders = _folders()
    check_choice("suite", name, folders)
    stored = json.loads((folders[name] / FILE_NAME).read_text(encoding="utf-8"))
    check_format(stored.get("format"), _FORMAT)
    return Suite.model_validate(stored)


@functools.cache
def _folders() -> dict[str, Path]:
    """A name without a version always means the first, so that old commands keep their meaning."""
    folders = {path.parent.name: path.parent for path in sorted(HOME.glob(f"*/{FILE_NAME}"))}
    return folders | {own.removesuffix("-v1"): folder for own, folder in folders.items()}


def task_named(name: object) -> tuple[Suite, Task] | None:
    """The task that this full name stands for. A file of that name goes first."""
    if not isinstance(name, str):
        return None
    suite_name, slash, task_name = name.partition("/")
    if not slash or suite_name not in _folders() or _is_or_could_be_a_file(name):
        return None
    suite = load_suite(suite_name)
    tasks = {task.name: task for task in suite.tasks}
    if task_name not in tasks:
        raise InputError(f"{name:.200}: no such file, and {unknown_name('task', task_name, tasks)}")
    return suite, tasks[task_name]


def origin_of(name: str) -> str:
    """The `origin` of the task that has this full name. Any other name is its own."""
    suite = load_suite(own) if (own := name.partition("/")[0]) in _folders() else None
    origins = {suite.full_name(task): suite.origin(task) for task in suite.tasks} if suite else {}
    return origins.get(name, name)


def _is_or_could_be_a_file(name: str) -> bool:
    try:
        return bool(Path(name).suffix) or Path(name).is_file()
    except OSError:  # the name is too long
        return False
