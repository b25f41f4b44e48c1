"""Every model on 1,536 dates of US bond prices: its failures, its error and its time."""

from __future__ import annotations

from common import timed, treasury_bonds

import termstruct as ts
from termstruct.registry import MODELS


def main() -> None:
    quotes = treasury_bonds()
    for name in MODELS:
        seconds, stats = timed(lambda name=name: ts.fit(quotes, name, progress=False).stats)
        statuses = stats.status.value_counts().to_dict()
        print(f"{name}: {statuses}, median RMSE {stats.rmse_bp.median():.2f} bp, {seconds:.0f} s")


if __name__ == "__main__":
    main()
