# SAC settings for RL Baselines3 Zoo (pip install rl_zoo3). docs/learning.md has their results.
#
#   python -m rl_zoo3.train --algo sac --env busgym/GuangzhouDense-v0 --gym-packages busgym \
#       --conf-file examples/rl_zoo3_sac.yml --seed 1000 --eval-freq -1
#
# The learner gets the local reward, so the returns in the Zoo's logs are no measure. Rewards are
# normalized, since they are tiny. Observations are not, so a saved model can be scored as it is.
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
  learning_rate: lin_2e-3
  gamma: 0.95
  n_steps: 8
  policy_kwargs: "dict(net_arch=[32, 32])"
  ent_coef: 0.03

busgym/Chicago-v0: &route
  <<: *corridor
  gamma: 0.97
  n_steps: 16

busgym/CorridorDense-v0: *corridor
busgym/Route-v0: *route
