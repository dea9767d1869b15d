"""What public functions return, and the keys that commands print. Run it to record additions."""

import dataclasses
import inspect
import json
import tempfile
from pathlib import Path

import gymnasium as gym
from click.testing import CliRunner

import agents
import baselines
import busgym
from busgym import importers
from busgym.cli.main import cli

RETURNED = Path(__file__).with_name("returned.json")
INPUTS = Path(__file__).with_name("inputs")
FEED, EVENTS = str(INPUTS / "feed"), str(INPUTS / "events.csv")
SMALL, PINGS = str(INPUTS / "small.toml"), str(INPUTS / "positions.csv")
COMMANDS = {
    "evaluate": ["evaluate", SMALL, "--episodes", "2"],
    "tune": ["tune", SMALL, "--episodes", "2"],
    "plan": ["plan", SMALL, "--episodes", "4", "--selection-episodes", "2"],
    "import gtfs": ["import", "gtfs", FEED, "--from", "Ash", "--to", "Dale"],
    "import gtfs --route": ["import", "gtfs", FEED, "--route", "1", "--episodes", "2"],
    "import gtfs --list": ["import", "gtfs", FEED, "--list"],
    "import events": ["import", "events", EVENTS, "--episodes", "2"],
    "import positions": ["import", "positions", PINGS, "--feed", FEED, "--route", "1"],
}
# Parts of results that users reach, by the path to them. The rest of an object's insides is free.
PARTS = {
    "tune": ("rules",),
    "plan": ("options",),
    "sweep": ("cells",),
    "load_agent": ("description",),
}


def key_paths(place, value):
    """Every path to a key, through lists and tables."""
    yield place
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from key_paths(f"{place}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from key_paths(f"{place}[]", inner)


def members(place, value):
    """Attributes, methods with their arguments, and the position of each field of a tuple."""
    for position, name in enumerate(getattr(value, "_fields", ())):
        yield f"{place}[{position}] is {name}"
    names = dir(value)
    if hasattr(type(value), "model_fields"):
        names = type(value).model_fields
    elif dataclasses.is_dataclass(value):
        names = [*names, *(field.name for field in dataclasses.fields(value))]
    for name in names:
        if name.startswith("_") or hasattr(tuple, name):
            continue
        yield f"{place}.{name}"
        if inspect.ismethod(member := getattr(value, name)):
            for position, argument in enumerate(inspect.signature(member).parameters.values()):
                is_positional = argument.kind <= argument.POSITIONAL_OR_KEYWORD
                yield f"{place}.{name}({argument.name}{f' at {position}' * is_positional})"


def objects(folder):
    results = busgym.evaluate(SMALL, ["none", "headway"], 2)
    return {
        "evaluate": results,
        "evaluate.estimate": results.estimate(0),
        "sweep": busgym.sweep(SMALL, {"demand_scale": [1]}, ["none"], 2),
        "record_day": busgym.record_day(SMALL),
        "tune": baselines.tune(SMALL, 2),
        "tune_rules": baselines.tune_rules(SMALL, 2, names=["headway"])[0],
        "plan": baselines.plan(SMALL, 4, selection_episodes=2),
        "import_gtfs": importers.import_gtfs(FEED, "Ash", "Dale"),
        "load_agent": agents.load_agent("delay"),
        "train": agents.train(SMALL, folder / "run", algo="es", steps=1),
    }


def returned():
    entries = set()
    with tempfile.TemporaryDirectory() as folder:
        made = objects(Path(folder))
    for name, value in made.items():
        entries.update(members(name, value))
        for part in PARTS.get(name, ()):
            inner = getattr(value, part)
            entries.update(members(f"{name}.{part}", inner[0] if part != "description" else inner))
    entries.update(key_paths("record_day.table", dict.fromkeys(made["record_day"].table)))
    entries.update(key_paths("sweep.rows()", made["sweep"].rows()))
    entries.update(key_paths("list_corridors", importers.list_corridors(FEED)))
    env, terminated = gym.make("busgym/Corridor-v0", scenario=SMALL), False
    env.reset(seed=0)
    while not terminated:
        _, _, terminated, _, info = env.step([0.0])
    entries.update(key_paths("info", info))
    for name, arguments in COMMANDS.items():
        done = CliRunner().invoke(cli, [*arguments, "--json"], catch_exceptions=False)
        entries.update(key_paths(f"$ busgym {name} --json ", json.loads(done.stdout)))
    return entries


def promised():
    return set(json.loads(RETURNED.read_text(encoding="utf-8"))) if RETURNED.exists() else set()


if __name__ == "__main__":
    RETURNED.write_text(json.dumps(sorted(returned() | promised()), indent=0) + "\n", "utf-8")
