# # From market data to orders
#
# You have a few hours of quotes and trades, and an order to work. Should it wait in the queue, or pay the spread? This
# tutorial chooses a tactic, checks its forecast on later data, and turns it into orders. It takes about a minute once
# lobtactic is [installed](../install.md). Type the commands into a shell, in an empty folder.
#
# ## Get some data
#
# Real data may not be passed on, so we make some: six hours for each of two days, from a simulated stock.

stock="price-taker --set market.tick_size=0.01 --set market.lot_size=500 --seconds 21600"
lobtactic record $stock --seed 1 --out monday
lobtactic record $stock --seed 2 --out tuesday
head -n 3 monday/quotes.csv monday/trades.csv

# A *quote* gives the best price at which buyers wait (the *bid*), the best at which sellers wait (the *ask*), and the
# size of each queue. With your own data, give [your vendor's files](../market-data.md) in place of these folders.
#
# ## Choose a tactic
#
# We must buy 500 shares within 30 seconds. Orders take 0.05 s to arrive, and a market order costs a fee.

lobtactic tune monday --size 500 --horizon 30 --latency 0.05 --taker-fee 0.0005 --out tuned

# `join` is the plain tactic: it waits in the queue until it is filled or the time is up. A *tick* is the smallest step
# of the price, and a *basis point* is a ten-thousandth of the price. The *value* is measured against the price halfway
# between bid and ask at the start, so buying at once has a value of about −0.5 tick. `tuned/report.html` has the
# evidence for the forecast.
#
# ## Check the forecast
#
# Tuesday has had no part in any choice so far.

lobtactic replay tuned tuesday --out checked

# `optimal` is the best tactic of a model that was fitted to Monday. `cross` buys at once, `wait` buys at the deadline,
# and `imbalance` buys at once when the sellers' queue is much the shorter. `checked/report.html` shows how much single
# orders differ from these means.
#
# ## Turn it into orders
#
# A `Trader` is fed the market, and says which one order should be working now.

python - <<'END'
import agents

second = 10**9
trader = agents.Trader("tuned")
trader.on_quote(0, 100.00, 100.01, 2000, 4500)
trader.start(0, "buy", 500)
print(trader.order(0))
trader.on_trade(1 * second, 100.01, 4000, "buy")
trader.on_quote(1 * second, 100.00, 100.01, 7000, 500)
print(trader.order(1 * second))
trader.on_fill(2 * second, 100.01, 500)
print(trader.order(2 * second))
END

# It rests while the sellers' queue is long. Once that queue is nearly gone the price is about to rise, so it buys at
# once. [From a tactic to orders](../trading.md) adds an order manager, and connects both to trading engines.
#
# **This is research software, with no risk checks.** And no replay shows how other traders would react to your order.
# [Tuning a tactic](../tuning.md#out-of-sample) has the results on real data.
