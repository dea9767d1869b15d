"""The environment ids. A change to an id's dynamics, observation or reward takes a new version."""

import gymnasium

SCENARIO_OF_ID = {
    "busgym/Guangzhou-v0": "guangzhou",
    "busgym/Chengdu-v0": "chengdu",
    "busgym/Corridor-v0": "uniform",
}
RANDOM_ID = "busgym/RandomCorridor-v0"


def register_environments() -> None:
    for env_id, scenario in SCENARIO_OF_ID.items():
        gymnasium.register(
            env_id,
            entry_point="busgym.envs.single:CorridorEnv",
            vector_entry_point="busgym.envs.vector:CorridorVectorEnv",
            kwargs={"scenario": scenario},
        )
    gymnasium.register(RANDOM_ID, entry_point="busgym.envs.single:RandomCorridorEnv")
