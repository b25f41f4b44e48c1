"""Checking the terms of bonds: their coupons, their dates and any changes to them."""

import numpy as np
import pandas as pd

from termstruct.errors import InputError
from termstruct.market.calendars import Calendar, Dates
from termstruct.market.conventions import COUPON_FREQUENCIES, Convention
from termstruct.market.cycle import Cycle
from termstruct.market.schedule import cycle_of
from termstruct.market.screening import (
    LONGEST_MATURITY,
    Screen,
    as_numbers,
    checked_dates,
    label,
    required_dates,
    row_name,
    with_columns,
)

_LONGEST_WAIT = np.timedelta64(45, "D")  # from a when-issued quote to the issue


def checked_terms(
    frame: pd.DataFrame, screen: Screen, settlement: Dates, convention: Convention
) -> tuple[pd.DataFrame, Dates]:
    """Each row's coupon, dates and frequency, with impossible ones flagged, and its settlement.

    A bond that is quoted before its issue settles on its issue date.
    """
    coupon = as_numbers(frame.coupon_pct)
    screen.flag(
        ~((coupon >= 0) & (coupon <= 100)),
        lambda i: (
            f"coupon_pct is {frame.coupon_pct.iloc[i]}. Give the yearly coupon in percent, "
            "or 0 for a bill."
        ),
    )
    paying = np.flatnonzero(screen.good & (coupon > 0))
    if len(paying) and coupon[paying].max() < 0.2:
        screen.warn(
            f"Every coupon_pct is below 0.2, such as {coupon[paying[0]]:g} in "
            f"{screen.where(paying[0])}. If these are decimals, multiply them by 100."
        )

    issue = checked_dates(frame, "issue_date", screen)
    screen.flag(
        issue > settlement + _LONGEST_WAIT,
        lambda i: (
            f"it is issued on {label(issue[i])}, long after settlement on "
            f"{label(settlement[i])}. Check the date, or remove the row."
        ),
    )
    settlement = np.where(issue > settlement, issue, settlement)
    maturity = checked_dates(frame, "maturity", screen, required=True)
    screen.flag(
        maturity <= settlement,
        lambda i: (
            f"it matures on {label(maturity[i])}, which is not after settlement on "
            f"{label(settlement[i])}. Remove it, or check the century of the maturity."
        ),
    )
    screen.flag(
        maturity > settlement + np.timedelta64(int(366 * LONGEST_MATURITY), "D"),
        lambda i: (
            f"it matures on {label(maturity[i])}, over {LONGEST_MATURITY:g} years away. "
            "Check the date."
        ),
    )

    frequency = np.full(len(frame), float(convention.frequency))
    if "frequency" in frame:
        given = as_numbers(frame.frequency)
        frequency = np.where(
            frame.frequency.isna() | ((given == 0) & (coupon == 0)), frequency, given
        )
        screen.flag(
            ~np.isin(frequency, COUPON_FREQUENCIES),
            lambda i: f"frequency is {frame.frequency.iloc[i]}. Use one of {COUPON_FREQUENCIES}.",
        )
    periods = np.where(screen.good, frequency, 1).astype(np.int64)

    dated, first = (
        checked_dates(frame, "dated_date", screen),
        checked_dates(frame, "first_coupon_date", screen),
    )
    dated = np.where(np.isnat(dated), issue, dated)
    screen.flag(
        dated > settlement,
        lambda i: (
            f"its dated_date, {label(dated[i])}, is after settlement on {label(settlement[i])}. "
            "If it is not issued yet, give its issue_date too."
        ),
    )
    screen.flag(
        ~np.isnat(first) & ~((dated < first) & (first <= maturity)),
        lambda i: (
            f"first_coupon_date {label(first[i])} must lie after an issue_date and no "
            "later than maturity. Give both dates."
        ),
    )
    terms = pd.DataFrame(
        {
            "id": screen.ids,
            "coupon_pct": coupon,
            "maturity": maturity,
            "frequency": periods,
            "dated_date": dated,
            "first_coupon_date": first,
        }
    )
    last = checked_dates(frame, "last_coupon_date", screen)
    terms["last_coupon_date"] = _odd_last(terms, last, settlement, screen, convention)
    off_cycle = screen.good & ~np.isnat(first) & (first != maturity)
    cycle = cycle_of(terms[off_cycle], convention)
    off_cycle[off_cycle] = ~_on_cycle(cycle, first[off_cycle])
    screen.flag(
        off_cycle,
        lambda i: (
            f"first_coupon_date {label(first[i])} is not a whole number of periods before "
            "maturity. Check it, or give last_coupon_date if the last period is odd."
        ),
    )
    return terms, settlement


