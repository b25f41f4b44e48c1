"""B-splines and exponential splines on US bond prices, against QuantLib's.

The peer is compiled here, so this needs a C++ compiler and QuantLib's headers and library
(on Debian, libquantlib0-dev).
"""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import treasury_bonds, warm

import termstruct as ts

CONTESTS = {"b-splines": ts.Steeley(), "exponential": ts.VasicekFong()}


def quantlib(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """For each contest, each date's seconds and error."""

    def serial(date: pd.Timestamp) -> int:
        return (date - pd.Timestamp("1899-12-30")).days

    lines = []
    for date, bonds in table.groupby("date"):
        lines.append(f"{serial(date)} {len(bonds)}")
        for b in bonds.itertuples():
            weight = 1 / (b.dirty_price * b.duration)
            lines.append(f"{serial(b.maturity)} {b.coupon_pct / 100} {b.clean_price} {weight}")
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("quantlib_splines.cpp"), f"{folder}/peer"
        subprocess.run(
            ["c++", "-O2", "-std=c++17", "-w", source, "-lQuantLib", "-o", program], check=True
        )
        outputs = {
            name: subprocess.check_output([program, name], input="\n".join(lines), text=True)
            for name in CONTESTS
        }
    return {name: np.loadtxt(text.splitlines()) for name, text in outputs.items()}


def main() -> None:
    quotes = treasury_bonds()
    table, dates = quotes.to_frame(), quotes.dates[::64]
    peer = quantlib(table[table.date.isin(dates)])
    for name, model in CONTESTS.items():
        seconds, compiling, result = warm(lambda m=model: ts.fit(quotes, m, progress=False), 2)
        squares = (result.residuals.price_error / (table.dirty_price * table.duration)) ** 2
        ours = 1e4 * np.sqrt(squares.groupby(table.date).mean())[dates]
        seconds, theirs, errors = (
            seconds / len(quotes.dates),
            peer[name][:, 0].mean(),
            1e4 * peer[name][:, 1],
        )
        print(f"{name}: {1e3 * seconds:.2f} ms a date, {compiling:.1f} s to compile")
        print(
            f"  QuantLib: {1e3 * theirs:.0f} ms a date on {len(dates)}, {theirs / seconds:.0f} "
            "times ours"
        )
        print(
            f"  mean RMSE {ours.mean():.4f} bp against {errors.mean():.4f}; no worse on "
            f"{(ours <= errors + 1e-4).mean():.0%}"
        )


if __name__ == "__main__":
    main()
