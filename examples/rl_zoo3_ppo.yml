# PPO settings for RL Baselines3 Zoo (pip install rl_zoo3). docs/learning.md has their results.
#
#   python -m rl_zoo3.train --algo ppo --env busgym/GuangzhouDense-v0 --gym-packages busgym \
#       --conf-file examples/rl_zoo3_ppo.yml --seed 1000 --eval-freq -1
#
# Rewards are normalized, since they are tiny. Observations are not, so a saved model can be scored
# as it is.
busgym/GuangzhouDense-v0: &corridor
  policy: MlpPolicy
  n_envs: 16
  n_timesteps: 500000
  normalize: "dict(norm_obs=False, norm_reward=True)"
  n_steps: 512
  batch_size: 512
  n_epochs: 5
  learning_rate: lin_1e-3
  gamma: 0.99
  gae_lambda: 0.95
  policy_kwargs: "dict(log_std_init=-0.5)"

busgym/Chicago-v0: &route
  <<: *corridor
  policy_kwargs: "dict(log_std_init=-1.2)"

busgym/CorridorDense-v0: *corridor
busgym/Route-v0: *route

# On the ids with the plain reward, PPO gets worse if it goes on for longer than this.
busgym/Guangzhou-v0: &plain
  policy: MlpPolicy
  n_envs: 8
  n_timesteps: 131072

busgym/Chengdu-v0: *plain
busgym/Corridor-v0: *plain
