"""Throughput against our own code at a git revision: `revisions.py REVISION [JOB ...]`.

The two take turns, each in a process of its own, on the libraries that are installed now.
"""

from __future__ import annotations

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import US_BONDS, at_optimum, optimum, timed, treasury_bonds, treasury_yields
from thin_markets import us_bonds

import termstruct as ts

CHECKOUT = Path(__file__).resolve().parents[1]
TURNS = {"yields": 21, "bonds": 21, "gaussian-process": 5, "dynamic-gaussian-process": 5}


def serve() -> None:
    """Answer each job's name with its seconds, and with its share of optima or its error."""
    jobs = {
        "yields": partial(ts.Quotes.from_yields, treasury_yields(), unit="percent"),
        "bonds": partial(treasury_bonds, pd.read_csv(US_BONDS)),
    }
    for name in map(str.strip, sys.stdin):
        if name not in jobs:
            fit = partial(ts.fit, us_bonds(-512), name, progress=False)
            seconds, stats = timed(lambda fit=fit: fit().stats)
            print(seconds, f"{seconds:.2f} s, RMSE {stats.rmse_bp.mean():.3f} bp", flush=True)
            continue
        fitting, fit = timed(partial(ts.fit, jobs[name](), progress=False))
        reading, stats = timed(lambda fit=fit: fit.stats)
        errors, best = stats.rmse_bp, optimum("ust_yields_svensson.csv")
        if name == "bonds":
            table, best = fit.quotes.to_frame(), optimum("us_treasury_svensson.csv")
            squares = (fit.residuals.price_error / (table.dirty_price * table.duration)) ** 2
            errors = 1e4 * np.sqrt(squares.groupby(table.date).mean())
        print(fitting + reading, at_optimum(errors, best), flush=True)


def ask(worker: subprocess.Popen, name: str) -> tuple[float, str]:
    print(name, file=worker.stdin, flush=True)
    seconds, share = worker.stdout.readline().strip().split(" ", 1)
    return float(seconds), share


def compare(revision: str, *names: str) -> None:
    with TemporaryDirectory() as source:
        for words in (["clone", CHECKOUT, source], ["-C", source, "checkout", revision]):
            subprocess.run(["git", *words, "--quiet"], check=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        start = partial(subprocess.Popen, [sys.executable, __file__], **pipes)
        with (
            start(env=os.environ | {"PYTHONPATH": str(CHECKOUT)}) as now,
            start(env=os.environ | {"PYTHONPATH": source}) as then,
        ):
            for name in names or TURNS:
                pairs = [(ask(now, name), ask(then, name)) for _ in range(1 + TURNS[name])]
                ratios = [theirs[0] / ours[0] for ours, theirs in pairs[1:]]  # The first compiles.
                low, median, high = np.quantile(ratios, [0.25, 0.5, 0.75])
                print(f"{name}: {median:.2f} times as fast (quartiles {low:.2f} and {high:.2f})")
                print(f"  now, {pairs[-1][0][1]}; then, {pairs[-1][1][1]}", flush=True)


if __name__ == "__main__":
    compare(*sys.argv[1:]) if sys.argv[1:] else serve()
