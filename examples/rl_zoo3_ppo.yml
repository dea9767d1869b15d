# PPO settings for RL Baselines3 Zoo (pip install rl_zoo3):
#
#   python -m rl_zoo3.train --algo ppo --env busgym/Guangzhou-v0 --gym-packages busgym \
#       --conf-file examples/rl_zoo3_ppo.yml --seed 1000 --eval-freq -1
#
# PPO keeps its stock settings, for which the observation is designed. That is already scaled, so
# nothing is normalized, and busgym.evaluate can take the saved model as it is.
busgym/Guangzhou-v0: &settings
  policy: MlpPolicy
  n_envs: 8
  n_timesteps: 131072

busgym/Chengdu-v0: *settings
busgym/Corridor-v0: *settings
