"""The simulator gives the same days as plain Python, which is how it is debugged.

Run this with `BUSGYM_PLAIN_NUMBA=1` to check that way of compiling too. It takes a compile.
"""

import numpy as np
from env_helpers import run_python

DAYS = """
import sys
import gymnasium as gym, numpy as np, busgym

def day(env_id, overrides, **options):
    env = gym.make(env_id, overrides={"warmup_s": 300, "rush_s": 900} | overrides, **options)
    seen, actions = [env.reset(seed=1)[0]], np.random.default_rng(0)
    while True:
        if len(seen) == 5:
            env = env.unwrapped.fork(2)
        action = actions.uniform(-1, 1, env.action_space.shape)
        observation, reward, is_over, _, info = env.step(action)
        seen += [observation, [reward, *info.values()]]
        if is_over:
            return np.concatenate(seen)

skipping = {"lines.L2.skips": ["S2"], "lines.L2.boardings_per_h": [90] * 7}
crowded = {"alighting": "explicit", "capacity": 12, "overtaking": "free", "link_passing": False}
long_route = busgym.uniform_corridor(70, 1, headway_s=300, boardings_per_h=5, alighting="explicit")
days = [
    day("busgym/Route-v0", {"control_points": ["S1", "S30", "S68"]}, scenario=long_route),
    day("busgym/Guangzhou-v0", {}, info="flat", observation="full", forecast="perfect"),
    day("busgym/Corridor-v0", skipping | crowded | {"link_distribution": "gamma"}, info="flat"),
    day("busgym/Route-v0", {"lines.*.fleet": 2}),
    day("busgym/Loop-v0", {"lines.*.fleet": 3}),
    day("busgym/Avenue-v0", {"rush_s": 600}),
]
np.save(sys.argv[1], np.concatenate(days))
"""


def test_python_plays_the_days_that_machine_code_plays(tmp_path):
    for switch in "01":
        finished = run_python("-c", DAYS, tmp_path / switch, NUMBA_DISABLE_JIT=switch)
        assert finished.returncode == 0, finished.stderr
    compiled, uncompiled = (np.load(tmp_path / f"{switch}.npy") for switch in "01")
    assert len(compiled) > 5000
    np.testing.assert_array_equal(uncompiled, compiled)
