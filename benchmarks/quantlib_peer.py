"""QuantLib's Svensson fit, on the same problem as ours."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import QuantLib as ql
from common import timed

# The betas, and the inverses of the decays. From here QuantLib is several times as fast as from a
# guess that is read off the yields, and no less accurate.
START = [0.04, -0.03, -0.02, 0.02, 0.5, 0.1]


def fit_dates(table: pd.DataFrame) -> tuple[float, pd.Series]:
    """The median seconds in Levenberg-Marquardt alone, and each date's weighted RMSE in bp."""
    seconds, errors = [], {}
    for date, bonds in table.groupby("date"):
        today = ql.Date(date.day, date.month, date.year)
        ql.Settings.instance().evaluationDate = today
        helpers = [_helper(bond, today) for bond in bonds.itertuples()]
        weights = 1 / (bonds.dirty_price * bonds.duration).to_numpy()
        fitting = ql.SvenssonFitting(
            ql.Array(list(weights / np.linalg.norm(weights))), ql.LevenbergMarquardt()
        )
        curve = ql.FittedBondDiscountCurve(
            today, helpers, ql.Actual365Fixed(), fitting, 1e-10, 10_000, ql.Array(START)
        )
        seconds.append(timed(curve.fitResults)[0])
        prices = [ql.BondFunctions.cleanPrice(helper.bond(), curve, today) for helper in helpers]
        errors[date] = 1e4 * np.sqrt(np.mean((weights * (prices - bonds.clean_price)) ** 2))
    return float(np.median(seconds)), pd.Series(errors)


def _helper(bond: Any, today: ql.Date) -> ql.BondHelper:
    end = ql.Date(bond.maturity.day, bond.maturity.month, bond.maturity.year)
    plain = ql.NullCalendar(), ql.Unadjusted, ql.Unadjusted, ql.DateGeneration.Backward
    dates = ql.Schedule(
        today - 400, end, ql.Period(ql.Semiannual), *plain, ql.Date.isEndOfMonth(end)
    )
    terms = [bond.coupon_pct / 100], ql.ActualActual(ql.ActualActual.ISMA), ql.Unadjusted
    return ql.BondHelper(
        ql.makeQuoteHandle(bond.clean_price), ql.FixedRateBond(0, 100, dates, *terms)
    )
