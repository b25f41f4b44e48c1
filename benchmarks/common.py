"""What the benchmarks share: the reference data, a clock and a gauge of memory."""

from __future__ import annotations

import os
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import termstruct as ts

DATA = Path(os.environ.get("TERMSTRUCT_DATA", Path(__file__).parents[2] / "shared" / "data"))
US_BONDS = DATA / "bonds/us_treasury_2010_2016.csv.gz"


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds, and the result."""
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def processor_time(work: Callable[[], Any]) -> float:
    """The seconds of all cores together, for a comparison with a peer that uses one core."""
    began = time.process_time()
    work()
    return time.process_time() - began


def warm(work: Callable[[], Any], repeats: int = 3) -> tuple[float, float, Any]:
    """The best seconds after the first run, what the first took beyond that, and the result."""
    first, result = timed(work)
    best = min(timed(work)[0] for _ in range(repeats))
    return best, max(first - best, 0), result


def peak_gb(who: int = resource.RUSAGE_SELF) -> float:
    """The most memory that this process, or its largest child, has held."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def treasury_yields() -> pd.DataFrame:
    """8,069 dates by maturities, in percent."""
    table = pd.read_csv(DATA / "yields/ust_par_1990_2022.csv", index_col=0, parse_dates=True)
    table.columns = [int(name.split()[0]) / (12 if "Mo" in name else 1) for name in table]
    return table.dropna(how="all").sort_index()


def treasury_bonds(table: pd.DataFrame | None = None) -> ts.Quotes:
    """1,536 dates of bonds, with same-day settlement and unmoved payments, as the optima have."""
    table = pd.read_csv(US_BONDS) if table is None else table
    return ts.Quotes.from_bonds(table, "us-treasury", settlement_days=0, move_payments=False)


def optimum(name: str) -> pd.Series:
    """The reference RMSE in basis points, by date."""
    return pd.read_csv(DATA / "optima" / name, index_col=0, parse_dates=True).rmse_bp


def at_optimum(rmse_bp: pd.Series, best: pd.Series) -> str:
    """The share of the reference dates within 0.1 bp of it."""
    excess = rmse_bp.reindex(best.index.intersection(rmse_bp.index)) - best
    excess = excess[excess.index.isin(rmse_bp.index)]
    return (
        f"{(excess <= 0.1).mean():.1%} of {len(excess)} dates at the optimum, worst "
        f"{excess.max():+.3f} bp"
    )
