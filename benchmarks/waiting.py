"""How long a user waits for one curve: in a warm process, in a new one, and the first time ever."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import DATA, timed, treasury_yields
from nss_engine import CalibrationConfig, calibrate

import termstruct as ts

IMPORTS = "import jax.numpy, pandas"
JOBS = {
    "a fit of the example": "ts.fit(ts.example()).params",
    "a posterior of one of its dates": "ts.sample(ts.example().at('2006-06-13')).bands([30])",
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


def new_process(name: str, *line: object) -> None:
    with tempfile.TemporaryDirectory() as folder:
        own = os.environ | {"TERMSTRUCT_COMPILE_CACHE": folder}

        def run(*line: object) -> float:
            words = [sys.executable, *map(str, line)]
            return timed(lambda: subprocess.run(words, env=own, capture_output=True, check=True))[0]

        first = run(*line)
        later, imports = np.median([(run(*line), run("-c", IMPORTS)) for _ in range(3)], axis=0)
    print(
        f"{name}: {later:.1f} s, {later / imports:.2f} times the imports' {imports:.1f} s; the "
        f"first run ever {first:.1f} s, {first / imports:.1f} times"
    )


def main() -> None:
    for name, code in JOBS.items():
        new_process(name, "-c", f"import termstruct as ts; {code}")
    file = DATA / "yields/ust_par_2024H1.csv"
    new_process("the command on one date", "-m", "termstruct", "fit", file, "--date", "2024-06-25")
    one_date()


if __name__ == "__main__":
    main()