def _on_cycle(cycle: Cycle, dates: Dates) -> np.ndarray:
    return np.asarray(cycle.date(cycle.periods_after(dates)) == dates)


def _odd_last(
    terms: pd.DataFrame, last: Dates, settlement: Dates, screen: Screen, convention: Convention
) -> Dates:
    """The start of each bond's last period where that is odd, and otherwise NaT."""
    rows = np.flatnonzero(screen.good & ~np.isnat(last) & (terms.coupon_pct > 0))
    cycle = cycle_of(terms.assign(last_coupon_date=terms.maturity).iloc[rows], convention)
    left, odd = np.zeros(len(last), np.int64), np.zeros(len(last), bool)
    left[rows], odd[rows] = cycle.periods_after(last[rows]), ~_on_cycle(cycle, last[rows])
    # A regular date may be listed as a holiday moved it. And many lists give this name to the
    # latest payment, so a past date starts an odd period only if it is near the maturity.
    calendar, given, past = (
        Calendar(convention.calendar),
        last[rows],
        last[rows] <= settlement[rows],
    )
    before, after = cycle.date(left[rows]), cycle.date(left[rows] - 1)
    moved = (calendar.roll(before) == given) | (calendar.roll(after, "preceding") == given)
    near = np.minimum(given - before, after - given) <= np.timedelta64(4, "D")
    odd[rows] &= ~moved & ~(past & (near | (left[rows] > 2)))
    screen.flag(
        odd & ((left < 1) | (left > 2)),
        lambda i: (
            f"last_coupon_date {label(last[i])} must be a regular coupon date, or the start of an "
            "odd last period within two periods of maturity. Check it."
        ),
    )
    return np.where(odd, last, np.datetime64("NaT", "D"))


def checked_changes(schedule: pd.DataFrame, screen: Screen) -> pd.DataFrame:
    """The user's step-ups and repayments, checked and in order of date."""
    what = "The schedule"
    schedule = with_columns(schedule, what, ["id", "date"])
    amounts = ["coupon_pct", "principal_pct"]
    if not any(column in schedule for column in amounts):
        raise InputError(f"{what} needs a column coupon_pct, principal_pct or both.")
    schedule = schedule.reindex(columns=["id", "date", *amounts])
    changes = schedule.assign(
        date=required_dates(schedule, "date", what),
        **{column: as_numbers(schedule[column]) for column in amounts},
    )
    values = changes[amounts]
    total_repaid = changes.groupby("id").principal_pct.transform("sum")
    for bad, fault in (
        (~changes.id.isin(screen.ids), "no quote has this id. Check its spelling"),
        (changes.duplicated(["id", "date"]), "this date is listed twice. Merge the two rows"),
        (
            (schedule[amounts].notna() & ~((values >= 0) & (values <= 100))).any(axis=1),
            "coupon_pct and principal_pct must be numbers from 0 to 100, or empty",
        ),
        (
            total_repaid > 100 + 1e-6,
            "its repayments exceed 100. Give them in percent of original face",
        ),
    ):
        if bad.any():
            row = int(np.argmax(bad))
            where = f"{row_name(schedule.index, row)} (bond {schedule.id.iloc[row]})"
            raise InputError(f"{what}, {where}: {fault}.")
    return changes.sort_values("date", kind="stable", ignore_index=True)
