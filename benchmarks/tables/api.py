"""The API page: the signature and the docstring of every public name, as plain Markdown.

Annotations and docstrings are read from the source, because what Python makes of them at run time
differs between its versions and names the private modules that the types live in.
"""

import ast
import dataclasses
import enum
import functools
import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from baselines.rules import RULES
from benchmarks.pages import markdown

# Each mark of the page, with the names that stand there by their public module.
_SECTIONS = {
    "scenarios": {
        "busgym": "load_scenario save_scenario uniform_corridor random_corridor random_route "
        "random_street Scenario Stop Line Signal Incident"
    },
    "policies": {"busgym": "Policy Decisions Orders FunctionPolicy make_policy actor env_options"},
    "state": {"busgym": "View Phase Transitions"},
    "evaluation": {
        "busgym": "evaluate Results load_results sweep SweepResults load_sweep benchmark "
        "BenchmarkResults record_day DayRecord"
    },
    "errors": {"busgym": "InputError"},
    "adapters": {"busgym.envs.sb3": "CorridorVecEnv", "busgym.envs.multiagent": "CorridorAECEnv"},
    "pictures": {"busgym.plots": "render write_report"},
    "importers": {
        "busgym.importers": "import_gtfs import_gtfs_route list_corridors list_routes "
        "import_events import_positions export_tides Assumptions Imported"
    },
    "rules": {"baselines": " ".join(rule.__name__ for rule in RULES.values())},
    "tuning": {"baselines": "tune tune_rules best_rule plan expected_hold_s mean_hold_s"},
    "agents": {"agents": "train load_agent shipped_agents export_model Agent"},
}
_PACKAGES = ("busgym", "baselines", "agents")
_FIRST_COLUMNS = {"Args:": "Argument", "Attributes:": "Attribute", "Raises:": "Raises"}
_MODULE_PREFIX = re.compile(r"(?<![\w.])(?!np\.|datetime\.)(?:[a-z_]\w*\.)+(?=\w)")
_WIDTH = 88


def tables() -> dict[str, str]:
    return {
        mark: "\n\n".join(
            paragraph
            for module, names in modules.items()
            for name in names.split()
            for paragraph in _section(module, name)
        )
        for mark, modules in _SECTIONS.items()
    }


def _section(module: str, name: str) -> Iterator[str]:
    value = getattr(importlib.import_module(module), name)
    node = _definition(value)
    yield f"### `{module}.{name}`"
    if isinstance(node, ast.FunctionDef):
        yield _code(_signature(name, value, node))
    elif constructor := _constructor(value, node):
        yield _code(constructor)
    yield from _docstring(node)
    if isinstance(value, enum.EnumType):
        yield _enum_members(value, node)
    elif inspect.isclass(value):
        yield from _members(value)


def _definition(value: Any) -> Any:
    """The `def` or `class` statement of a function, method or class."""
    node = _parsed(value.__module__)
    for name in value.__qualname__.split("."):
        node = next(child for child in node.body if getattr(child, "name", None) == name)
    return node


@functools.cache
def _parsed(module: str) -> Any:
    return ast.parse(inspect.getsource(importlib.import_module(module)))


def _code(text: str) -> str:
    return f"```text\n{text}\n```"  # the tests would run a `python` block, and ruff would format it


def _constructor(cls: type, node: ast.ClassDef) -> str | None:
    """How to make one. A class that busgym only hands out has no such line."""
    docstring = ast.get_docstring(node) or ""
    if issubclass(cls, BaseModel):
        return f"{cls.__name__}(**keys)"
    if "Args:" in docstring:
        init = vars(cls)["__init__"]
        return _signature(cls.__name__, init, _definition(init)).removesuffix(" -> None")
    if dataclasses.is_dataclass(cls):
        fields = dataclasses.fields(cls)
        if all(field.default is not dataclasses.MISSING for field in fields):
            options = [f"{field.name}={_literal(field.default)}" for field in fields]
            if any(field.kw_only is True for field in fields):
                options.insert(0, "*")
            return _call(cls.__name__, options, "")
    return None


def _signature(name: str, function: Any, node: ast.FunctionDef) -> str:
    """With the annotations as they are written, and the defaults' values in place of constants."""
    written = {arg.arg: arg.annotation for arg in ast.walk(node.args) if isinstance(arg, ast.arg)}
    arguments = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name in ("self", "cls"):
            continue
        stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
        is_after_star = any(text.startswith("*") for text in arguments)
        if parameter.kind == parameter.KEYWORD_ONLY and not is_after_star:
            arguments.append("*")
        text = f"{stars}{parameter.name}: {_annotation(written[parameter.name])}"
        if parameter.default is not parameter.empty:
            text += f" = {_literal(parameter.default)}"
        arguments.append(text)
        if node.args.posonlyargs and parameter.name == node.args.posonlyargs[-1].arg:
            arguments.append("/")
    return _call(name, arguments, f" -> {_annotation(node.returns)}")


def _annotation(node: Any) -> str:
    text = re.sub(r"^'(.*)'$", r"\1", ast.unparse(node))  # a forward reference is quoted
    return _MODULE_PREFIX.sub("", text)


def _literal(value: Any) -> str:
    return repr(value).replace("'", '"')


def _call(name: str, arguments: list[str], ending: str) -> str:
    line = f"{name}({', '.join(arguments)}){ending}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {text}," for text in arguments), f"){ending}"])


def _docstring(node: Any) -> Iterator[str]:
    """Its paragraphs, with each list of arguments, attributes or errors as a table."""
    for paragraph in (ast.get_docstring(node) or "").split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        if heading in _FIRST_COLUMNS:
            items = (item.split(":", 1) for item in re.split(r"\n(?=\S)", textwrap.dedent(body)))
            rows = [(f"`{name}`", " ".join(meaning.split())) for name, meaning in items]
            yield markdown([_FIRST_COLUMNS[heading], "Meaning"], rows)
        elif paragraph:
            yield paragraph


def _enum_members(cls: Any, node: ast.ClassDef) -> str:
    notes = {
        assignment.targets[0].id: note.value.value
        for assignment, note in zip(node.body, node.body[1:], strict=False)
        if isinstance(assignment, ast.Assign) and isinstance(note, ast.Expr)
    }
    rows = [(f"`{each.name}`", each.value, notes.get(each.name, "")) for each in cls]
    return markdown(["Member", "Value", "Note"], rows)


def _members(cls: type) -> Iterator[str]:
    """Its public methods and properties. Those that another library gives it are left out."""
    is_rule = cls in RULES.values()  # the page says once what all rules have
    members: dict[str, Any] = {}
    for base in [cls] if is_rule or issubclass(cls, BaseModel) else cls.__mro__:
        if base.__module__.partition(".")[0] in _PACKAGES:
            members |= {name: own for name, own in vars(base).items() if name not in members}
    undescribed = []
    for name, member in members.items():
        getter = getattr(member, "fget", None) or getattr(member, "func", None)  # of a property
        function = getter or getattr(member, "__func__", member)
        if name.startswith(("_", "model_")) or not inspect.isfunction(function):
            continue
        node = _definition(function)
        if not ast.get_docstring(node):
            undescribed.append(f"`{name}`")
            continue
        yield f"#### `{cls.__name__}.{name}`"
        if getter:
            yield _code(f"{name}: {_annotation(node.returns)}")
        else:
            yield _code(_signature(name, function, node))
        yield from _docstring(node)
    if undescribed and not is_rule:
        yield f"`{cls.__name__}` also has {', '.join(sorted(undescribed))}."
