"""The last step in building bond quotes: their yields, durations and convexities."""

import numpy as np
import pandas as pd

from termstruct.market.arrays import QuoteArrays
from termstruct.market.cashflows import CashFlows
from termstruct.market.compounding import Compounding
from termstruct.market.plausible import WILD, remark_on_extremes
from termstruct.market.screening import Screen
from termstruct.market.yield_rules import YieldRule

_LOWEST_YIELD = -0.5
# A distressed bond may yield anything, but one that would return this many times its price has
# been priced per 1 of face.
_MOST_RETURNED = 40


def priced_arrays(
    screen: Screen,
    frame: pd.DataFrame,
    table: pd.DataFrame,
    flows: CashFlows,
    compounding: Compounding | None,
) -> QuoteArrays:
    """Add yields and durations to priced bonds, and reject prices with no plausible yield.

    `table` and `flows` hold the good rows of the user's `frame`, whose other columns are kept.
    """
    prices = table.dirty_price.to_numpy()
    rule = YieldRule.of(table, flows, compounding)
    continuous, moments = flows.yields(prices)
    quoted, at_quoted = continuous, moments
    if rule.offset.any():
        quoted, at_quoted = flows.yields(prices - rule.offset, continuous)
    rows = np.flatnonzero(screen.good)
    with np.errstate(all="ignore"):
        rates = rule.rates(quoted, prices)
        modified, convexity = rule.risk(rates, prices, *at_quoted[1:])
    table = table.assign(
        years=flows.maturities,
        rate=rates,
        duration=moments.time,
        modified_duration=modified,
        convexity=convexity,
    )
    # In a bond's last weeks, an error of one tick gives an extreme yield, so it is scaled down.
    scaled = continuous * np.minimum(moments.time / 0.25, 1)
    distressed = continuous * moments.time < np.log(_MOST_RETURNED)
    possible = (scaled > _LOWEST_YIELD) & ((scaled < WILD) | distressed) & (moments.time > 0)
    implausible = ~(possible & np.isfinite(rates))
    screen.flag_good(implausible, lambda i: _implausible(prices[i], table.rate.iloc[i]))
    problems = screen.problems()
    remark_on_extremes(screen, rates[~implausible])

    first = ["date", "id", "years", "rate", "accrued", "dirty_price", "duration"]
    extra = frame.drop(columns=[*table.columns, *first], errors="ignore").iloc[rows]
    table = pd.concat([table, extra.reset_index(drop=True)], axis=1)
    table = table.assign(date=screen.dates[rows], id=screen.ids[rows])
    kept = np.flatnonzero(~implausible)
    order = kept[np.argsort(table.date.to_numpy()[kept], kind="stable")]
    table = table[[*first, *table.columns.drop(first)]]
    if not (in_order := np.array_equal(order, np.arange(len(table)))):
        table, flows = table.iloc[order].reset_index(drop=True), flows.take(order)
    dates = screen.dates.unique().sort_values().rename("date")
    notes = tuple(screen.notes)
    quotes = QuoteArrays("bond", compounding, None, dates, table, flows, problems, notes)
    return quotes.with_yields((continuous, moments)) if in_order else quotes


def _implausible(price: float, rate: float) -> str:
    gives = f"a yield of {rate:.1%}" if abs(rate) < 1e3 else "no sensible yield"
    return f"the dirty price {price:g} gives {gives}. Give prices and cash flows per 100 of face."
