"""Pictures of what policies do: over all books, and through one episode."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from lobenv import Config, InputError, decode
from lobenv.config.loading import ConfigLike, load_config
from lobenv.envs.single import LOBTacticEnv
from lobenv.model.observation import encode_books, limit_earnings
from lobenv.model.outcomes import make_books
from lobenv.model.tables import parameters_of
from lobenv.policies.view import Player, Policy, PolicyView, check_fit
from lobtactic.figures.drawing import ACTION_COLOURS, BLUE, GREEN, GREY, RED, literal, panels, queue_grid

_ACTION_LABELS = ("cancel, or stay out", "limit order: join, or stay", "market order")
_MOST_LABELS = 6  # of fills; more would cover one another
_ACTION_RGB = np.array([to_rgb(colour) for colour in ACTION_COLOURS])


def checked_view(config: Config, time_left: float | None, ahead: int, left: int | None) -> tuple[float, int, int]:
    """The time left at the nearest grid time, lots ahead and lots left, with their defaults."""
    task = config.task
    time_left = task.horizon / 2 if time_left is None else time_left
    if left is None:  # half way through the time, an order that is worked in clips is about half done
        left = (task.quantity + 1) // 2 if task.is_clipped else task.quantity
    ranges = {"time_left": (time_left, 0, task.horizon), "ahead": (ahead, 0, config.market.max_queue)}
    for name, (value, low, high) in (ranges | {"left": (left, 1, task.quantity)}).items():
        if not low <= value <= high:
            raise InputError(f"{name} = {value} is outside this config. Use {low} to {high:g}.")
        if name != "time_left" and value % 1:
            raise InputError(f"{name} = {value}. Use whole lots.")
    index = min(round((task.horizon - time_left) / task.interval), task.grid_size - 1)
    return task.horizon - index * task.interval, ahead, left


def _check_policies(config: Config, policies: Mapping[str, Policy]) -> None:
    if not isinstance(policies, Mapping) or not policies:
        raise InputError(f"policies = {reprlib.repr(policies)}. Give one or more by name, as in {{'ppo': model}}.")
    for name, policy in policies.items():
        check_fit(policy, config, repr(name))  # so that a refusal says which one


def _action_legend(figure: Figure, *more: Any, columns: int = 3) -> None:
    handles = [Patch(color=colour, label=label) for colour, label in zip(ACTION_COLOURS, _ACTION_LABELS, strict=True)]
    figure.legend(handles=[*handles, *more], loc="outside lower center", ncols=columns, frameon=False)


def policy_maps(
    config: ConfigLike,
    policies: Mapping[str, Policy],
    *,
    time_left: float | None = None,
    ahead: int = 0,
    left: int | None = None,
) -> Figure:
    """Each policy's action over both queue sizes: out of the book, and resting behind `ahead` lots.

    Probabilities show as mixed colours. Where the gain so far is observed, no price move has changed it. With a clip,
    a whole clip rests.

    Args:
        config: A preset's name, a path, a dict or a loaded config.
        policies: Policies by name. Each gets a column.
        time_left: Seconds to the deadline, taken to the nearest decision time. By default half the horizon.
        ahead: Other traders' lots in front of the resting order, in the lower row.
        left: Lots still to trade. By default the whole order, or with a clip half of it.

    Returns:
        The figure.

    Examples:
        >>> import exact
        >>> from lobtactic import figures
        >>> figures.policy_maps("paper", {"optimal": exact.solve("paper")}).savefig("policy.png")
    """
    config = load_config(config)
    _check_policies(config, policies)
    views = {name: PolicyView(config, policy) for name, policy in policies.items()}
    time_left, ahead, left = checked_view(config, time_left, ahead, left)
    cap, count = config.market.max_queue, len(policies)
    sizes = np.arange(1, cap + 1)
    fewest = max(ahead, 0 if config.task.footprint else 1)  # only an order with a footprint can be alone
    resting = min(left, config.task.largest_order)
    situations = (
        ("out of the book", 1, make_books(sizes[:, None], 0, 0, sizes, left)),
        (
            f"resting {resting} with {ahead} ahead" if config.task.is_clipped else f"resting with {ahead} ahead",
            fewest,
            make_books(ahead, resting, np.arange(fewest, cap + 1)[:, None] - ahead, sizes, left),
        ),
    )
    figure, all_axes = panels(2, count, (max(4.2 * count, 6.5), 7))
    for row, (situation, first, books) in enumerate(situations):
        observations = encode_books(config, books, time_left, limit_earnings(left, parameters_of(config)))
        for axes, (name, view) in zip(all_axes[row * count :], views.items(), strict=False):
            colours = np.clip(view.probabilities(observations) @ _ACTION_RGB, 0, 1)
            queue_grid(
                axes, colours.reshape(-1, cap, 3), ("others in own queue (lots)", "opposite queue (lots)"), first
            )
            axes.set_title(f"{literal(name)}, {situation}", fontsize=11, wrap=True)
    figure.suptitle(f"{left} of {config.task.quantity} lots and {time_left:g} s left")
    _action_legend(figure)
    return figure


def _play(config: Config, policy: Policy, seed: int) -> dict[str, Any]:
    env, player = LOBTacticEnv(config), Player(policy, config, seed=seed)
    observations, actions, infos, total, ended = [env.reset(seed=seed)[0]], [], [], 0.0, False
    while not ended:
        actions.append(player.actions(observations[-1][None], np.arange(1))[0])
        observation, reward, ended, _, info = env.step(actions[-1])
        observations.append(observation)
        infos.append(info)
        total += reward
    return {
        "states": decode(config, np.array(observations)),
        "actions": actions,
        "times": np.array([0.0, *(info["time"] for info in infos)]),
        "mids": np.array([0.0, *(info["mid"] for info in infos)]),
        "fills": [fill for info in infos for fill in info["fills"]],
        "return": total,
    }


def _draw_episode(prices: Axes, queues: Axes, config: Config, played: dict[str, Any]) -> None:
    times, mids, states, half_spread = played["times"], played["mids"], played["states"], config.market.spread / 2
    prices.fill_between(times, mids - half_spread, mids + half_spread, step="post", color="#e2e2e2", label="bid to ask")
    prices.step(times, mids, where="post", color=GREY, linewidth=1)
    prices.scatter(
        *([fill[key] for fill in played["fills"]] for key in ("time", "price")), color=GREEN, zorder=3, label="fill"
    )
    labelled = played["fills"] if len(played["fills"]) <= _MOST_LABELS else []
    for fill, offset in zip(labelled, cycle((7, -13))):  # above and below in turn, or labels would collide
        text = f"{fill['lots']} by {fill['reason']}"
        prices.annotate(
            text, (fill["time"], fill["price"]), (0, offset), textcoords="offset points", ha="center", fontsize=8
        )
    queues.step(times, states.own, where="post", color=BLUE, label="others in own queue")
    queues.step(times, states.opposite, where="post", color=RED, label="opposite queue")
    ahead = np.where(states.resting > 0, states.ahead, np.nan)
    queues.step(times, ahead, where="post", color=BLUE, linestyle=":", label="lots ahead of the order")
    colours = [ACTION_COLOURS[action] for action in played["actions"]]
    queues.scatter(times[:-1], np.full(len(colours), -1), c=colours, marker="s", s=30)
    queues.set_xlabel("time (s); the squares are actions")
    queues.yaxis.set_major_locator(MaxNLocator(integer=True))
    prices.margins(0.08, 0.2)


def episode(config: ConfigLike, policies: Mapping[str, Policy], *, seed: int = 0) -> Figure:
    """One episode of each policy from the same seed: prices and fills above, queues and actions below.

    Args:
        config: A preset's name, a path, a dict or a loaded config.
        policies: Policies by name. Each gets a column.
        seed: For the market, and for drawing from the probabilities that a policy gives.

    Returns:
        The figure.

    Examples:
        >>> import agents
        >>> from lobtactic import figures
        >>> figures.episode("paper", {"join": agents.baselines()["join"]}, seed=1).savefig("episode.png")
    """
    config = load_config(config)
    _check_policies(config, policies)
    count = len(policies)
    figure, all_axes = panels(2, count, (max(5 * count, 9), 6), sharex=True, sharey="row")
    for prices, queues, (name, policy) in zip(all_axes[:count], all_axes[count:], policies.items(), strict=True):
        played = _play(config, policy, seed)
        _draw_episode(prices, queues, config, played)
        prices.set_title(f"{literal(name)}: return {played['return']:.2f}", wrap=True)
    all_axes[0].set_ylabel("ticks from the arrival mid")
    all_axes[count].set_ylabel("lots, at each decision")
    _action_legend(figure, *(h for axes in all_axes[::count] for h in axes.get_legend_handles_labels()[0]), columns=4)
    return figure
