"""Describe a corridor in Python, ask whether holding pays on it, and play it as an environment."""

import argparse

import gymnasium as gym

import busgym
from busgym import Line, Scenario, Stop

HIGH_STREET = Scenario(
    name="high-street",
    warmup_s=1800,
    rush_s=7200,
    lost_time_s=10,
    boarding_s=2.5,
    common_line_share=0.5,
    stops=(
        Stop(name="Station", berths=2),
        Stop(name="Market", berths=1, link_mean_s=70, link_sd_s=20),
        Stop(name="Library", berths=2, link_mean_s=55, link_sd_s=15),
        Stop(name="Hospital", berths=1, link_mean_s=90, link_sd_s=30),
    ),
    lines=(
        Line(
            name="1", headway_s=180, arrival_spread=0.6, group="trunk", boardings_per_h=(280,) * 4
        ),
        Line(
            name="2", headway_s=240, arrival_spread=0.5, group="trunk", boardings_per_h=(200,) * 4
        ),
        Line(
            name="9",
            headway_s=600,
            arrival_spread=0.3,
            first_stop="Library",
            held=False,
            boardings_per_h=(60, 40),
        ),
    ),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=500, help="days to compare on")
    parser.add_argument("--out", metavar="FILE.toml", help="save the corridor for the commands")
    args = parser.parse_args()
    if args.out:
        busgym.save_scenario(HIGH_STREET, args.out)

    print(busgym.evaluate(HIGH_STREET, ["none", "headway", "schedule"], args.episodes))
    print("\nWith a second berth at Market:")
    print(busgym.evaluate(HIGH_STREET, "none", args.episodes, overrides={"stops.Market.berths": 2}))

    env = gym.make("busgym/Corridor-v0", scenario=HIGH_STREET)
    env.reset(seed=0)
    terminated = False
    while not terminated:
        observation, reward, terminated, truncated, info = env.step(env.action_space.sample())
    print(f"\nA day of random holds: {info['metrics']['cumulative_delay_s']:.0f} s of delay")
