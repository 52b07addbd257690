"""The model written out plainly with dense matrices. It shares no code with the package, so it can check it."""

from itertools import product

import numpy as np
from scipy.linalg import expm

KINDS = ("limit", "cancel", "market")


def law(market, emptied, other):
    emptied, other = min(emptied, market.max_queue), min(other, market.max_queue)

    def holds(bounds, size):
        return bounds is None or bounds[0] <= size <= bounds[1]

    rows = [row for row in market.regeneration if holds(row.when_emptied, emptied) and holds(row.when_other, other)]
    return [(row.weight / sum(row.weight for row in rows), row) for row in rows]


def orders(market, same, other):
    for kind in KINDS:
        rates = market.rates(kind)[min(same, market.max_queue) - 1, min(other, market.max_queue) - 1]
        yield from ((kind, size, rate) for size, rate in enumerate(rates, 1))


def until_depletion(market):
    """The paper's generator without regeneration, and the rates at which the bid and the ask are emptied."""
    cap = market.max_queue
    generator, emptying = np.zeros((cap, cap, cap, cap)), np.zeros((2, cap, cap))
    for book, side in product(product(range(cap), repeat=2), (0, 1)):
        for kind, size, rate in orders(market, book[side] + 1, book[1 - side] + 1):
            after = list(book)
            after[side] += size if kind == "limit" else -size
            if after[side] < cap:
                generator[book + book] -= rate
                if after[side] < 0:
                    emptying[side][book] += rate
                else:
                    generator[book + tuple(after)] += rate
    return generator.reshape(cap * cap, -1), emptying.reshape(2, -1)


def after_depletion(market):
    """The paper's d and alpha: the law of the next book, and the mean price move, as `[side, book]`."""
    cap = market.max_queue
    books, moves = np.zeros((2, cap, cap, cap, cap)), np.zeros((2, cap, cap))
    for book, side in product(product(range(cap), repeat=2), (0, 1)):
        for probability, row in law(market, book[side] + 1, book[1 - side] + 1):
            after = list(book)
            after[side] = row.emptied - 1
            if row.move:
                after[1 - side] = row.other - 1
            books[side][book + tuple(after)] += probability
            moves[side][book] += probability * row.move * (1 if side else -1)
    return books.reshape(2, cap * cap, -1), moves.reshape(2, -1)


def exit_probabilities(market):
    """Lemma 1, as `[side, from, last book]`."""
    generator, emptying = until_depletion(market)
    return np.array([np.linalg.solve(generator, -np.diag(rates)) for rates in emptying])


def proposition_1(market):
    """D = (I - A)^-1 F, over the books whose bid is at least their ask."""
    cap, exits, (books, moves) = market.max_queue, exit_probabilities(market), after_depletion(market)
    q, p = exits[0] @ moves[0] + exits[1] @ moves[1], exits[0] @ books[0] + exits[1] @ books[1]
    bid, ask = np.tril_indices(cap)
    half, mirror = bid * cap + ask, ask * cap + bid
    signed = p[np.ix_(half, half)] - p[np.ix_(half, mirror)]
    scale = 1 - np.diag(signed)
    a = (signed - np.diag(np.diag(signed))) / scale[:, None]
    move = np.zeros((cap, cap))
    move[bid, ask] = np.linalg.solve(np.eye(len(half)) - a, q[half] / scale)
    return move - move.T


def full_generator(market):
    (generator, emptying), (books, _) = until_depletion(market), after_depletion(market)
    return generator + emptying[0][:, None] * books[0] + emptying[1][:, None] * books[1]


