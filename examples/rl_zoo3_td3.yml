# TD3 settings for RL Baselines3 Zoo (pip install rl_zoo3). docs/learning.md has their results.
#
#   python -m rl_zoo3.train --algo td3 --env busgym/GuangzhouDense-v0 --gym-packages busgym \
#       --conf-file examples/rl_zoo3_td3.yml --seed 1000 --eval-freq -1
#
# The learner gets the local reward, so the returns in the Zoo's logs are no measure. Rewards are
# normalized, since they are tiny. Observations are not, so a saved model can be scored as it is.
# On routes the action has a narrower range, so score the model with it:
# TD3.load(path, env=gym.make(id, slot_range=0.25)).
busgym/GuangzhouDense-v0: &corridor
  policy: MlpPolicy
  env_kwargs: {reward: local}
  n_envs: 16
  n_timesteps: 250000
  normalize: "dict(norm_obs=False, norm_reward=True)"
  learning_starts: 20000
  buffer_size: 250000
  batch_size: 256
  train_freq: 4
  learning_rate: lin_1e-3
  gamma: 0.95
  n_steps: 8
  policy_kwargs: "dict(net_arch=[32, 32])"
  noise_type: normal
  noise_std: 0.3

busgym/Chicago-v0: &route
  <<: *corridor
  env_kwargs: {reward: local, slot_range: 0.25}
  n_steps: 12
  noise_std: 0.5

busgym/CorridorDense-v0: *corridor
busgym/Route-v0: *route
