"""Quotes as dense matrices of cash flows, in one shape for all dates, for the direct models."""

from typing import Any, cast

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.curves.direct import DirectModel, Instruments
from termstruct.estimation.problem.objective import Objective
from termstruct.market.arrays import QuoteArrays
from termstruct.runtime.driver import Chunk, Driver, chunk_length, padded_size

EXACT: Objective = Objective("price", "duration", "squared")
"""The objective for exact fits. Weights do not change the curve, but these condition it well."""

_CHUNK_CELLS = 1_500_000


def _padded(size: int) -> int:
    """The padded size. Small systems share two sizes, since compiling costs more than padding."""
    return padded_size(size) if size > 64 else 24 if size <= 24 else 64


def price_weights(objective: Objective, quotes: QuoteArrays) -> tuple[Floats, Floats]:
    """The weights of the price errors under this objective, and under duration weights."""
    weighting, prices = objective.weighting(quotes), EXACT.weighting(quotes)
    # An error in yield is taken to first order, as an error in price over its sensitivity.
    return weighting.weights * abs(weighting.per_rate / prices.per_rate), prices.weights


class MatrixPacker(Driver):
    """Turns any dates of some quotes into `Instruments`. Quotes of zero weight are left out.

    The model's credit risk adjustment is deducted from the rates here and nowhere else, unless they
    are already net of it. `bump` is added to every rate, for finite differences.
    """

    def __init__(
        self,
        quotes: QuoteArrays,
        model: DirectModel | None,
        objective: Objective,
        bump: float = 0.0,
    ) -> None:
        shift = bump - (0.0 if quotes.net_of_cra or model is None else model.deduction)
        quotes = quotes.shifted(shift) if shift else quotes
        self.weights, by_duration = price_weights(objective, quotes)
        # All weights are rescaled to the size of duration weights, so that errors read as rates.
        sizes = pd.Series((self.weights / by_duration) ** 2).where(self.weights > 0)
        self.weights /= np.sqrt(sizes.groupby(quotes.day).transform("mean").fillna(1).to_numpy())

        flows, years = quotes.flows, quotes.column("years")
        order = np.lexsort((years, quotes.day))
        super().__init__(quotes, order[self.weights[order] > 0])
        self.width = _padded(np.diff(self.offsets).max())
        # Times that differ only by rounding are one payment date.
        rounded = np.round(flows.times, 11)
        _, first, self.merged = np.unique(rounded, return_index=True, return_inverse=True)
        self.times = flows.times[first]
        flow_days = np.repeat(quotes.day, flows.counts)
        keys = pd.unique(flow_days * len(self.times) + self.merged[flows.slots])
        self.columns = _padded(np.bincount(keys // len(self.times)).max())
        self.horizon = 0 if model is None else model.horizon(years.max())
        most = _CHUNK_CELLS / (max(self.width, 32) * max(self.columns, 64))
        self.usual_length = int(np.clip(2 ** int(np.log2(max(most, 1))), 1, 128))

    def chunks(self, days: Ints, length: int | None = None) -> list[Chunk]:
        """Split some dates into chunks."""
        length = length or chunk_length(len(days), self.usual_length)
        return Chunk(days, 0, self.width, self.columns).split(length)

    def pack(self, chunk: Chunk) -> Instruments:
        """The chunk's dates, stacked along a first axis."""
        rows, real = self.rows(chunk)
        places = np.flatnonzero(real)
        flows = self.quotes.flows.take(rows.ravel()[places])
        place = np.repeat(places, flows.counts)
        date, slot = place // self.width, self.merged[flows.slots]
        paid = np.zeros((chunk.length, len(self.times)), bool)
        paid[date, slot] = True
        column = np.cumsum(paid, axis=1, dtype=np.int32)[date, slot] - 1
        cash = np.bincount(place * self.columns + column, flows.amounts, rows.size * self.columns)
        times = np.zeros((chunk.length, self.columns))
        times[date, column] = self.times[slot]
        own = self.quotes.flows
        maturities = self.times[self.merged[own.slots[own.offsets[rows + 1] - 1]]]
        if own.accruals is not None:  # a swap's knot may come before its last payment
            maturities = self.quotes.column("years")[rows]
        arrays = {
            "times": np.maximum.accumulate(times, axis=1),
            "cash": cash.reshape(*rows.shape, -1),
            "prices": self.quotes.column("dirty_price")[rows],
            "maturities": maturities,
            "weights": self.weights[rows] * real,
            "yields": self.quotes.yields[0][rows],
        }
        # These become JAX arrays when they enter compiled code.
        return Instruments(**cast(dict[str, Any], arrays), horizon=self.horizon)
