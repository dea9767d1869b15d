import numpy as np
import pytest
from promises import snapshots

# Wide enough for another platform's exp and log, and far below any change of the model.
OBSERVATION_TOLERANCE = 1e-4
REWARD_TOLERANCE_MIN = 1e-7


@pytest.mark.parametrize("env_id", snapshots.ENV_IDS)
def test_an_id_keeps_its_dynamics_observation_and_reward(env_id):
    stored, played = snapshots.read(snapshots.trajectory_path(env_id)), snapshots.trajectory(env_id)
    assert played["names"] == stored["names"]
    for part, atol in (("rewards", REWARD_TOLERANCE_MIN), ("observations", OBSERVATION_TOLERANCE)):
        np.testing.assert_allclose(
            played[part], stored[part], rtol=0, atol=atol, err_msg="this takes a new version"
        )
