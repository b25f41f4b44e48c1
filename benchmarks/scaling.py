"""Ten times the dates."""

from __future__ import annotations

import pandas as pd
from common import US_BONDS, peak_gb, warm

import termstruct as ts


def main() -> None:
    bonds, seconds = pd.read_csv(US_BONDS, parse_dates=["date", "maturity"]), []
    for copies in (1, 10):
        moved = (pd.DateOffset(years=8 * k) for k in range(copies))
        frame = pd.concat(
            [bonds.assign(date=bonds.date + by, maturity=bonds.maturity + by) for by in moved]
        )
        quotes = ts.Quotes.from_bonds(frame, settlement_days=0, move_payments=False)
        del frame
        seconds.append(
            warm(lambda q=quotes: ts.fit(q, progress=False).stats, 2 if copies == 1 else 1)[0]
        )
    print(
        f"{len(quotes.dates):,} dates of bonds: {seconds[1] / seconds[0]:.1f} times as long as a "
        f"tenth; {peak_gb():.2f} GB"
    )


if __name__ == "__main__":
    main()
