"""A trained agent: a network, and a description of what it was made for."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict, Field

from agents.archive import FORMAT, FORMAT_BEFORE_STREETS, naming, read_archive, write_archive
from agents.network import Architecture, Network
from busgym.control.actions import action_mode
from busgym.control.decisions import Decisions
from busgym.control.levers import Orders
from busgym.control.options import REWARD_OPTIONS, EnvOptions
from busgym.errors import InputError, unknown_name
from busgym.files import PathLike, check_output_file
from busgym.ids import DEFAULTS, IDS, ROUTE_ID, SCENARIO_OF_ID, STREET_ID
from busgym.scenario import Scenario, load_scenario, service
from busgym.scenario.drawn import GENERATORS
from busgym.scenario.keys import Amount, Name

AGENT_FILE = "agent.npz"
Whole = Annotated[int, Field(strict=True, ge=0)]
_SHIPPED = Path(__file__).parent / "shipped"


class Description(BaseModel):
    """The JSON part of a saved agent.

    Attributes:
        env_id: The environment that it was trained on.
        scenario: The name of that environment's corridor.
        control_points: Where it holds, if it takes its own control points along.
        seeds: The seed of the run, and those of the days that it played, by purpose.
        command: The command that trained it; None for an exported model.
        steps: Decisions that its training took in all.
        cpu_s: Processor time of the training process, if known.
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    env_id: Name
    scenario: Name
    env_options: EnvOptions
    control_points: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None
    observation_names: Annotated[tuple[str, ...], Field(min_length=1)]
    architecture: Architecture
    algorithm: Name
    seeds: dict[str, Whole]
    command: str | None
    steps: Whole
    cpu_s: Amount | None
    busgym_version: Name

    @property
    def format(self) -> int:
        """The oldest that can hold it, so that earlier releases open what they can play."""
        is_new = self.env_options.uses_newer_values or _is_street_id(self.env_id)
        return FORMAT if is_new else FORMAT_BEFORE_STREETS


