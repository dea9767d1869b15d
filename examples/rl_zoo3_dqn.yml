# DQN settings for RL Baselines3 Zoo (pip install rl_zoo3). docs/learning.md has their results.
#
#   python -m rl_zoo3.train --algo dqn --env busgym/GuangzhouDense-v0 --gym-packages busgym \
#       --conf-file examples/rl_zoo3_dqn.yml --seed 1000 --eval-freq -1
#
# The learner gets the local reward, so the returns in the Zoo's logs are no measure. Rewards are
# normalized, since they are tiny. Observations are not, so a saved model can be scored as it is.
# DQN picks from eleven evenly spaced actions. That wrapper needs a recent Gymnasium. Score the
# model with it: DQN.load(path, env=DiscretizeAction(gym.make(id, slot_range=0.35), bins=11)).
busgym/GuangzhouDense-v0: &corridor
  policy: MlpPolicy
  env_kwargs: {reward: local, slot_range: 0.35}
  env_wrapper:
    - gymnasium.wrappers.DiscretizeAction: {bins: 11}
  n_envs: 16
  n_timesteps: 1000000
  normalize: "dict(norm_obs=False, norm_reward=True)"
  learning_starts: 20000
  buffer_size: 1000000
  batch_size: 256
  train_freq: 2
  learning_rate: lin_1e-3
  gamma: 0.95
  n_steps: 12
  policy_kwargs: "dict(net_arch=[32, 32])"
  target_update_interval: 30000
  exploration_fraction: 0.3
  exploration_final_eps: 0.8

busgym/Chicago-v0: &route
  <<: *corridor
  buffer_size: 250000
  train_freq: 4
  learning_rate: lin_3e-3
  target_update_interval: 10000

busgym/CorridorDense-v0: *corridor
busgym/Route-v0: *route
