"""Working an order over market data that does not react to it, from a recording or from a live feed.

- `order` is the order's record and its queue position, and `engine` the state machine that works it.
- `fills` is the simulated venue of a replay. On a live feed the real venue takes its place.
- `features` and `signals` are what a policy observes.
- `recording` plays episodes over a tape, and `env` offers that as Gymnasium envs.
- `live` turns a feed's messages into the rows of a tape, for the same engine.
"""
