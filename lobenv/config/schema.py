"""The validated, immutable description of a market and a task."""

import inspect
import math
import reprlib
import warnings
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, PlainValidator, model_validator

from lobenv.support.errors import ModelWarning

CONFIG_VERSION = 1
ORDER_KINDS = ("limit", "cancel", "market")
#: The keys of a market that is no model.
NO_ORDERS = {"limit_rate": 0, "cancel_rate": 0, "market_rate": 0, "regeneration": [{"move": 0, "emptied": 1}]}

MAX_QUEUE = 500
MAX_QUANTITY = 1000
MAX_ORDER_SIZE = 1000
MAX_RATES = 10_000_000
MAX_REGENERATION_ROWS = 100_000
MAX_LAW_ENTRIES = 5_000_000
MAX_DECISIONS = 1_000_000
MAX_ORDERS_PER_STEP = 1_000_000
MAX_MAGNITUDE = 1e9
MAX_LOT_SIZE = 1e15  # an order in a small coin runs to billions of units

Count = Annotated[int, Field(ge=1)]
Number = Annotated[float, Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
NonNegative = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE)]
Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE)]
Bound = Annotated[int, Field(ge=0, le=MAX_MAGNITUDE)]


def _describe_fields(section: type[BaseModel], indent: str) -> str:
    """A line for each key, for `help`. The keys of a section within follow it."""
    lines = ""
    for name, field in section.model_fields.items():
        default = "" if field.is_required() or field.default is None else f" Default: {field.default!r}."
        lines += f"{indent}{name}: {field.description}{default}\n"
        if inspect.isclass(field.annotation) and issubclass(field.annotation, BaseModel):
            lines += _describe_fields(field.annotation, indent + "    ")
    return lines


class _Section(BaseModel):
    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        cls.__doc__ = f"{inspect.getdoc(cls)}\n\nAttributes:\n{_describe_fields(cls, '    ')}"
        # With every bound spelt out in its types, the signature would fill a screen.
        keys = inspect.signature(cls).parameters.values()
        cls.__signature__ = inspect.Signature([key.replace(annotation=key.empty) for key in keys])

    def stated(self) -> dict[str, Any]:
        """The keys that were given, and not left to their defaults."""
        return {key: value for key, value in self if key in self.model_fields_set}

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        """Copy with changes, which are validated: compiled code trusts a config."""
        return self.model_validate({**self.stated(), **(update or {})})


