"""Ten times the dates. Each model runs in a process of its own, which gives its peak memory."""

from __future__ import annotations

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
from common import US_BONDS, peak_gb, timed, treasury_bonds

import termstruct as ts

# The shorter history's dates, and the turns that the two histories take.
JOBS = {"svensson": (1536, 5), "gaussian-process": (512, 2), "dynamic-gaussian-process": (512, 1)}


def history(dates: int, copies: int) -> ts.Quotes:
    """The last dates of US bonds, and copies of them eight years apart."""
    bonds = pd.read_csv(US_BONDS, parse_dates=["date", "maturity"])
    bonds = bonds[bonds.date.isin(np.sort(bonds.date.unique())[-dates:])]
    moved = (pd.DateOffset(years=8 * k) for k in range(copies))
    # Each copy has the same bonds, which the dynamic model then finds again with new maturities.
    return treasury_bonds(
        pd.concat(
            [bonds.assign(date=bonds.date + by, maturity=bonds.maturity + by) for by in moved]
        )
    )


def main(model: str) -> None:
    warnings.simplefilter("ignore", ts.TermstructWarning)
    dates, turns = JOBS[model]
    short, long = history(dates, 1), history(dates, 10)

    def seconds(quotes: ts.Quotes) -> float:
        return timed(lambda: ts.fit(quotes, model, progress=False).stats)[0]

    for quotes in (short, long)[
        : 1 + (turns > 1)
    ]:  # to compile; the filter's blocks have one shape
        seconds(quotes)
    pairs = np.array([(seconds(short), seconds(long)) for _ in range(turns)])
    ratios, (tenth, whole) = pairs[:, 1] / pairs[:, 0], np.median(pairs, axis=0)
    times = f"{np.median(ratios):.1f} times (from {ratios.min():.1f} to {ratios.max():.1f})"
    print(f"{model}, {10 * dates:,} dates: {whole:.1f} s, or {times} {tenth:.2f} s")
    print(f"  {peak_gb():.1f} GB", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        main(sys.argv[1])
    else:
        for name in JOBS:
            subprocess.run([sys.executable, __file__, name], check=True)
