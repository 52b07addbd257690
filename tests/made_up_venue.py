"""A venue that delays, reorders, refuses, loses and fills in parts, and that checks each request as it is sent.

It keeps its own account of what the manager has been told, so that no check rests on the manager's bookkeeping.
Prices are cents.
"""

import heapq
import itertools
import random
from collections import Counter
from dataclasses import dataclass

SECOND = 10**9


@dataclass
class Habits:
    delay: float  # the most seconds that a message takes, each way
    reorders: bool
    refuses: float  # the chance for each request, until `calms_at`
    loses: float  # the chance for each amendment and cancel, until `calms_at`
    calms_at: float
    band: int  # ticks through the book, beyond which an order is refused


class MadeUpVenue:
    def __init__(self, manager, habits, seed):
        self.manager, self.rules, self.habits, self.random = manager, manager.rules, habits, random.Random(seed)
        self.now, self.bid, self.agenda, self.numbers = 0, 2500, [], itertools.count()
        self.arrives = {"in": 0, "out": 0}
        self.book, self.traded, self.sent, self.seen = {}, Counter(), [], Counter()
        self.told_working, self.told_filled, self.cancel_sent = {}, Counter(), set()

    def run(self, seconds):
        """The manager is asked only after news and at its own `next_time`."""
        self.at(0, self.move_market)
        while (self.agenda or self.manager.next_time) and self.now < seconds * SECOND:
            timer = self.manager.next_time
            if timer and (not self.agenda or timer < self.agenda[0][0]):
                self.now = timer
                self.take_requests()
            else:
                self.now, _, action, arguments = heapq.heappop(self.agenda)
                action(*arguments)

    def at(self, time, action, *arguments):
        heapq.heappush(self.agenda, (time, next(self.numbers), action, arguments))

    def post(self, way, action, *arguments):
        time = self.now + round(self.random.uniform(0, self.habits.delay) * SECOND)
        self.arrives[way] = time if self.habits.reorders else max(time, self.arrives[way])
        self.at(self.arrives[way], action, *arguments)

    def take_requests(self):
        for request in self.manager.requests(self.now):
            self.check(request)
            self.post("in", self.receive, request)
        is_held_back = sum(time > self.now - SECOND for time, _ in self.sent) >= self.rules.max_requests
        for order_id, working in self.told_working.items():
            if working > self.told_left(order_id) + 1e-9:
                self.seen["more working than is left"] += 1
                assert order_id in self.cancel_sent or is_held_back

    def told_left(self, order_id):
        parent = self.manager.parent_of(order_id)
        return max(parent.size - self.told_filled[parent], 0)

    def check(self, request):
        action, order_id, side, price, size = request
        parent, sign = self.manager.parent_of(order_id), 1 if side == "buy" else -1
        self.sent.append((self.now, request))
        assert sum(time > self.now - SECOND for time, _ in self.sent) <= self.rules.max_requests
        assert side == parent.side and (action != "amend" or self.rules.can_amend)
        if action == "cancel":
            self.cancel_sent.add(order_id)
            return
        assert sign * (round(price * 100) - self.across(side)) <= self.rules.collar
        assert parent.limit_price is None or sign * price <= sign * parent.limit_price
        if action == "new":
            others = [shares for other, shares in self.told_working.items() if self.manager.parent_of(other) is parent]
            assert sum(others) + size <= self.told_left(order_id) + 1e-9
            assert size >= self.rules.min_size and abs(self.steps(size) * self.rules.size_step - size) < 1e-12
            self.told_working[order_id] = size

    def steps(self, size):
        return round(size / self.rules.size_step)

    def across(self, side):
        return self.bid + (side == "buy")

    def receive(self, request):
        action, order_id, side, price, size = request
        is_moody, cents = self.now < self.habits.calms_at * SECOND, round(price * 100)
        through = (cents - self.across(side)) * (1 if side == "buy" else -1)
        if action != "new" and is_moody and self.random.random() < self.habits.loses:
            self.seen["lost"] += 1
        elif action != "new" and order_id not in self.book:
            self.answer("reject", order_id, action, "unknown order")
        elif is_moody and self.random.random() < self.habits.refuses:
            self.answer("reject", order_id, action, "busy")
        elif action != "cancel" and through > self.habits.band:
            self.answer("reject", order_id, action, "outside the band")
        elif action == "cancel":
            del self.book[order_id]
            self.answer("cancel", order_id)
        else:
            self.book[order_id] = side, cents, self.steps(size) if action == "new" else self.book[order_id][2]
            self.answer("accept" if action == "new" else "amend", order_id)
            self.match(order_id, is_hit=False)

    def match(self, order_id, is_hit):
        side, cents, steps = self.book[order_id]
        through = (cents - self.across(side)) * (1 if side == "buy" else -1)
        while steps and (through >= 0 or (is_hit and through == -1)):
            part, is_hit = self.random.randint(1, steps), False
            steps -= part
            self.traded[self.manager.parent_of(order_id)] += part
            self.answer("fill", order_id, cents / 100, part * self.rules.size_step)
        self.book[order_id] = side, cents, steps
        if not steps:
            del self.book[order_id]

    def answer(self, kind, order_id, *details):
        news = self.tell, kind, self.now, order_id, *details
        if kind == "fill" and self.habits.reorders and self.random.random() < 0.7:
            self.at(self.now + self.random.randrange(3 * SECOND), *news)  # fills come by a slower channel
        else:
            self.post("out", *news)

    def tell(self, kind, time, order_id, *details):
        self.seen[kind] += 1
        if kind == "fill":
            self.seen["fill after its cancel"] += order_id not in self.told_working
            self.told_filled[self.manager.parent_of(order_id)] += details[1]
            if order_id in self.told_working:
                self.told_working[order_id] -= details[1]
        elif kind == "cancel" or (kind == "reject" and details[0] == "new"):
            self.told_working.pop(order_id, None)
        getattr(self.manager, f"on_{kind}")(time, order_id, *details)
        self.take_requests()

    def move_market(self):
        self.bid += self.random.choice([-1, 0, 0, 1])
        for order_id in list(self.book):
            self.match(order_id, is_hit=self.random.random() < 0.4)
        sizes = (self.random.randint(1, 20) * 100 for _ in "ba")
        self.manager.on_quote(self.now, self.bid / 100, (self.bid + 1) / 100, *sizes)
        self.take_requests()
        if not self.manager.is_done:
            self.at(self.now + round(self.random.expovariate(2) * SECOND) + 1, self.move_market)