class Regeneration(_Section):
    """One outcome of an emptied queue."""

    weight: NonNegative = 1.0
    """The row's chance, relative to the other rows that match the book."""
    move: Annotated[int, Field(ge=0, le=1000)]
    """Ticks that the price moves toward the emptied side. 0 is a refill."""
    emptied: Count
    """The new size of the emptied queue, in lots."""
    other: Count | None = None
    """The new size of the queue across. A refill has none."""
    when_emptied: tuple[Bound, Bound] | None = None
    """`[low, high]`: the row matches if the emptied queue was this size just before. By default any."""
    when_other: tuple[Bound, Bound] | None = None
    """`[low, high]`: the same for the queue across."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.move == 0 and self.other is not None:
            raise ValueError(f"other = {self.other} beside move = 0: a refill keeps the queue across. Remove other")
        if self.move > 0 and self.other is None:
            raise ValueError(f"other is missing: move = {self.move} needs the new size of the queue across. Add it")
        for name, bounds in (("when_emptied", self.when_emptied), ("when_other", self.when_other)):
            if bounds and bounds[0] > bounds[1]:
                raise ValueError(f"{name} = {list(bounds)} holds no size. Write it as [low, high]")
        return self

    def ranges(self, max_queue: int) -> tuple[int, int, int, int]:
        """The books that the row matches, as half-open ranges of `emptied - 1` and of `other - 1`."""
        emptied, other = self.when_emptied or (1, max_queue), self.when_other or (1, max_queue)
        low, high, other_low, other_high = (
            min(max(edge, 0), max_queue) for edge in (emptied[0] - 1, emptied[1], other[0] - 1, other[1])
        )
        return low, high, other_low, other_high


class Market(_Section):
    """The `[market]` section: other traders' orders, regeneration, spread and fees.

    Examples:
        >>> import lobenv
        >>> lobenv.load_config("paper").market.limit_rate
        0.06
    """

    max_queue: Annotated[int, Field(ge=1, le=MAX_QUEUE)]
    """The most lots that other traders keep in one queue."""
    spread: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    """Ticks between the bid and the ask."""
    impact: NonNegative = 0.0
    """Ticks added to each lot of a market order, for each lot that the queue across lacks."""
    missing_lots: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The mean part of a lot that rounding adds to a queue. A market order that takes it all pays `impact` on that."""
    maker_fee: Number = 0.0
    """Ticks paid on each lot that a limit order fills. A rebate is negative."""
    taker_fee: Number = 0.0
    """Ticks paid on each lot of a market order."""
    tick_size: Positive = 1.0
    """Currency per tick. Used only with market data."""
    lot_size: Annotated[float, Field(gt=0, le=MAX_LOT_SIZE)] = 1.0
    """Shares or contracts per lot. Used only with market data."""
    fitted_interval: Positive | None = None
    """Seconds between the books that the market was fitted to. Any other `task.interval` gives a warning."""
    limit_rate: Any
    """Limit orders a second at one queue: a number, or a table `[same]`, `[same][other]` or `[same][other][size]`."""
    limit_sizes: tuple[NonNegative, ...] | None = None
    """The probabilities that a limit order has 1, 2, ... lots. By default always 1 lot."""
    cancel_rate: Any
    """Cancellations a second at one queue, in the forms of `limit_rate`."""
    cancel_sizes: tuple[NonNegative, ...] | None = None
    """The probabilities that a cancellation has 1, 2, ... lots. By default always 1 lot."""
    market_rate: Any
    """Market orders a second at one queue, in the forms of `limit_rate`."""
    market_sizes: tuple[NonNegative, ...] | None = None
    """The probabilities that a market order has 1, 2, ... lots. By default always 1 lot."""
    regeneration: Annotated[tuple[Regeneration, ...], Field(min_length=1, max_length=MAX_REGENERATION_ROWS)]
    """What can follow when a queue is emptied: a list of rows, of which every book must match one."""

    def __repr_args__(self) -> Any:
        return [(name, _Abridged(value)) for name, value in super().__repr_args__()]

    @model_validator(mode="after")
    def _check(self) -> Self:
        sizes = sum(self._check_order_flow(kind) for kind in ORDER_KINDS)
        if self.max_queue**2 * sizes > MAX_RATES:
            raise ValueError(
                f"max_queue = {self.max_queue} with {sizes} order sizes gives more than the limit of "
                f"{MAX_RATES:,} rates. Use larger lots, so that queues and orders hold fewer"
            )
        self._check_regeneration()
        return self

    def _check_order_flow(self, kind: str) -> int:
        """Check one kind's rates and sizes, and return how many sizes it has."""
        shape = _table_shape(f"{kind}_rate", getattr(self, f"{kind}_rate"), self.max_queue)
        sizes = getattr(self, f"{kind}_sizes")
        if sizes is not None and len(shape) == 3:
            raise ValueError(f"{kind}_sizes stands beside a {kind}_rate that is by size already. Remove {kind}_sizes")
        if sizes is not None and abs(math.fsum(sizes) - 1) > 1e-9:
            raise ValueError(f"{kind}_sizes = {reprlib.repr(list(sizes))} sums to {sum(sizes):.12g}. Make it sum to 1")
        count = shape[2] if len(shape) == 3 else len(sizes or (1.0,))
        if count > MAX_ORDER_SIZE:
            raise ValueError(f"{kind} orders have {count} sizes, over the limit of {MAX_ORDER_SIZE}. Use larger lots")
        return count

    def _check_regeneration(self) -> None:
        for index, row in enumerate(self.regeneration):
            for name, lots in (("emptied", row.emptied), ("other", row.other or 1)):
                if lots > self.max_queue:
                    raise ValueError(
                        f"regeneration[{index}].{name} = {lots} is over max_queue. Use 1 to {self.max_queue}"
                    )
        ranges = np.array([row.ranges(self.max_queue) for row in self.regeneration if row.weight > 0], int)
        ranges = ranges.reshape(-1, 4)
        corners = np.zeros((self.max_queue + 1, self.max_queue + 1), int)
        for emptied, other, sign in ((0, 2, 1), (1, 2, -1), (0, 3, -1), (1, 3, 1)):
            np.add.at(corners, (ranges[:, emptied], ranges[:, other]), sign)
        matches = corners.cumsum(axis=0).cumsum(axis=1)[:-1, :-1]
        if not matches.all():
            emptied, other = np.argwhere(matches == 0)[0] + 1
            raise ValueError(
                f"regeneration has no row with a positive weight for an emptied queue of {emptied} and {other} lots "
                "across. Add a row, or widen when_emptied or when_other"
            )
        laws = np.ix_(np.setdiff1d(ranges[:, :2], self.max_queue), np.setdiff1d(ranges[:, 2:], self.max_queue))
        if matches[laws].sum() > MAX_LAW_ENTRIES:
            raise ValueError(
                f"regeneration's ranges overlap into more than the limit of {MAX_LAW_ENTRIES:,} outcomes. "
                "Use fewer rows or fewer distinct ranges"
            )

    @property
    def is_model(self) -> bool:
        """Whether any order arrives. A market with none only holds the units and fees of a task on recorded data."""
        return any(self.rates(kind).any() for kind in ORDER_KINDS)

    def rates(self, kind: str) -> NDArray[np.float64]:
        """Orders per second of a kind ("limit", "cancel", "market"), as `[same - 1, other - 1, size - 1]`."""
        table = np.array(getattr(self, f"{kind}_rate"), float)
        table = table.reshape(table.shape + (1,) * (3 - table.ndim))
        table = table * np.array(getattr(self, f"{kind}_sizes") or (1.0,))
        return np.broadcast_to(table, (self.max_queue, self.max_queue, table.shape[2]))


