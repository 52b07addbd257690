# # From market data to a tactic
#
# You have a few hours of quotes and trades, and an order to work. Should it wait in the queue, or pay the spread? This
# tutorial fits a market to data, chooses a tactic, and checks the tactic's forecast on later data. It takes about a
# minute once lobtactic is [installed](../install.md). Type the commands into a shell, in an empty folder.
#
# ## Get some data
#
# Real data may not be passed on, so we make some: six hours for each of two days, from the preset market `price-taker`.

lobtactic record price-taker --seconds 21600 --seed 1 --out monday
lobtactic record price-taker --seconds 21600 --seed 2 --out tuesday
head -n 4 monday/quotes.csv monday/trades.csv

# A *quote* gives the best price at which buyers wait (the *bid*), the best at which sellers wait (the *ask*), and the
# size of each queue. A *trade* takes some size from one of those queues. With your own data, give
# [your vendor's files](../market-data.md) in place of these folders.
#
# ## Fit a market
#
# Our task is to buy one lot within 30 seconds, deciding once a second.

lobtactic calibrate monday --set task.horizon=30 --set task.interval=1 --out mine.toml

# The first table says what was found. A *tick* is the smallest step of the price, and a *lot* is the unit in which the
# model counts sizes. In the last table, a *value* is what a tactic saves against the price halfway between bid and ask
# at the start. Buying at once costs half a tick, so it would have the value −0.5. `join` waits in the queue until it is
# filled or the time is up, and the *optimum* is the best tactic in the fitted model. Each is also *replayed*, which
# means played over the recorded data. Had model and replay disagreed, there would be a warning.
#
# ## Choose a tactic
#
# A model can be wrong, so `tune` lets the data decide. It replays simple rules and the model's optimum, always on a
# stretch of time that played no part in making them, and leaves `join` only for a clear gain.

lobtactic tune mine.toml monday --out tuned

# The *imbalance* runs from −1, where the buyers' queue is nearly empty, to 1, where the sellers' queue is. A price
# tends to move toward the shorter queue. `tuned/report.html` shows the tactic as a map, and how its gain falls if your
# orders reach the exchange late. This draws the same map:

python - <<'END'
import agents
from lobtactic import figures

figures.policy_maps("mine.toml", {"tuned": agents.load_agent("tuned")}, ahead=1).savefig("tactic.png")
END

# ![The tactic's action in every book](tactic.png)
#
# When the sellers' queue is short and the buyers' is long (lower right), the price is about to rise, so the tactic buys
# at once. Nearly everywhere else it waits in the queue.
#
# ## Check the forecast
#
# Tuesday has had no part in any choice so far.

lobtactic replay mine.toml tuesday --agent tuned

# Set the row `tuned` of the first table against the forecast above: the intervals overlap, for the value and for the
# gain over `join`. `cross` buys at once, and `wait` buys at the deadline. The *mark-out* values a purchase against the
# price a little later, and *shortfall* is the cost against the price at the start.
#
# ## Next
#
# This data came from the model's own kind of market, so the fit is better than it will be on yours.
# [Tuning a tactic](../tuning.md) has the results on real data, and shows how to add your fees and latency.
# [Replay](../replay.md) lists what a replay cannot show.
