"""How long a user waits for one curve: in a warm process, in a new one, and the first time ever."""

from __future__ import annotations

import argparse
import compileall
import os
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from common import DATA, timed, treasury_yields
from nss_engine import CalibrationConfig, calibrate

import termstruct as ts

CHECKOUT = Path(__file__).resolve().parents[1]
TURNS = 5


class Process(NamedTuple):
    """The arguments of a new Python, which starts in `source` and imports the termstruct there."""

    name: str
    line: Sequence[object]
    source: Path = CHECKOUT


IMPORTS = Process("the imports", ("-c", "import jax.numpy, pandas"))
JOBS = [
    Process(name, ("-c", f"import termstruct as ts; {code}"))
    for name, code in {
        "a fit of the example": "ts.fit(ts.example()).params",
        "a posterior of one of its dates": "ts.sample(ts.example().at('2006-06-13')).bands([30])",
    }.items()
]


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


def seconds_of(process: Process, folder: str) -> float:
    """Time a new process, which keeps its code in `folder`."""
    words = [sys.executable, *map(str, process.line)]
    own = os.environ | {"TERMSTRUCT_COMPILE_CACHE": folder}
    own.pop("JAX_COMPILATION_CACHE_DIR", None)
    run = partial(subprocess.run, words, env=own, cwd=process.source, capture_output=True)
    return timed(lambda: run(check=True))[0]


def compare(ours: Process, peer: Process) -> None:
    """In each turn the two start with empty folders of their own, and then run again."""
    seconds = np.zeros((2, TURNS, 2))
    for turn in range(TURNS):
        with TemporaryDirectory() as own, TemporaryDirectory() as other:
            for run in range(2):
                seconds[run, turn] = seconds_of(ours, own), seconds_of(peer, other)
    print(f"{ours.name}, against {peer.name}:")
    for case, pairs in zip(("the first run ever", "with kept code"), seconds, strict=True):
        (mine, theirs), ratios = np.median(pairs, axis=0), np.divide(*pairs.T)
        print(
            f"  {case}: {mine:.1f} s against {theirs:.1f} s, {np.median(ratios):.2f} times (from "
            f"{ratios.min():.2f} to {ratios.max():.2f})"
        )


def against_revision(revision: str) -> None:
    """The peer is our own code at a git revision, on the libraries that are installed now."""
    with TemporaryDirectory() as source:
        for words in (["clone", CHECKOUT, source], ["-C", source, "checkout", revision]):
            subprocess.run(["git", *words, "--quiet"], check=True)
        compileall.compile_dir(source, quiet=1)  # as an installer would
        for job in JOBS:
            compare(job, job._replace(name=revision, source=Path(source)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="REVISION", help="compare with earlier code instead")
    if revision := parser.parse_args().against:
        against_revision(revision)
        return
    file = DATA.resolve() / "yields/ust_par_2024H1.csv"
    command = "-m", "termstruct", "fit", file, "--date", "2024-06-25"
    for job in (*JOBS, Process("the command on one date", command)):
        compare(job, IMPORTS)
    one_date()


if __name__ == "__main__":
    main()
