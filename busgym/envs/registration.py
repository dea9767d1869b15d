"""The environment ids. A change to an id's dynamics, observation or reward takes a new version."""

import warnings

import gymnasium

RANDOM_ID, RANDOM_ROUTE_ID = "busgym/RandomCorridor-v0", "busgym/RandomRoute-v0"
# Spelt out, since an id keeps its defaults for good, whatever becomes of `ROUTE_OPTIONS`.
_ROUTE = {
    "action": "midpoint",
    "observation": "route",
    "forecast": "live",
    "reward": "patron_delay",
    "info": "flat",
}
DEFAULTS: dict[str, dict[str, str]] = {
    "busgym/Guangzhou-v0": {"scenario": "guangzhou"},
    "busgym/Chengdu-v0": {"scenario": "chengdu"},
    "busgym/Corridor-v0": {"scenario": "uniform"},
    "busgym/RandomCorridor-v1": {"scenario": "random", "info": "flat"},
    "busgym/Chicago-v0": {"scenario": "chicago", **_ROUTE},
    "busgym/Loop-v0": {"scenario": "loop", **_ROUTE},
    "busgym/Chengdu-v1": {"scenario": "chengdu-route", **_ROUTE},
    "busgym/Route-v0": {"scenario": "two-way", **_ROUTE},
    RANDOM_ROUTE_ID: {"scenario": "random-route", **_ROUTE},
}
IDS = (*DEFAULTS, RANDOM_ID)
SCENARIO_OF_ID = {
    env_id: defaults["scenario"] for env_id, defaults in DEFAULTS.items() if "Random" not in env_id
}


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
