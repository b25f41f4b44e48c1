"""The yield formula that a market applies to each of its bonds and bills."""

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Mask
from termstruct.market.calendars import Calendar, Dates
from termstruct.market.cashflows import CashFlows
from termstruct.market.conventions import Convention
from termstruct.market.daycount import day_in_month, month_and_day, year_fraction


def yield_terms(
    terms: pd.DataFrame,
    settlement: Dates,
    flows: CashFlows,
    accrued: tuple[Floats, Floats],
    plain: Mask,
    rules: Convention,
) -> Floats | None:
    """The fields of `YieldRule`, with one row per bond, or None if all are the usual ones.

    `accrued` is the interest that the buyer pays, and what the coupons' own day count would give.
    `plain` marks the bonds that have no step-ups or early repayments.
    """
    found = np.zeros((len(terms), 4), order="F")  # It is read by column.
    period, offset, redemption, rest = found.T
    coupon, matures = terms.coupon_pct.to_numpy(), terms.maturity.to_numpy("datetime64[D]")
    days, last = (matures - settlement).astype(np.int64), flows.offsets[1:] - 1
    period[:] = rules.period_days / 360
    offset[:] = accrued[0] - accrued[1]
    bills = (coupon == 0) & (days <= 366)

    if rules.simple_yields == "always":
        # The coupons and the gain to maturity are spread evenly over the clean price.
        rows = np.flatnonzero(plain & ~bills)
        without_leap = year_fraction(settlement[rows], matures[rows], "NL/365")
        period[rows] = np.where(without_leap < 1, days[rows] / 365, without_leap)
        offset[rows], redemption[rows] = accrued[0][rows], 100 + coupon[rows] * period[rows]
    elif rules.simple_yields != "never":
        rows = np.flatnonzero((flows.counts == 1) & (coupon > 0))
        period[rows] = flows.yield_times[last[rows]]
        if rules.simple_day_count:
            ends = matures[rows]
            if rules.simple_yields == "last period, to payment":
                ends = Calendar(rules.calendar).roll(ends)
            period[rows] = year_fraction(settlement[rows], ends, rules.simple_day_count)
        offset[rows], redemption[rows] = 0, flows.amounts[last[rows]]

    if rules.bill_yields != "compound":
        rows = np.flatnonzero(bills)
        years = year_fraction(settlement[rows], matures[rows], rules.bill_day_count)
        if rules.bill_yields == "investment rate":
            years = days[rows] / _days_in_next_year(settlement[rows])
            rest[rows] = np.maximum(years - 0.5, 0)
        period[rows], redemption[rows] = years - rest[rows], 100
    return found if found.any() else None


def _days_in_next_year(dates: Dates) -> Floats:
    """366 if a 29 February falls in the year after each date, and otherwise 365."""
    month, day = month_and_day(dates)
    return (day_in_month(month + 12, day) - dates).astype(float)