class _Abridged:
    """Keeps a fitted market's tables from flooding a traceback or a notebook."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __repr__(self) -> str:
        return reprlib.repr(self.value)


def _table_shape(name: str, table: Any, max_queue: int, depth: int = 0) -> tuple[int, ...]:
    if not isinstance(table, tuple):
        if isinstance(table, bool) or not isinstance(table, int | float) or not 0 <= table <= MAX_MAGNITUDE:
            raise ValueError(f"{name} = {reprlib.repr(table)} is not a rate. Use a number from 0 to {MAX_MAGNITUDE:g}")
        return ()
    if depth == 3:
        raise ValueError(f"{name} is a list. Use a number: a table has three levels at most, [same][other][size]")
    if depth < 2 and len(table) != max_queue:
        raise ValueError(f"{name} has {len(table)} entries. Give one for each queue size: max_queue = {max_queue}")
    if not table:
        raise ValueError(f"{name} is empty. Give a rate for each order size, from 1 lot")
    if all(type(rate) in (float, int) and 0 <= rate <= MAX_MAGNITUDE for rate in table):  # far quicker, for a fit's
        return (len(table),)
    shapes = [_table_shape(f"{name}[{index}]", entry, max_queue, depth + 1) for index, entry in enumerate(table)]
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(
                f"{name} is ragged: entry {index} has shape {shape} and entry 0 has {shapes[0]}. "
                "Give all entries one shape"
            )
    return (len(table), *shapes[0])


class Start(_Section):
    """A given first book. With `ahead`, the order, or its first clip, rests already."""

    own: Annotated[int, Field(ge=0)]
    """Other traders' lots on the agent's side."""
    opposite: Count
    """Lots in the queue across."""
    ahead: Annotated[int, Field(ge=0)] | None = None
    """Lots ahead of the agent's resting order. If left out, the agent starts out of the book."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.ahead is None and self.own == 0:
            raise ValueError("own = 0 leaves the queue empty. Use 1 or more, or add ahead = 0 to rest there alone")
        if self.ahead is not None and self.ahead > self.own:
            raise ValueError(f"ahead = {self.ahead} is more than own = {self.own}. Use 0 to {self.own}")
        return self


