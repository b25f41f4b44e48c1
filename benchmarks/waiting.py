"""How long a user waits for one curve: in a warm process, in a new one, and the first time ever."""

from __future__ import annotations

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from common import DATA, timed, treasury_yields
from nss_engine import CalibrationConfig, calibrate

import termstruct as ts

CHECKOUT = Path(__file__).resolve().parents[1]
TURNS = 5
IMPORTS = "-c", "import jax.numpy, pandas"
JOBS = {
    name: ("-c", f"import termstruct as ts; {code}")
    for name, code in {
        "a fit of the example": "ts.fit(ts.example()).params",
        "a posterior of one of its dates": "ts.sample(ts.example().at('2006-06-13')).bands([30])",
    }.items()
}


def one_date() -> None:
    """The two tools take turns on each date, so that both meet the same load on the machine."""
    rows = [row.dropna() for _, row in treasury_yields().iloc[::40].iterrows()]
    config = CalibrationConfig(target="yield")
    tools = (
        lambda row: ts.fit(ts.Quotes.from_yields(row, unit="percent")).params,
        lambda row: calibrate(np.array(row.index), np.array(row), config),
    )
    seconds = [[timed(lambda x=x, row=row: x(row))[0] for x in tools] for row in rows]
    ours, theirs = np.median(seconds, axis=0)
    print(
        f"one date, from a Series to params: {1e3 * ours:.1f} ms; nss-engine {1e3 * theirs:.1f} "
        f"ms, {theirs / ours:.1f} times ours (medians of {len(rows)} dates)"
    )


def seconds_of(line: Sequence[object], folder: str, source: object = CHECKOUT) -> float:
    """Time a new process, which keeps its code in `folder`.

    It starts in `source`, so that it imports the termstruct there and not the installed one.
    """
    words = [sys.executable, *map(str, line)]
    own = os.environ | {"TERMSTRUCT_COMPILE_CACHE": folder}
    run = partial(subprocess.run, words, env=own, cwd=source, capture_output=True, check=True)
    return timed(run)[0]


def new_process(
    name: str, line: Sequence[object], peer: str, peer_seconds: Callable[[str], float]
) -> None:
    """In each turn the job runs with no kept code, then the peer, then the job with kept code."""
    turns = []
    for _ in range(TURNS):
        with tempfile.TemporaryDirectory() as folder:
            turns.append((seconds_of(line, folder), peer_seconds(folder), seconds_of(line, folder)))
    first, theirs, later = np.array(turns).T
    print(f"{name}, against the {np.median(theirs):.1f} s of {peer}:")
    for case, ours in (("with kept code", later), ("the first run ever", first)):
        ratios = ours / theirs
        print(
            f"  {case}: {np.median(ours):.1f} s, {np.median(ratios):.2f} times (from "
            f"{ratios.min():.2f} to {ratios.max():.2f})"
        )


def against_revision(revision: str) -> None:
    """The peer is our own code at a git revision, on the libraries that are installed now."""
    with tempfile.TemporaryDirectory() as source:
        for words in (["clone", CHECKOUT, source], ["-C", source, "checkout", revision]):
            subprocess.run(["git", *words, "--quiet"], check=True)
        compileall.compile_dir(source, quiet=1)  # as an installer would
        for name, line in JOBS.items():
            new_process(name, line, revision, partial(seconds_of, line, source=source))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="REVISION", help="compare with earlier code instead")
    if revision := parser.parse_args().against:
        against_revision(revision)
        return
    file = DATA.resolve() / "yields/ust_par_2024H1.csv"
    command = "-m", "termstruct", "fit", file, "--date", "2024-06-25"
    for name, line in (JOBS | {"the command on one date": command}).items():
        new_process(name, line, "the imports", partial(seconds_of, IMPORTS))
    one_date()


if __name__ == "__main__":
    main()
