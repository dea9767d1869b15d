"""The environment ids. A change to an id's dynamics, observation or reward takes a new version."""

import warnings

import gymnasium

_FLAT = {"info": "flat"}
DEFAULTS: dict[str, dict[str, str]] = {
    "busgym/Guangzhou-v0": {"scenario": "guangzhou"},
    "busgym/Chengdu-v0": {"scenario": "chengdu"},
    "busgym/Corridor-v0": {"scenario": "uniform"},
    "busgym/RandomCorridor-v1": {"scenario": "random", **_FLAT},
}
SCENARIO_OF_ID = {
    env_id: defaults["scenario"] for env_id, defaults in DEFAULTS.items() if "Random" not in env_id
}
RANDOM_ID = "busgym/RandomCorridor-v0"


def register_environments() -> None:
    for env_id, defaults in DEFAULTS.items():
        gymnasium.register(
            env_id,
            entry_point="busgym.envs.single:CorridorEnv",
            vector_entry_point="busgym.envs.vector:CorridorVectorEnv",
            kwargs=dict(defaults),
        )
    gymnasium.register(RANDOM_ID, entry_point="busgym.envs.single:RandomCorridorEnv")
    # Gymnasium calls an id out of date once it has a later version, but these are kept for good.
    warnings.filterwarnings(
        "ignore", r".*environment busgym/\S+ is out of date", DeprecationWarning
    )