def _utility(value: Any) -> Any:
    if callable(value) or (isinstance(value, str) and value in ("identity", "loss_averse", "exponential")):
        return value
    raise ValueError(f"{reprlib.repr(value)} is unknown. Use 'identity', 'loss_averse', 'exponential' or a function")


def _start(value: Any) -> Any:
    if isinstance(value, Mapping | Start):
        return Start.model_validate(value)
    if isinstance(value, str) and value == "stationary":
        return value
    raise ValueError(
        f"{reprlib.repr(value)} is no start. Use 'stationary' or a table such as {{own = 5, opposite = 2}}"
    )


class SignalScale(_Section):
    """A policy sees a value of this signal as `asinh((value - centre) / spread)`."""

    name: str
    """The signal's column."""
    centre: Annotated[float, Field(ge=-1e100, le=1e100)]
    """Its usual value."""
    spread: Annotated[float, Field(gt=0, le=1e100)]
    """Its standard deviation."""


class Task(_Section):
    """The `[task]` section: what to trade, by when, and how it is scored.

    Examples:
        >>> Task(horizon=60, interval=2).grid_size
        30
    """

    quantity: Annotated[int, Field(ge=1, le=MAX_QUANTITY)] = 1
    """Lots to trade."""
    clip: Annotated[int, Field(ge=1, le=MAX_MAGNITUDE)] | None = None
    """The most lots that one of the agent's orders carries. By default all that are left."""
    side: Literal["buy", "sell"] = "buy"
    """'buy' or 'sell'."""
    horizon: Annotated[float, Field(ge=1e-9, le=MAX_MAGNITUDE)]
    """Seconds until the deadline."""
    interval: Annotated[float, Field(ge=1e-12, le=MAX_MAGNITUDE)]
    """Seconds between decisions. The last interval may be shorter."""
    decisions: Literal["fixed", "event"] = "fixed"
    """'fixed' for a decision every interval, or 'event' for one after every other trader's order as well."""
    waiting_cost: NonNegative = 0.0
    """The cost of each second until the last fill, for each lot of `quantity`."""
    inventory_cost: NonNegative = 0.0
    """The cost of each second, times the square of the lots left: the price put on the risk of waiting."""
    utility: Annotated[str | Callable[[float], float], PlainValidator(_utility)] = "identity"
    """What a gain is worth: 'identity', 'loss_averse', 'exponential', or a Python function of one float."""
    aversion: Positive = 1.0
    """How much the two named non-linear utilities dislike a loss."""
    benchmark: Literal["long_run", "arrival"] = "long_run"
    """The price that a gain is measured against: 'long_run', or the 'arrival' mid."""
    footprint: bool = True
    """Whether the agent's orders change the queues and the price."""
    latency: NonNegative = 0.0
    """Seconds from choosing an action until it takes effect. Less than `interval`."""
    reward: Literal["terminal", "marked"] = "terminal"
    """'terminal' pays the gain on the last step, and 'marked' pays it as prices move. The return is the same."""
    start: Annotated[Literal["stationary"] | Start, PlainValidator(_start)] = "stationary"
    """'stationary' for a book drawn at random, or a table of `own`, `opposite` and perhaps `ahead`."""
    signal_scales: tuple[SignalScale, ...] = ()
    """How a replay and a `Trader` scale each of your signals: its `name`, `centre` and `spread`. `tune` sets them."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.grid_size > MAX_DECISIONS:
            raise ValueError(
                f"horizon = {self.horizon:g} and interval = {self.interval:g} give {self.grid_size:,} decisions, "
                f"over the limit of {MAX_DECISIONS:,}. Lengthen interval or shorten horizon"
            )
        if self.latency >= self.interval:
            raise ValueError(
                f"latency = {self.latency:g} is not under interval = {self.interval:g}, so an action would land after "
                "the next was chosen. Lower latency, or lengthen interval"
            )
        if self.latency and self.decisions == "event":
            raise ValueError(f"latency = {self.latency:g} needs decisions = 'fixed'. Use that, or set latency to 0")
        if self.reward == "marked" and self.utility != "identity":
            raise ValueError(
                "reward = 'marked' pays the gain in parts, which only utility = 'identity' allows. Use "
                "reward = 'terminal': the gain so far is then observed wherever it matters"
            )
        if self.is_clipped and self.utility != "identity":
            raise ValueError(
                f"clip = {self.clip} is under quantity = {self.quantity}, which only utility = 'identity' allows. Use "
                "that, with inventory_cost as the price of risk, or remove clip"
            )
        return self

    @property
    def largest_order(self) -> int:
        """The most lots that the agent can rest, or send at market before the deadline."""
        return min(self.clip or self.quantity, self.quantity)

    @property
    def is_clipped(self) -> bool:
        """Whether the quantity takes more than one order. A clip of `quantity` or more changes nothing."""
        return self.largest_order < self.quantity

    @property
    def grid_size(self) -> int:
        """How many grid times there are."""
        return max(1, math.ceil(self.horizon / self.interval - 1e-9))

    @property
    def tracks_gain(self) -> bool:
        """Whether the gain so far is part of the state and the observation."""
        return self.utility != "identity" and not (self.quantity == 1 and self.benchmark == "long_run")


class Config(_Section):
    """A market and a task, validated and immutable. Make one with `load_config`.

    Examples:
        >>> import lobenv
        >>> config = lobenv.load_config("default")
        >>> config.market.max_queue, config.task.quantity
        (16, 3)
    """

    market: Market
    """The `[market]` section."""
    task: Task
    """The `[task]` section."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        market, task = self.market, self.task
        if isinstance(task.start, Start) and max(task.start.own, task.start.opposite) > market.max_queue:
            raise ValueError(
                f"task.start has own = {task.start.own} and opposite = {task.start.opposite}. "
                f"Keep both within max_queue = {market.max_queue}"
            )
        if isinstance(task.start, Start) and task.start.own == 0 and not task.footprint:
            raise ValueError(
                "task.start has own = 0, but with footprint = false the agent's order cannot hold a price alone. "
                "Use own = 1 or more"
            )
        busiest = 2 * np.max(sum(market.rates(kind).sum(axis=2) for kind in ORDER_KINDS))
        orders = busiest * min(task.interval, task.horizon)
        if orders > MAX_ORDERS_PER_STEP:
            raise ValueError(
                f"task.interval = {task.interval:g} holds up to {orders:.3g} orders, over the limit of "
                f"{MAX_ORDERS_PER_STEP:,} a step. Shorten it, and check that the rates are per second"
            )
        if market.fitted_interval and not math.isclose(market.fitted_interval, task.interval, rel_tol=1e-6):
            warnings.warn(
                f"This market was fitted to the book as seen every {market.fitted_interval:g} s, and task.interval is "
                f"now {task.interval:g}, at which its predictions may not hold. Fit it again, with "
                f"calibrate --set task.interval={task.interval:g}.",
                ModelWarning,
                stacklevel=1,
            )
        return self
