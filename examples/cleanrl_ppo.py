"""PPO in one file, in the manner of CleanRL, on the native batch. Needs the `train` extra."""

import argparse

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Normal

import busgym

NUM_ENVS, TWINS, ROLLOUT, EPOCHS, MINIBATCHES = 64, 4, 221, 2, 16
# A hold costs at once and pays off much later, so a short horizon would teach never to hold.
LEARNING_RATE, GAMMA, GAE_LAMBDA, CLIP = 1e-3, 0.997, 0.99, 0.2

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=700_000, help="steps to train for")
parser.add_argument("--episodes", type=int, default=200, help="days to compare on")
args = parser.parse_args()
torch.set_num_threads(1)  # more only slow so small a network
torch.manual_seed(0)

# With same-step resets, every step is a real decision, and none has to be masked out.
envs = gym.make_vec("busgym/Guangzhou-v0", NUM_ENVS, autoreset_mode="SameStep")
(size,) = envs.single_observation_space.shape


def network() -> nn.Module:
    last = nn.Linear(32, 1)
    nn.init.zeros_(last.weight)  # an action of 0 holds to the timetable, which is a good start
    nn.init.zeros_(last.bias)
    return nn.Sequential(nn.Linear(size, 32), nn.Tanh(), last)


actor, critic, log_sd = network(), network(), nn.Parameter(torch.tensor(-1.4))
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters(), log_sd], LEARNING_RATE)


@torch.no_grad()
def collect(observation: torch.Tensor) -> tuple[list[torch.Tensor], torch.Tensor]:
    """A rollout's observations, actions, log-probabilities, advantages and returns."""
    steps = []
    for _ in range(ROLLOUT):
        policy = Normal(actor(observation), log_sd.exp())
        action = policy.sample()
        following, reward, terminated, _, info = envs.step(action.numpy())
        outcome = torch.tensor(reward).float()[:, None], torch.tensor(~terminated)[:, None]
        steps.append((observation, action, policy.log_prob(action), *outcome))
        observation = torch.tensor(following)
        if terminated.any():
            delays_s = info["final_info"]["metrics"]["cumulative_delay_s"][terminated]
            print(f"delay while exploring: {delays_s.mean():.0f} s")
    seen, actions, log_probs, rewards, goes_on = map(torch.stack, zip(*steps, strict=True))
    values = critic(torch.cat([seen, observation[None]]))
    advantages = rewards + GAMMA * goes_on * values[1:] - values[:-1]
    for step in reversed(range(ROLLOUT - 1)):
        advantages[step] += GAMMA * GAE_LAMBDA * goes_on[step] * advantages[step + 1]
    # Twins play the same day, so taking off their mean cancels much of that day's luck.
    by_day = advantages.view(ROLLOUT, -1, TWINS)
    centred = (by_day - by_day.mean(2, keepdim=True)).view_as(advantages)
    rollout = seen, actions, log_probs, centred, advantages + values[:-1]
    return [column.flatten(0, 1) for column in rollout], observation


def improve(rollout: list[torch.Tensor]) -> None:
    for rows in torch.randperm(NUM_ENVS * ROLLOUT).chunk(MINIBATCHES):
        seen, actions, log_probs, advantages, returns = (column[rows] for column in rollout)
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        ratio = (Normal(actor(seen), log_sd.exp()).log_prob(actions) - log_probs).exp()
        gain = torch.minimum(ratio * advantages, ratio.clamp(1 - CLIP, 1 + CLIP) * advantages)
        loss = 0.5 * (critic(seen) - returns).square().mean() - gain.mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


seeds = [1000 + env // TWINS for env in range(NUM_ENVS)]  # the days of seed 0 stay unseen
observation = torch.tensor(envs.reset(seed=seeds)[0])
updates = max(args.steps // (NUM_ENVS * ROLLOUT), 1)
for update in range(updates):
    optimizer.param_groups[0]["lr"] = LEARNING_RATE * (1 - update / updates)
    rollout, observation = collect(observation)
    for _ in range(EPOCHS):
        improve(rollout)

agent = busgym.FunctionPolicy(
    lambda seen: actor(torch.tensor(seen)).detach().numpy(), batched=True, name="PPO"
)
print(busgym.evaluate("guangzhou", ["schedule", "none", "headway", agent], args.episodes, seed=0))
