"""Svensson on US yields and bond prices, against the peers. `--all-dates` gives them every date."""

from __future__ import annotations

import collections
import contextlib
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import jax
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

import termstruct as ts
from termstruct.runtime.kernel import Kernel

PEERS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "nelson-siegel-svensson": lambda t, y: calibrate_nss_ols(t, y)[0](t),
    "nss-engine": lambda t, y: calibrate(t, y, CalibrationConfig(target="yield")).fitted,
}


def ours(name: str, build: Callable[[], ts.Quotes]) -> tuple[float, ts.Fit]:
    """Seconds a date through ts.fit, with its table of errors.

    Each run gets new quotes, so that nothing is left over from the last.
    """

    def run() -> tuple[float, ts.Fit]:
        quotes = build()
        fitting, result = timed(lambda: ts.fit(quotes, "svensson", progress=False))
        return fitting + timed(lambda: result.stats)[0], result

    first, result = run()
    assert (result.stats.status == "ok").all()
    seconds = min(run()[0] for _ in range(5))
    quotes = build()
    cores = processor_time(lambda: ts.fit(quotes, progress=False).stats) / seconds
    with replaying(run):
        host = min(run()[0] for _ in range(5))
    dates, largest = len(result.stats), result.params.filter(like="beta").abs().max().max()
    print(
        f"{name}: {1e3 * seconds / dates:.3f} ms a date on {cores:.1f} cores, "
        f"{first - seconds:.1f} s to compile, "
        f"largest beta {100 * largest:.0f} points; with the kernels replayed, {host / seconds:.1%} "
        "of the time remains"
    )
    return seconds / dates, result


@contextlib.contextmanager
def replaying(job: Callable[[], object]) -> Iterator[None]:
    """Record a job's kernel calls. Inside the block they return their results at no cost."""
    run, results = Kernel.run, collections.defaultdict(list)

    def key(kernel: Kernel, args: tuple) -> tuple:
        return kernel, *map(np.shape, jax.tree.leaves(args[kernel.static :]))

    def record(kernel: Kernel, device: object, args: tuple) -> object:
        results[key(kernel, args)].append(result := run(kernel, device, args))
        return result

    with mock.patch.object(Kernel, "run", record):
        job()
    # Threads may swap the results of two chunks of one shape, which changes nothing that is timed.
    turns = {name: itertools.cycle(found) for name, found in results.items()}
    with mock.patch.object(Kernel, "run", lambda kernel, _, args: next(turns[key(kernel, args)])):
        yield


def yields() -> None:
    table, best = treasury_yields(), optimum("ust_yields_svensson.csv")
    zero, result = ours("zero yields", lambda: ts.Quotes.from_yields(table, unit="percent"))
    print(f"  {at_optimum(result.stats.rmse_bp, best)}")
    par = ours("par yields", lambda: ts.Quotes.from_yields(table, kind="par", unit="percent"))[0]
    print(f"  {par / zero:.1f} times a zero-yield fit")
    rows = {
        date: row.dropna()
        for date, row in table.iterrows()
        if date in best or "--all-dates" in sys.argv
    }
    for name, peer in PEERS.items():

        def rmse(row: pd.Series, peer: Callable = peer) -> float:
            try:
                return 100 * np.sqrt(np.mean((peer(np.array(row.index), np.array(row)) - row) ** 2))
            except np.linalg.LinAlgError:
                return np.nan

        with warnings.catch_warnings(action="ignore"):
            seconds, errors = timed(
                lambda: pd.Series({date: rmse(row) for date, row in rows.items()})
            )
        seconds /= len(rows)
        print(
            f"{name}: {1e3 * seconds:.1f} ms a date on {len(rows)}, {seconds / zero:.0f} times ours"
        )
        print(f"  {at_optimum(errors, best)}, {errors.isna().mean():.1%} raised")


def bonds() -> float:
    seconds, result = ours("bond prices", partial(treasury_bonds, pd.read_csv(US_BONDS)))
    table, best = result.quotes.to_frame(), optimum("us_treasury_svensson.csv")
    squares = (result.residuals.price_error / (table.dirty_price * table.duration)) ** 2
    print(f"  {at_optimum(1e4 * np.sqrt(squares.groupby(table.date).mean()), best)}")
    table = table if "--all-dates" in sys.argv else table[table.date.isin(best.index)]
    theirs, errors = quantlib_peer.fit_dates(table)
    print(
        f"QuantLib: {1e3 * theirs:.0f} ms on the median date of {len(errors)}, "
        f"{theirs / seconds:.0f} times ours"
    )
    print(f"  {at_optimum(errors, best)}")
    return theirs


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