class OneLot:
    """Buying one lot against the long-run price, as rewards `[state, action]` and transitions `[state, action, next]`.

    A state is (ahead, behind, ask) with `ahead = None` out of the book. The last state is the end.
    """

    def __init__(self, config):
        self.market, cap = config.market, config.market.max_queue
        self.move = proposition_1(self.market)
        places = [(None, own) for own in range(1, cap + 1)]
        places += [(ahead, behind) for ahead in range(cap + 1) for behind in range(cap + 1 - ahead)]
        self.states = [(*place, ask) for place in places for ask in range(1, cap + 1)]
        end = len(self.states)
        index = {state: i for i, state in enumerate(self.states)} | {"end": end}

        # One more column carries the payments, which the matrix exponential then integrates.
        generator = np.zeros((end + 2, end + 2))
        for i, state in enumerate(self.states):
            generator[i, -1] -= config.task.waiting_cost
            for rate, after, payment in self.jumps(*state):
                generator[i, index[after]] += rate
                generator[i, i] -= rate
                generator[i, -1] += rate * payment
        held = expm(config.task.interval * generator)

        self.rewards, self.transitions = np.zeros((end + 1, 3)), np.zeros((end + 1, 3, end + 1))
        self.transitions[end, :, end] = self.transitions[:, 2, end] = 1
        for i, (ahead, behind, ask) in enumerate(self.states):
            joined = (behind, 0, ask) if ahead is None else (ahead, behind, ask)
            cancelled = [(p, (None, bid, left)) for p, bid, left, _ in self.withdrawn(ahead, behind, ask)]
            for action, outcomes in enumerate([cancelled, [(1.0, joined)]]):
                row = sum(probability * held[index[after]] for probability, after in outcomes)
                self.transitions[i, action], self.rewards[i, action] = row[:-1], row[-1]
            self.rewards[i, 2] = self.bought(ahead, behind, ask)

    def bid_emptied(self, size, ask):
        return [(p, row.emptied, row.other or ask, -row.move) for p, row in law(self.market, size, ask)]

    def withdrawn(self, ahead, behind, ask):
        own = (ahead or 0) + behind
        return [(1.0, own, ask, 0)] if own else self.bid_emptied(1, ask)

    def ask_emptied(self, ahead, behind, ask):
        for p, row in law(self.market, ask, behind if ahead is None else ahead + 1 + behind):
            place = (ahead, behind) if not row.move else (None, row.other) if ahead is None else (row.other, 0)
            yield p, (*place, row.emptied), row.move

    def worth(self, outcomes):
        return sum(p * (move + self.move[bid - 1, ask - 1]) for p, bid, ask, move in outcomes)

    def bought(self, ahead, behind, ask):
        outcomes = self.ask_emptied(ahead, behind, ask) if ask == 1 else [(1.0, (ahead, behind, ask - 1), 0)]
        cost = self.market.spread / 2 + self.market.taker_fee
        return sum(p * (move + self.worth(self.withdrawn(*after))) for p, after, move in outcomes) - cost

    def jumps(self, ahead, behind, ask):
        market, bid = self.market, behind if ahead is None else ahead + 1 + behind
        for kind, size, rate in orders(market, ask, bid):
            if kind == "limit":
                yield rate, (ahead, behind, ask + size if ask + size <= market.max_queue else ask), 0
            elif size < ask:
                yield rate, (ahead, behind, ask - size), 0
            else:
                yield from ((rate * p, after, 0) for p, after, _ in self.ask_emptied(ahead, behind, ask))
        for kind, size, rate in orders(market, bid, ask):
            if kind == "limit":
                yield rate, (ahead, behind + size if bid + size <= market.max_queue else behind, ask), 0
            elif ahead is None:
                outcomes = [(1.0, bid - size, ask, 0)] if size < bid else self.bid_emptied(bid, ask)
                yield from ((rate * p, (None, own, left), 0) for p, own, left, _ in outcomes)
            elif kind == "cancel":
                yield rate, (max(ahead - max(size - behind, 0), 0), max(behind - size, 0), ask), 0
            elif size <= ahead:
                yield rate, (ahead - size, behind, ask), 0
            else:
                outcomes = [(1.0, bid - size, ask, 0)] if size < bid else self.bid_emptied(bid, ask)
                yield rate, "end", market.spread / 2 - market.maker_fee + self.worth(outcomes)
