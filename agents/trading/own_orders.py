"""A live feed's quotes without the trader's own orders, which is how a tactic saw the market when it was tuned."""

from collections import deque
from typing import NamedTuple

from agents.trading.venue import Request, tidy


class Level(NamedTuple):
    price: float
    size: float


class OwnOrders:
    """Which of our orders the feed shows.

    The feed and the venue's answers travel apart, so either may come first. An answer counts from the first quote that
    is as late as it, by the venue's clock. A quote that comes before the answer is known by its size, which has changed
    by exactly the order's.
    """

    def __init__(self, tick_size: float) -> None:
        self._tick = tick_size
        self._shown: dict[int, tuple[str, Level]] = {}
        self._answers: deque[tuple[int, int, str, Level]] = deque()
        self._unanswered: dict[int, Request] = {}
        self._quoted: dict[str, Level] = {}
        self._others: dict[str, Level] = {}

    def on_request(self, request: Request) -> None:
        self._unanswered[request.order_id] = request

    def on_answer(self, time: int, order_id: int, side: str, working: Level) -> None:
        self._unanswered.pop(order_id, None)
        self._answers.append((time, order_id, side, working))

    def subtract(self, time: int, side: str, quoted: Level) -> Level:
        """The other traders' best price and size, on the side where orders to "buy" or "sell" rest."""
        while self._answers and self._answers[0][0] <= time:
            self._show(*self._answers.popleft()[1:])
        self._notice_unanswered(side, quoted)
        self._quoted[side] = quoted
        own = sum(level.size for at, level in self._shown.values() if at == side and self._is_level(level, quoted))
        if not own or not quoted.size:
            others = quoted
        elif (size := tidy(quoted.size - own, own)) > 0:
            others = Level(quoted.price, size)
        else:
            # We are alone at the best price, and the feed hides the next. It is the last that was seen, or a tick away.
            last, away = self._others.get(side, quoted), -self._tick if side == "buy" else self._tick
            is_behind = (last.price - quoted.price) / away > 0.5
            others = last if is_behind else Level(quoted.price + away, last.size)
        self._others[side] = others
        return others

    def _notice_unanswered(self, side: str, quoted: Level) -> None:
        before = self._quoted.get(side, quoted)
        change = quoted.size - before.size if self._is_level(before, quoted) else quoted.size
        for action, order_id, at, price, size in list(self._unanswered.values()):
            sign = -1 if action == "cancel" else 1
            if at == side and self._is_level(Level(price, size), quoted) and not tidy(change - sign * size, size):
                self._show(order_id, side, Level(price, max(sign * size, 0)))
                del self._unanswered[order_id]
                return

    def _show(self, order_id: int, side: str, working: Level) -> None:
        if working.size:
            self._shown[order_id] = side, working
        else:
            self._shown.pop(order_id, None)

    def _is_level(self, one: Level, other: Level) -> bool:
        return abs(one.price - other.price) < self._tick / 2
