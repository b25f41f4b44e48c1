"""How a bond's quoted yield q follows from its dirty price P.

A compound yield discounts every payment, over periods of a fixed length:

    P - offset = sum of amount x (1 + q x period) ^ (-t / period).

A simple yield earns interest once, or twice for a US bill of over six months:

    (P - offset) (1 + q x period) (1 + q x rest) = redemption.

The offset is the part of the accrued interest that the market's formula leaves out.
"""

from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from termstruct.array_types import Floats
from termstruct.market.cashflows import CashFlows
from termstruct.market.compounding import Compounding


class YieldRule(NamedTuple):
    """The terms of these formulas, with one entry per bond. Times are in years.

    A `period` of 0 is continuous compounding, and a `redemption` of 0 marks a compound yield.
    """

    period: Any
    offset: Any
    redemption: Any
    rest: Any

    @classmethod
    def of(cls, table: pd.DataFrame, flows: CashFlows, compounding: Compounding | None) -> Self:
        """The rule of some bonds. By default each compounds as often as it pays."""
        usual = np.zeros(len(table))
        if compounding != "continuous":
            usual += 1 / np.asarray(compounding or table.frequency, float)
        if flows.yield_terms is None:
            return cls(usual, *np.zeros((3, len(table))))
        period, *others = flows.yield_terms.T
        return cls(np.where(period > 0, period, usual), *others)

    def rates(self, continuous: Any, prices: Any, xp: ModuleType = np) -> Any:
        """The quoted yields at some prices, given the continuous yields at price minus offset."""
        periodic, simple = self.period > 0, self.redemption > 0
        period = xp.where(periodic, self.period, 1.0)
        compound = xp.where(periodic, xp.expm1(continuous * period) / period, continuous)
        gain = xp.where(simple, self.redemption / (prices - self.offset) - 1, 0)
        years = period + self.rest
        root = xp.sqrt(years**2 + 4 * period * self.rest * gain)
        return xp.where(simple, 2 * gain / (years + root), compound)

    def prices(self, flows: CashFlows, rates: Floats, xp: ModuleType = np) -> Floats:
        """The dirty prices at some quoted yields."""
        growth = (1 + rates * self.period) * (1 + rates * self.rest)
        compound = flows.moments(self._continuous(rates, xp)).value
        return self.offset + xp.where(self.redemption > 0, self.redemption / growth, compound)

    def duration(self, rates: Floats, prices: Floats, time: Floats, xp: ModuleType = np) -> Floats:
        """Modified duration in the quoted yield, given the Macaulay duration."""
        growth = 1 + rates * self.period
        simple = (self.period / growth + self.rest / (1 + rates * self.rest)) * (
            1 - self.offset / prices
        )
        return xp.where(self.redemption > 0, simple, time / growth)

    def risk(
        self, rates: Floats, prices: Floats, time: Floats, squared_time: Floats
    ) -> tuple[Floats, Floats]:
        """Modified duration and convexity in the quoted yield, given the payments' `Moments`."""
        growth = 1 + rates * self.period
        first, second = self.period / growth, self.rest / (1 + rates * self.rest)
        simple = 2 * (first**2 + first * second + second**2) * (1 - self.offset / prices)
        compound = (squared_time + time * self.period) / growth**2
        return self.duration(rates, prices, time), np.where(self.redemption > 0, simple, compound)

    def _continuous(self, rates: Floats, xp: ModuleType) -> Floats:
        period = np.where(self.period > 0, self.period, 1)
        return xp.where(self.period > 0, xp.log1p(rates * self.period) / period, rates)