class Agent:
    """A `Policy` for `evaluate`, which can also `act` in a `reset` and `step` loop.

    Attributes:
        description: What it was made for, and how.
        name: What results call it.
    """

    horizon = 0

    def __init__(self, network: Network, description: Description, name: str = "agent") -> None:
        if description.env_id not in IDS:
            raise InputError(
                f"made for the environment {description.env_id}, which this release does not have; "
                f"it has {', '.join(IDS)}"
            )
        _check_action(network, description.env_options)
        self.network, self.description, self.name = network, description, name
        options = description.env_options
        self.control_point, self.lanes = options.control_point, options.lanes
        self.forecast, self.observation = options.forecast, options.observation
        self.control_points = description.control_points

    def __repr__(self) -> str:
        return f"<{self.name}: {self.description.algorithm} on {self.description.scenario}>"

    @property
    def levers(self) -> tuple[str, ...]:
        """Those that it pulls, in the order of its action's entries."""
        return self.description.env_options.levers

    @property
    def training_scenarios(self) -> tuple[str, ...]:
        """The name of the scenario that it was trained on, then of any that were mixed in."""
        words = (self.description.command or "").split()
        mixed = [name for flag, name in itertools.pairwise(words) if flag == "--mix"]
        return self.description.scenario, *mixed

    @property
    def trained_on(self) -> str:
        """The scenarios that it was trained on, in words, for a benchmark's ranking."""
        own, *mixed = self.training_scenarios
        own = GENERATORS[own].plural if own in GENERATORS else own
        return " and ".join([own, *(f"variants of {name}" for name in mixed)])

    @property
    def env_options(self) -> dict[str, Any]:
        """Arguments for `gym.make` under which `act` means what it meant in training."""
        own = self.description.env_options
        options = own.model_dump(exclude_defaults=True)
        # The id of a route or a street has defaults of its own, which must be overruled.
        defaults = DEFAULTS.get(self.description.env_id, ())
        options |= {name: value for name, value in own if name in defaults}
        if self.control_points is not None:
            options["overrides"] = {"control_points": list(self.control_points)}
        return options

    def act(self, observation: ArrayLike) -> np.ndarray:
        """The action for one observation, or a batch of actions for a batch of them."""
        values = np.asarray(observation, np.float32)
        entries = len(self.description.observation_names)
        if values.ndim not in (1, 2) or values.shape[-1] != entries:
            raise InputError(
                f"{self.name} takes observations of {entries} entries, not of shape "
                f"{values.shape}; make the environment with gym.make(id, **agent.env_options)"
            )
        with np.errstate(over="ignore", invalid="ignore"):  # `step` refuses a NaN by name
            actions = self.network.actions(np.atleast_2d(values))
        return actions if values.ndim == 2 else actions[0]

    def orders(self, decisions: Decisions) -> Orders:
        """What the environment makes of its actions. Levers that it lacks stay neutral."""
        assert decisions.observation is not None
        mode = action_mode(self.description.env_options)
        return mode.to_orders(self.act(decisions.observation), decisions)

    def holds_s(self, decisions: Decisions) -> np.ndarray:
        """The holds among its `orders`."""
        return np.asarray(self.orders(decisions).hold_s)

    def check_observation(self, names: Sequence[str]) -> None:
        """Raise unless these are the entries that it was trained on."""
        own = self.description.observation_names
        for index, (wanted, found) in enumerate(itertools.zip_longest(own, names), 1):
            if wanted != found:
                hint = ""
                if self.observation == "full":
                    hint = '. observation="full" ties an agent to its lines and stops; '
                    hint += "agent:general fits any corridor"
                raise InputError(
                    f"{self.name} was made for another observation, on "
                    f"{self.description.scenario}: its entry {index} of {len(own)} is "
                    f"{wanted!r:.80}, and here entry {index} of {len(names)} is {found!r}{hint}"
                )

    def check_env(self, env: Any) -> None:
        """Raise unless this environment observes, and reads actions, as the agent expects."""
        batch = getattr(env.unwrapped, "batch", None)
        if batch is None:
            raise InputError(f"{env} is neither a busgym environment nor a native batch of them")
        needs = dict(self.description.env_options)
        if self.control_points is not None:
            needs["control_points"] = self.control_points
        offered = dict(batch.options, control_points=batch.scenario.control_points)
        for option, wanted in needs.items():
            if (found := offered[option]) != wanted and option not in REWARD_OPTIONS:
                raise InputError(
                    f"{self.name} was made for {option}={wanted!r}, not {found!r}; "
                    "make the environment with gym.make(id, **agent.env_options), "
                    "on Corridor-v0 if the id has defaults of its own"
                )
        self.check_observation(batch.observation_names)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write one `.npz` file of arrays and JSON, for `load_agent` and `agent:PATH`."""
        path = check_output_file(path, overwrite)
        arrays = self.network.to_arrays()
        write_archive(path, "agent", self.description, arrays, self.description.format)


def shipped_agents() -> list[str]:
    """The names of the agents inside the package."""
    return sorted(path.stem for path in _SHIPPED.glob("*.npz"))


def load_agent(name_or_path: PathLike, /) -> Agent:
    """Load a shipped agent by name, a saved file, or the best agent of a training folder.

    If a file has the name of a shipped agent, write its path as in `./delay` to load the file.

    Raises:
        InputError: The file is damaged, or made for another format, environment or action.
    """
    path = _locate(name_or_path)
    with naming(path):
        description, arrays = read_archive(path, "agent", Description)
        entries, levers = len(description.observation_names), len(description.env_options.levers)
        network = Network.from_arrays(description.architecture, arrays, entries, levers)
        return Agent(network, description, f"agent:{name_or_path}")


def env_id_of(scenario: Scenario, options: EnvOptions) -> str:
    """The id under which this corridor is played. It is a street's only if the options are."""
    ids = [env_id for env_id, name in SCENARIO_OF_ID.items() if name == scenario.name]
    ids = [env_id for env_id in ids if options.is_for_streets or not _is_street_id(env_id)]
    if ids and scenario == load_scenario(scenario.name):
        return ids[0]
    if options.observation == "street":
        return STREET_ID
    return ROUTE_ID if service.is_route(scenario) else "busgym/Corridor-v0"


def _is_street_id(env_id: str) -> bool:
    return "levers" in DEFAULTS.get(env_id, ())


def _locate(name_or_path: PathLike) -> Path:
    if name_or_path in shipped_agents():
        return _SHIPPED / f"{name_or_path}.npz"
    if name_or_path == "":
        raise InputError(f"write agent:PATH, or agent:NAME with {', '.join(shipped_agents())}")
    path = Path(name_or_path)
    try:
        path = path.expanduser()  # a shell leaves the ~ of agent:~/run alone
        if not path.exists() and not path.suffix and len(path.parts) == 1:
            cause = unknown_name("agent", name_or_path, shipped_agents())
            raise InputError(f"no such file or folder, and {cause}")
        return path / AGENT_FILE if path.is_dir() else path
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path!s:.200}: cannot be read: {error!s:.200}") from None


def _check_action(network: Network, options: EnvOptions) -> None:
    is_discrete = network.choices is not None and network.choices.ndim == 1
    if is_discrete != action_mode(options).is_discrete:
        gives = "discrete" if is_discrete else "continuous"
        raise InputError(f'the network gives {gives} actions, unlike action="{options.action}"')
    entries = network.layers[-1].biases if network.choices is None else network.choices[0]
    if np.size(entries) != len(options.levers):
        raise InputError(
            f"the network's action has {np.size(entries)} entries, unlike levers={options.levers}"
        )
    count = len(options.hold_choices_s)
    if is_discrete and not np.array_equal(network.choices, range(count)):  # type: ignore[arg-type]
        raise InputError(f"the network's choices are not the {count} of hold_choices_s")
