"""The Gaussian processes' time and memory on US bonds, and the cost of one day's update."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from common import US_BONDS, peak_gb, timed, warm
from replaying import replayed
from thin_markets import DYNAMIC, us_bonds

import termstruct as ts

TURNS = 3


def whole_history():
    """Each model on 512 dates. The peak memory is that of the largest so far."""
    quotes = us_bonds(-512)
    peer = warm(lambda: ts.fit(quotes, "svensson").stats)[0]
    for model in "gaussian-process", DYNAMIC, ts.DynamicGaussianProcess(smooth=True):
        seconds, compiling, _ = warm(lambda x=model: ts.fit(quotes, x).stats, repeats=2)
        print(
            f"{model}: {seconds:.1f} s, {seconds / peer:.0f} times Svensson's {peer:.2f} s; "
            f"{compiling:.0f} s to compile; {peak_gb():.2f} GB",
            flush=True,
        )


def smoothing():
    """The dynamic model without and with smoothing, in turns."""
    quotes = us_bonds(-512)

    def seconds(smooth):
        return timed(lambda: ts.fit(quotes, ts.DynamicGaussianProcess(smooth=smooth)).stats)[0]

    plain, smoothed = np.array([[seconds(False), seconds(True)] for _ in range(5)])[1:].T
    print(f"smoothing multiplies the time by {(smoothed / plain).round(2)}")


def host_share():
    """What a device cannot speed up, for the model of one date."""
    quotes = us_bonds(-512)

    def job():
        return ts.fit(quotes, "gaussian-process").stats

    host = replayed(job)
    shares = [timed(host)[0] / timed(job)[0] for _ in range(5)]
    print(f"with the kernels replayed, {np.median(shares):.0%} of gaussian-process's time remains")


def daily_job(folder):
    """The command adds the same day to a short history and to a long one, with kept code."""
    bonds = pd.read_csv(US_BONDS)
    dates, kept = np.sort(bonds.date.unique()), {"TERMSTRUCT_COMPILE_CACHE": str(folder / "code")}

    def fit(days, *flags):
        bonds[bonds.date.isin(days)].to_csv(folder / "bonds.csv", index=False)
        line = [
            sys.executable,
            "-m",
            "termstruct",
            "fit",
            "bonds.csv",
            "--convention",
            "us-treasury",
        ]
        options = {"cwd": folder, "env": os.environ | kept, "capture_output": True, "check": True}
        return timed(lambda: subprocess.run([*line, *flags], **options))[0]

    def update(size):
        shutil.copytree(folder / str(size), folder / "today", dirs_exist_ok=True)
        return fit(dates[-1:], "--update", "today/fit.tsz", "--out", "today")

    sizes = 30, len(dates) - 1
    for size in sizes:
        fit(dates[-1 - size : -1], "--model", DYNAMIC, "--out", str(size))
    seconds = np.array([[*map(update, sizes)] for _ in range(1 + TURNS)])[1:]
    for size, own in zip(sizes, seconds.T, strict=True):
        saved = (folder / str(size) / "fit.tsz").stat().st_size / 1e6
        print(f"an update after {size:,} days: {np.median(own):.1f} s; the file had {saved:.1f} MB")
    print(f"ratios: {(seconds[:, 1] / seconds[:, 0]).round(2)}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ts.TermstructWarning)
    whole_history()
    smoothing()
    host_share()
    with TemporaryDirectory() as name:
        daily_job(Path(name))
