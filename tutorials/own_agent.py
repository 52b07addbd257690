# # Score your own agent against the optimum
#
# This tutorial trains two agents with Stable-Baselines3, one of them inside a wrapper that you write. It finds out how
# much each loses against the best possible policy, and writes a report. It takes a minute or two once lobtactic is
# [installed](../install.md). Type the pieces into one Python session, in order.
#
# ## The task
#
# The preset `paper` asks for one lot within ten seconds. Every second the agent picks an action: 0 stays out or
# cancels, 1 rests a limit order in the queue of buyers, and 2 buys at once with a market order, a tick dearer.

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

import agents
import exact
import lobtactic


def make_env():
    return gym.make("LOBTactic-v0", config="paper", reward="marked", render_mode="ansi")


env = make_env()
observation, info = env.reset(seed=0, options={"start": {"own": 4, "opposite": 2}})
observation, reward, terminated, truncated, info = env.step(1)
print(env.render())

# Each `o` is another trader's lot, and `#` is ours, at the back of the queue. `reward="marked"` pays price moves
# [as they happen](../env.md#rewards), which makes learning easier and changes no score.
#
# ## The score to beat
#
# A *policy* is a rule that picks the actions, and its *value* is its expected total reward, in ticks. The solver finds
# the best policy, and computes the value of any other. Give it the env.

solution = exact.solve(env)
print(f"optimal {solution.value:.4f}")
for name, policy in agents.baselines().items():
    print(f"{name:7} {exact.evaluate(env, policy).value:.4f}")

# The values are negative because trading costs something. `join` always rests, `cross` buys at once, and `wait` buys at
# the deadline.
#
# ## An agent from Stable-Baselines3
#
# PPO is a standard learning algorithm. Two things matter here: `agents.make_vec_env`, which steps many episodes in one
# call, and `gamma=1.0`, because a reward counts the same whenever it comes. The callback measures the exact *regret*,
# the optimal value less the agent's, as training goes on. The agent never sees that number.

torch.set_num_threads(1)
settings = {"gamma": 1.0, "batch_size": 1024, "n_epochs": 2, "learning_rate": 3e-3, "ent_coef": 0.02, "seed": 0}
ppo = PPO("MlpPolicy", agents.make_vec_env(env, 256), n_steps=16, **settings)
curve = agents.RegretCallback(env, every=50_000)
ppo.learn(600_000, curve)
lobtactic.figures.learning_curves({"ppo": curve.history}).savefig("learning-curve.png")

# ![Regret falls as PPO trains](learning-curve.png)
#
# The solid line plays PPO's most likely action, and the dashed line draws from its probabilities.
#
# ## An agent that sees something else
#
# Would it help to see how far the price has moved? That is not in the observation, but the env's `info` has it. An
# ordinary Gymnasium *wrapper* adds it as a tenth number.


class WithPrice(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (10,))

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return np.float32([*observation, info["mid"]]), info

    def step(self, action):
        observation, *rest, info = self.env.step(action)
        return np.float32([*observation, info["mid"]]), *rest, info


wrapped_envs = DummyVecEnv([lambda: WithPrice(make_env())] * 32)
with_price = PPO("MlpPolicy", wrapped_envs, n_steps=128, **settings)
with_price.learn(600_000, agents.RegretCallback(env, every=100_000, wrapper=WithPrice))

# ## Score them
#
# Tell `compare` which agent needs the wrapper.

policies = {"ppo": ppo, "with price": with_price}
comparison = agents.compare(env, policies, wrapper={"with price": WithPrice}, episodes=10_000)
print(comparison)

# `gap closed` is 0 at the best baseline and 1 at the optimum. `Monte Carlo` checks each value by playing 10,000
# episodes. The next three columns give the cost against the starting price, the seconds until the purchase, and the
# share of lots bought by limit order. Another processor's rounding may give you slightly other figures.
#
# The first agent's regret is exact. The second sees more than the state, so its regret is sampled, and has an error.
# The price cannot really help it, as the observation already holds all that matters for the future.
#
# ## Write the report

print(lobtactic.write_report(comparison, "my-report"))

# That page has the table, both learning curves, and the pictures below. You can also draw those yourself.

lobtactic.figures.policy_maps(env, {"ppo": ppo, "optimal": solution}).savefig("policies.png")
lobtactic.figures.regret_map(env, comparison.splits["ppo"]).savefig("regret.png")

# ![The action of each policy in every book](policies.png)
#
# Each panel shows a policy's action for every size of the two queues, with five seconds left. Out of the book (top
# row), the optimum buys at once unless its own queue is nearly empty. Then the price is likely to fall, so it waits.
# PPO has learned that. It hardly ever rests an order, so it has learned nothing about the bottom row.
#
# ![PPO's regret by book, by time and by kind of mistake](regret.png)
#
# This picture divides PPO's regret among books, times and kinds of mistake. A wrong action costs nothing in a
# book that the agent never meets, so this is the picture that says what to mend.
#
# ## Next
#
# Change `"paper"` to `"default"` for three lots and partial fills, which takes far more training.
# [Agents and results](../agents.md) has tuned settings, [Other RL libraries](../libraries.md) has more learners, and a
# [sweep](../sweeps.md#your-own-training-function) runs your own training function over seeds and settings.
