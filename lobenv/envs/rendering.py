"""Pictures of one book: both queues, and the agent's queue position."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lobenv.config.schema import Config
from lobenv.support.errors import InputError

RENDER_MODES = ["ansi", "rgb_array"]

_HEIGHT, _WIDTH, _MARGIN = 240, 320, 16
_PAPER, _TRACK, _INK = (250, 250, 250), (225, 225, 225), (70, 70, 70)
_BID, _ASK, _AGENT = (0, 114, 178), (213, 94, 0), (240, 200, 30)


def checked_render_mode(render_mode: str | None) -> str | None:
    if render_mode is not None and render_mode not in RENDER_MODES:
        raise InputError(f"render_mode = {render_mode!r}. Use 'ansi', 'rgb_array' or None.")
    return render_mode


def render(mode: str | None, config: Config, episode: Any) -> str | NDArray[np.uint8] | None:
    """Draw anything that can be indexed by the fields of a book, `mid` (in a buyer's terms) and `time`."""
    if mode is None:
        return None
    return _text(config, episode) if mode == "ansi" else _picture(config, episode)


def _text(config: Config, episode: Any) -> str:
    task, half_spread = config.task, config.market.spread / 2
    own = "o" * episode["ahead"] + "#" * episode["resting"] + "o" * episode["behind"]
    opposite = "o" * episode["opposite"]
    bid, ask, mid = (own, opposite, episode["mid"]) if task.side == "buy" else (opposite, own, -episode["mid"])
    place = f"resting (#) behind {episode['ahead']}" if episode["resting"] else "out of the book"
    return (
        f"{episode['time']:.4g} s of {task.horizon:g}: {episode['left']} left to {task.side}, {place}\n"
        f"ask {mid + half_spread:+6.1f} | {ask}\n"
        f"bid {mid - half_spread:+6.1f} | {bid}\n"
    )


def _picture(config: Config, episode: Any) -> NDArray[np.uint8]:
    """The bid on the left and the ask on the right, each with its front at the bottom, under a bar of time left."""
    task = config.task
    image = np.full((_HEIGHT, _WIDTH, 3), _PAPER, np.uint8)
    track = image[_MARGIN // 2 : _MARGIN, _MARGIN:-_MARGIN]
    track[:] = _TRACK
    track[:, : round(track.shape[1] * (1 - episode["time"] / task.horizon))] = _INK

    floor = _HEIGHT - _MARGIN
    image[floor : floor + 2, _MARGIN:-_MARGIN] = _INK
    own_colour, opposite_colour = (_BID, _ASK) if task.side == "buy" else (_ASK, _BID)
    own = [own_colour] * episode["ahead"] + [_AGENT] * episode["resting"] + [own_colour] * episode["behind"]
    opposite = [opposite_colour] * episode["opposite"]
    lot_height = (floor - 2 * _MARGIN) / (config.market.max_queue + task.largest_order)
    for left_edge, queue in zip((60, 180), (own, opposite) if task.side == "buy" else (opposite, own), strict=True):
        # The agent's lots go last, so that they show even where a lot is thinner than a pixel.
        for place, colour in sorted(enumerate(queue), key=lambda lot: lot[1] == _AGENT):
            bottom = floor - round(place * lot_height)
            image[bottom - max(1, round(lot_height) - 1) : bottom, left_edge : left_edge + 80] = colour
    return image
