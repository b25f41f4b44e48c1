"""Repricing: from discount factors to the price and the quoted rate of any quote.

Compiled estimators hold the cash flows in a compressed form, but use the same `par_rate`.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any, Self, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from termstruct.array_types import Floats, Ints
from termstruct.market.arrays import QuoteArrays
from termstruct.market.compounding import Compounding, convert, from_continuous


def par_rate(
    floating_leg: Any, annuity: Any, frequency: int, compounding: Compounding, xp: ModuleType = np
) -> Any:
    """The quoted rate of a par bond or swap, whose coupon rate is `floating_leg` / `annuity`.

    `floating_leg` is 1 minus the discount factor at maturity.
    """
    return convert(floating_leg / annuity, frequency, compounding, xp)


def quoted_rates(quotes: QuoteArrays, prices: Any, annuities: Any, last: Any) -> Floats:
    """The rates of quotes other than bonds, given their values and `last` log discount factors."""
    flows, compounding = quotes.flows, quotes.compounding or "continuous"
    if flows.accruals is not None:
        shortfall = quotes.column("dirty_price") - prices
        return quotes.column("rate") + shortfall / (100 * annuities)
    if quotes.frequency:
        return par_rate(-np.expm1(last), annuities, quotes.frequency, compounding)
    years = flows.maturities
    return from_continuous(-last / years, years, compounding)


def at_issue(values: Any, first: Any, second: Any, time: Any, log: Any, xp: ModuleType = np) -> Any:
    """Present values as prices. A when-issued bond's is a forward one: see `bought_later`.

    `first` and `second` are the amounts of each quote's first two flows. `time` is the yield time
    of the second, and `log` is its log discount factor.
    """
    later = (second == -first) & (time == 0)
    return xp.where(later, first + (values - first) * xp.exp(-xp.where(later, log, 0)), values)


@dataclasses.dataclass(frozen=True)
class Repricer:
    """The prices and rates that a curve gives to some quotes, along the last axis of each result.

    Attributes:
        log_discounts: The log discount factors at the payment times. For a batch of curves, the
            first axis runs over the curves.
        columns: The position of each cash flow's time along the last axis of `log_discounts`.
    """

    quotes: QuoteArrays
    log_discounts: Floats
    columns: Ints

    @classmethod
    def on(cls, quotes: QuoteArrays, log_discount: Callable[[Floats], ArrayLike]) -> Self:
        """Reprice one date's quotes, given the log discount factor as a function of years."""
        used, columns = np.unique(quotes.flows.slots, return_inverse=True)
        # JAX compiles once per array length, so the times are padded to a multiple of 64.
        times = np.resize(quotes.flows.times[used], 64 * math.ceil(len(used) / 64))
        return cls(quotes, np.asarray(log_discount(times))[..., : len(used)], columns)

    @cached_property
    def prices(self) -> Floats:
        """Dirty prices, per 100 of face."""
        flows, values = self.quotes.flows, self._present_value(self.quotes.flows.amounts)
        first = flows.offsets[:-1]
        second = np.minimum(first + 1, len(flows.amounts) - 1)
        logs = self.log_discounts[..., self.columns[second]]
        return at_issue(
            values, flows.amounts[first], flows.amounts[second], flows.yield_times[second], logs
        )

    def annuities(self, frequency: int) -> Floats:
        """The value of a coupon rate of 1 on each par bond or swap, per unit of face."""
        return self._present_value(cast(Floats, self.quotes.flows.accruing(frequency).accruals))

    @property
    def rates(self) -> Floats:
        """Rates in the market's own convention. For bonds, this works on a single curve only."""
        quotes, flows = self.quotes, self.quotes.flows
        if quotes.kind == "bond":
            return quotes.yields_at(self.prices)
        last = self.log_discounts[..., self.columns[flows.offsets[1:] - 1]]
        annuities = self.annuities(quotes.frequency) if quotes.frequency else None
        return quoted_rates(quotes, self.prices, annuities, last)

    @property
    def quoted(self) -> Floats:
        """What the market quotes: the price of a bond, and otherwise the rate."""
        return self.prices if self.quotes.kind == "bond" else self.rates

    def _present_value(self, amounts: Floats) -> Floats:
        flows, discounts = self.quotes.flows, np.exp(self.log_discounts)
        shape = len(flows), discounts.shape[-1]
        payments = scipy.sparse.csr_array((amounts, self.columns, flows.offsets), shape)
        return np.asarray(payments @ discounts.T).T
