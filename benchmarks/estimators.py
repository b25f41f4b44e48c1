"""Each estimator against least squares, and kernel ridge against plain NumPy."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from common import processor_time, treasury_bonds, treasury_yields, warm
from threadpoolctl import threadpool_limits

import termstruct as ts

OPTIONS = (
    {"method": "ml"},
    {"method": "ml", "likelihood": "student-t"},
    {"method": "map"},
    {"method": "gmm"},
    {"decreasing": True},
)


def against_least_squares() -> None:
    """In these two years rates were near zero, so the sign constraint often binds."""
    quotes = ts.Quotes.from_yields(treasury_yields().loc["2020":"2021"], unit="percent")
    for options in OPTIONS:
        with warnings.catch_warnings(action="ignore"):
            seconds, compiling, fit = warm(lambda o=options: ts.fit(quotes, progress=False, **o), 5)
        plain = warm(lambda: ts.fit(quotes, progress=False), 5)[0]
        print(
            f"{options}: {seconds / plain:.1f} times least squares' {1e3 * plain:.0f} ms; "
            f"{(fit.stats.status == 'ok').sum()} of {len(quotes.dates)} dates; {compiling:.0f} s "
            "to compile"
        )


def plain_ridge(times: np.ndarray, cash: np.ndarray, prices: np.ndarray, risk: np.ndarray):
    """The discount factors at the payment times, as the method's authors would compute them."""
    a, shorter, decayed = 0.05, np.minimum.outer(times, times), np.exp(-0.05 * times)
    kernel = 2 * (1 - np.maximum.outer(decayed, decayed)) / a**3
    kernel -= shorter * np.add.outer(decayed, decayed) / a**2
    cross = cash @ kernel
    ridge = np.diag(risk**2 * len(prices) / (365 * times[-1]))
    return 1 + np.linalg.solve(cross @ cash.T + ridge, prices - cash.sum(axis=1)) @ cross


def kernel_ridge() -> None:
    """NumPy is handed its cash-flow matrices ready made, and gets its better number of threads."""
    quotes, inputs = treasury_bonds(), []
    for date in quotes.dates[::8]:
        flows, bonds = quotes.at(date).cashflows(), quotes.at(date).to_frame()
        cash = pd.crosstab(flows.id, flows.years, flows.amount, aggfunc="sum").loc[bonds.id]
        prices, risk = bonds.dirty_price, bonds.dirty_price * bonds.duration
        inputs.append([np.array(x) for x in (cash.columns, cash.fillna(0), prices, risk)])
    theirs = np.inf
    for threads in (1, None):
        with threadpool_limits(threads):
            seconds, _, discounts = warm(lambda: [plain_ridge(*x) for x in inputs])
        theirs = min(theirs, seconds / len(inputs))
    seconds, compiling, fit = warm(lambda: ts.fit(quotes, "kernel-ridge", progress=False))
    priced = warm(lambda: ts.fit(quotes, "kernel-ridge", progress=False).stats)[0]
    cores = processor_time(lambda: ts.fit(quotes, "kernel-ridge", progress=False)) / seconds
    gap = np.abs(fit.curve[8 * (len(inputs) - 1)].discount(inputs[-1][0]) - discounts[-1]).max()
    ours, priced = seconds / len(quotes.dates), priced / len(quotes.dates)
    print(
        f"kernel ridge: {1e3 * ours:.2f} ms a date on {cores:.1f} cores, "
        f"or {1e3 * priced:.2f} with every bond's yield "
        f"error; NumPy {1e3 * theirs:.2f} ms, {theirs / ours:.1f} or {theirs / priced:.1f} times "
        f"ours; discount factors agree to {gap:.0e}; {compiling:.1f} s to compile"
    )


if __name__ == "__main__":
    against_least_squares()
    kernel_ridge()
