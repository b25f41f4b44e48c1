"""Each day's sample of bonds: its own trades, filtered and averaged, plus earlier days' quotes."""

from typing import cast

import numpy as np
import pandas as pd

from termstruct.array_types import Floats
from termstruct.curves.factor.nelson_siegel import NelsonSiegel
from termstruct.errors import TermstructError
from termstruct.estimation.least_squares.constraints import Constraints
from termstruct.estimation.least_squares.job import LeastSquares
from termstruct.estimation.problem.objective import Objective
from termstruct.estimation.repricing import reprice
from termstruct.estimation.trades import rules as steps
from termstruct.estimation.trades.rules import ISSUE, Reasons, Rules, averaged, borrowed
from termstruct.market.conventions import Convention
from termstruct.market.daycount import year_fraction
from termstruct.market.quotes import Quotes, arrays_of
from termstruct.market.screening import label


def daily_issues(
    trades: pd.DataFrame, reasons: Reasons, rules: Rules, convention: Convention, notes: list[str]
) -> pd.DataFrame:
    """One row per day and issue, whether traded that day or borrowed from an earlier one.

    Trades that are left out are recorded in `reasons`, and remarks are appended to `notes`. The
    days are taken in order, because a day can borrow only quotes that passed the earlier filters.
    """
    latest, days = averaged(trades.iloc[:0]), []
    for key, rows in sorted(trades.groupby("date").indices.items()):
        date, rows = pd.Timestamp(cast(pd.Timestamp, key)), rows[reasons[rows] == ""]
        if rules.outlier_ratio is not None and len(rows):
            day = trades.iloc[rows]
            more = borrowed(averaged(day), latest, date, rules, ends=False)
            errors = _yield_errors(day, more, rules, convention)
            if errors is None:
                notes.append(f"On {label(date)} there is no curve of yields to find outliers by.")
            else:
                reasons[rows] = steps.outliers(errors, rules.outlier_ratio)
                rows = rows[reasons[rows] == ""]
        if rules.median_tolerance is not None:
            day = trades.iloc[rows]
            reasons[rows] = steps.far_from_median(day, rules.median_days, rules.median_tolerance)
        own = averaged(trades.iloc[rows[reasons[rows] == ""]])
        days.append(pd.concat([own, borrowed(own, latest, date, rules)]).assign(date=date))
        latest = pd.concat([own, latest[latest.maturity > date]]).drop_duplicates(ISSUE)
    issues = pd.concat(days).sort_values(["date", *ISSUE], ignore_index=True)
    return issues[["date", "id", *issues.columns.drop(["date", "id"])]]


def _yield_errors(
    day: pd.DataFrame, more: pd.DataFrame, rules: Rules, convention: Convention
) -> Floats | None:
    """Each trade's yield minus a Nelson-Siegel fit to all the yields, or None if the fit fails."""
    points = pd.concat([day[[*ISSUE, "rate"]], more[[*ISSUE, "rate"]]])
    if len(points.drop_duplicates(ISSUE)) < rules.min_issues:
        return None
    years = year_fraction(day.date.iloc[0], points.maturity, convention.curve_day_count)
    # Least squares on the trades is least squares on each maturity's mean, weighted by its count.
    groups = points.rate.groupby(years)
    model, objective = NelsonSiegel(), Objective("yield", np.array(groups.size(), float), "squared")
    try:
        yields = arrays_of(Quotes.from_yields(groups.mean().rename(day.date.iloc[0])))
        found = LeastSquares(yields, model, objective, Constraints.of(model)).run(False)
    except TermstructError:
        return None
    if not found.ok.all():
        return None
    fitted = reprice(yields, found.curve).model_rate.to_numpy()[groups.ngroup().to_numpy()]
    return (points.rate.to_numpy() - fitted)[: len(day)]


def daily_counts(trades: pd.DataFrame, reasons: Reasons, issues: pd.DataFrame) -> pd.DataFrame:
    """How many trades and issues each day has, and how many were left out or borrowed."""
    days = pd.Series(reasons != "").groupby(trades.date.to_numpy())
    sample = (issues.traded_on != issues.date).groupby(issues.date)
    columns = {
        "n_trades": days.size(),
        "n_excluded": days.sum(),
        "n_issues": sample.size(),
        "n_borrowed": sample.sum(),
    }
    return pd.DataFrame(columns).fillna(0).astype(int).rename_axis("date")
