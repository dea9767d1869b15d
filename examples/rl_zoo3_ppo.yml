# PPO settings for RL Baselines3 Zoo (pip install rl_zoo3):
#
#   python -m rl_zoo3.train --algo ppo --env busgym/Guangzhou-v0 --gym-packages busgym \
#       --conf-file examples/rl_zoo3_ppo.yml --seed 1000 --eval-freq -1
#
# Observations are already scaled, so nothing is normalized, and busgym.evaluate can take the
# saved model as it is.
busgym/Guangzhou-v0: &settings
  policy: MlpPolicy
  n_timesteps: 250000
  n_envs: 16
  n_steps: 512
  batch_size: 512
  n_epochs: 4
  gamma: 0.99
  gae_lambda: 0.97
  learning_rate: lin_0.0005
  policy_kwargs: dict(log_std_init=-0.7)

busgym/Chengdu-v0: *settings
busgym/Corridor-v0: *settings
