"""Svensson on US yields and bond prices, against the peers. `--all-dates` gives them every date."""

from __future__ import annotations

import os
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import quantlib_peer
from common import (
    US_BONDS,
    at_optimum,
    optimum,
    peak_gb,
    processor_time,
    timed,
    treasury_bonds,
    treasury_yields,
)
from nelson_siegel_svensson.calibrate import calibrate_nss_ols
from nss_engine import CalibrationConfig, calibrate
from replaying import replayed

import termstruct as ts

PEERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "nelson-siegel-svensson": lambda t, y: calibrate_nss_ols(t, y)[0](t),
    "nss-engine": lambda t, y: calibrate(t, y, CalibrationConfig(target="yield")).fitted,
}

TURNS = 7
"""The machine's speed drifts, so two things that are compared take this many turns each."""

Job = Callable[[], tuple[float, ts.Fit]]


def ours(name: str, build: Callable[[], ts.Quotes]) -> Job:
    """Report on a job, and return it. It gives the seconds per date of a fit with its `stats`.

    Each run gets new quotes, so that nothing is left over from the last.
    """

    def run() -> tuple[float, ts.Fit]:
        quotes = build()
        fitting, result = timed(lambda: ts.fit(quotes, "svensson", progress=False))
        return (fitting + timed(lambda: result.stats)[0]) / len(quotes.dates), result

    first, result = run()
    assert (result.stats.status == "ok").all()
    replay = replayed(run)
    # A replay is brief, and so noisy that this comparison needs more turns.
    whole, host = np.array([(run()[0], replay()[0]) for _ in range(4 * TURNS)]).T
    low, share, high = np.quantile(host / whole, [0.25, 0.5, 0.75])
    seconds, quotes, dates = np.median(whole), build(), len(result.stats)
    cores = processor_time(lambda: ts.fit(quotes, progress=False).stats) / dates / seconds
    largest = result.params.filter(like="beta").abs().max().max()
    print(
        f"{name}: {1e3 * seconds:.3f} ms a date on {cores:.1f} cores, "
        f"{(first - seconds) * dates:.1f} s to compile, largest beta {100 * largest:.0f} points; "
        f"with the kernels replayed, {share:.1%} of the time remains (quartiles {low:.1%} and "
        f"{high:.1%})"
    )
    return run


def race(
    name: str, job: Job, best: pd.Series, peer: Callable[[pd.Index], tuple[float, pd.Series]]
) -> float:
    """Report on a peer, which fits some of the dates in each turn. Return its seconds per date."""
    dates = job()[1].quotes.dates if "--all-dates" in sys.argv else best.index
    turns = [(job()[0], *peer(dates[turn::TURNS])) for turn in range(TURNS)]
    own, theirs, errors = zip(*turns, strict=True)
    ratios, errors = np.divide(theirs, own), pd.concat(errors)
    print(
        f"{name}: {1e3 * np.median(theirs):.1f} ms a date on {len(dates)}, {np.median(ratios):.0f} "
        f"times ours (from {ratios.min():.0f} to {ratios.max():.0f})\n"
        f"  {at_optimum(errors, best)}, {errors.isna().mean():.1%} raised"
    )
    return np.median(theirs)


def yields() -> None:
    table, best = treasury_yields(), optimum("ust_yields_svensson.csv")
    zero = ours("zero yields", lambda: ts.Quotes.from_yields(table, unit="percent"))
    print(f"  {at_optimum(zero()[1].stats.rmse_bp, best)}")
    ours("par yields", lambda: ts.Quotes.from_yields(table, kind="par", unit="percent"))

    def fit_dates(peer: Callable, dates: pd.Index) -> tuple[float, pd.Series]:
        def rmse(years: np.ndarray, rates: np.ndarray) -> float:
            try:
                return 100 * np.sqrt(np.mean((peer(years, rates) - rates) ** 2))
            except np.linalg.LinAlgError:
                return np.nan

        rows = (table.loc[date].dropna() for date in dates)
        inputs = [(np.array(row.index), np.array(row)) for row in rows]
        with warnings.catch_warnings(action="ignore"):
            seconds, errors = timed(lambda: [rmse(*x) for x in inputs])
        return seconds / len(dates), pd.Series(errors, dates)

    for name, peer in PEERS.items():
        race(name, zero, best, partial(fit_dates, peer))


def bonds() -> float:
    job = ours("bond prices", partial(treasury_bonds, pd.read_csv(US_BONDS)))
    result, best = job()[1], optimum("us_treasury_svensson.csv")
    table = result.quotes.to_frame()
    squares = (result.residuals.price_error / (table.dirty_price * table.duration)) ** 2
    print(f"  {at_optimum(1e4 * np.sqrt(squares.groupby(table.date).mean()), best)}")
    return race(
        "QuantLib, on its median date",
        job,
        best,
        lambda dates: quantlib_peer.fit_dates(table[table.date.isin(dates)]),
    )


def cold_command() -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        line = [
            sys.executable,
            "-m",
            "termstruct",
            "fit",
            str(US_BONDS),
            "--convention",
            "us-treasury",
        ]
        empty = os.environ | {"TERMSTRUCT_COMPILE_CACHE": f"{folder}/code"}
        seconds = timed(
            lambda: subprocess.run(
                [*line, "--out", f"{folder}/out"], env=empty, capture_output=True, check=True
            )
        )[0]
    return seconds, peak_gb(resource.RUSAGE_CHILDREN)


def main() -> None:
    seconds, memory = cold_command()  # first, while this process is small
    yields()
    theirs = bonds()
    print(
        f"the command, cold: {seconds:.1f} s, which is QuantLib's time for {seconds / theirs:.0f} "
        f"dates; {memory:.2f} GB"
    )


if __name__ == "__main__":
    main()
