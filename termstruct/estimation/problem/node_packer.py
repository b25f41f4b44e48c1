"""Quotes as `Problem`s for the factor models, padded to a few shapes that compile once each."""

import dataclasses
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from jax import Array

from termstruct.array_types import Floats, Ints
from termstruct.estimation.problem import measures
from termstruct.estimation.problem.measures import Leg, Measure, Problem
from termstruct.estimation.problem.nodes import Nodes, blend_flows, horizons
from termstruct.estimation.problem.objective import Objective, Weighting
from termstruct.market.arrays import QuoteArrays
from termstruct.market.cashflows import CashFlows, par_schedule
from termstruct.market.yield_rules import YieldRule
from termstruct.runtime.driver import Chunk, Driver, chunk_length, padded_size


def _input(array: np.ndarray) -> Array:
    """A NumPy array, typed as the JAX array that it becomes inside compiled code."""
    return cast(Array, array)


class NodePacker(Driver):
    """Turns any dates of some quotes into `Problem`s.

    `anchors` has each date's short rate. `shortest_decay`, in years, is that of the fastest
    exponential that the nodes must interpolate.
    """

    def __init__(
        self,
        quotes: QuoteArrays,
        objective: Objective,
        anchors: Floats | None = None,
        shortest_decay: float = 0.1,
        extra_nodes: int = 0,
    ) -> None:
        super().__init__(quotes, np.arange(len(quotes)))
        self._objective = objective
        self._anchors = np.zeros(len(quotes.dates)) if anchors is None else anchors
        self._shift = 3 * min(shortest_decay, 0.1)
        self._extra_nodes = extra_nodes
        self._blends: dict[Nodes, Floats] = {}

    @cached_property
    def weighting(self) -> Weighting:
        """Each quote's observed value and weight."""
        return self._objective.weighting(self.quotes)

    @cached_property
    def scales(self) -> Floats:
        """What each date's weights are divided by, to put its errors on the scale of a rate."""
        size = self.weighting.weights * self.weighting.per_rate
        day, dates = self.quotes.day, len(self.quotes.dates)
        counts = np.bincount(day, size != 0, dates)
        return np.sqrt(np.bincount(day, size**2, dates) / np.maximum(counts, 1))

    def chunks(self, days: Ints, length: int | None = None) -> list[Chunk]:
        """Group dates into chunks by shape. Narrow dates join wider ones, to save compilations."""
        counts = np.diff(self.quotes.offsets)[days]
        distinct, which = np.unique(self._horizons[days], return_inverse=True)
        needed = [0 if self._pointwise else Nodes.needed(h, self._shift) for h in distinct]
        nodes = np.array(needed, int)[which] + self._extra_nodes
        chunks, waiting = [], np.ones(len(days), bool)
        while waiting.any():
            widest = np.argmax(counts * waiting)
            width = padded_size(counts[widest])
            group = waiting & (nodes == nodes[widest]) & ((4 * counts > width) | (width <= 32))
            waiting &= ~group
            usual = int(np.clip(2 ** int(np.log2(16_384 / width)), 1, 128))
            own = 1 if length == 1 else chunk_length(int(group.sum()), length or usual)
            chunks += Chunk(days[group], 0, width, int(nodes[widest])).split(own)
        return chunks

    def pack(self, chunk: Chunk) -> Problem:
        """The chunk's dates, stacked along a first axis."""
        days = chunk.padded
        rows, real = self.rows(chunk)
        weights = self.weighting.weights[rows] * real / self.scales[days, None]
        # The level comes from five of each date's real quotes, so padding cannot affect it.
        five = np.linspace(0, real.sum(axis=1) - 1, 5, axis=1).astype(int)
        level = np.median(self.quotes.column("rate")[rows[:, :1] + five], axis=1)
        arrays = self.weighting.observed[rows], weights, level, self._anchors[days]
        measure = self._measure(rows, self._horizons[days], chunk.columns)
        return Problem(measure, *map(_input, arrays))

    @property
    def _pointwise(self) -> bool:
        return self.quotes.kind == "zero" and self._objective.errors == "yield"

    @cached_property
    def _horizons(self) -> Floats:
        flows = self.quotes.flows
        ends = np.maximum(flows.maturities, flows.yield_times[flows.offsets[1:] - 1])
        return horizons(np.fmax(self.quotes.by_date(np.maximum, ends), 1 / 366))

    @cached_property
    def _tenors(self) -> tuple[Ints, CashFlows, CashFlows]:
        """The index of each par quote's tenor, and each tenor's principal and coupon accruals."""
        flows = self.quotes.flows
        if flows.accruals is not None:  # on real dates, no two swaps are alike
            principal = flows.raised(-self.quotes.column("rate")).amounts / 100
            legs = (dataclasses.replace(flows, amounts=x) for x in (principal, flows.accruals))
            return np.arange(len(flows)), next(legs), next(legs)
        tenor, maturities = pd.factorize(self.quotes.column("years"))
        accruals = par_schedule(maturities, self.quotes.frequency or 1)
        last = np.zeros_like(accruals.amounts)
        last[accruals.offsets[1:] - 1] = 1
        return tenor, dataclasses.replace(accruals, amounts=last), accruals

    def _measure(self, rows: Ints, horizon: Floats, size: int) -> Measure:
        quotes = self.quotes
        if self._pointwise:
            years = _input(quotes.column("years")[rows])
            return measures.ZeroRates(years, quotes.compounding or "continuous")
        distinct, which = np.unique(horizon, return_inverse=True)
        grids = [Nodes(h, self._shift, size) for h in distinct.tolist()]
        times = _input(np.stack([grid.times for grid in grids])[which])

        def leg(flows: CashFlows, owners: Ints, for_yield: bool = False) -> Leg:
            total, blend = np.empty(owners.shape), np.empty((*owners.shape, size))
            for k, grid in enumerate(grids):
                dates = slice(None) if len(grids) == 1 else which == k
                wanted, place = np.unique(owners[dates], return_inverse=True)
                own = flows.take(wanted)
                total[dates] = own.total(own.amounts)[place]
                blend[dates] = self._blended(own, grid, for_yield)[place]
            return Leg(_input(total), _input(blend))

        if self._objective.errors == "price":
            return measures.Prices(times, leg(quotes.flows, rows))
        if quotes.frequency and quotes.compounding:
            tenor, principal, accruals = self._tenors
            legs = leg(principal, tenor[rows]), leg(accruals, tenor[rows])
            return measures.ParRates(times, *legs, quotes.frequency, quotes.compounding)
        legs = leg(quotes.flows, rows), leg(quotes.flows, rows, for_yield=True)
        market = self.quotes.yields[0][rows]
        rule = YieldRule._make(terms[rows] for terms in quotes.yield_rule)
        return measures.Yields(times, *legs, _input(market), rule)

    def _blended(self, flows: CashFlows, grid: Nodes, for_yield: bool) -> Floats:
        """The flows mapped onto the nodes, from their yield times or else their curve times."""
        if for_yield:
            slots, times = pd.factorize(flows.yield_times)
            return blend_flows(flows, slots, grid.blends(times))
        if grid not in self._blends:
            self._blends[grid] = grid.blends(flows.times)
        return blend_flows(flows, flows.slots, self._blends[grid])
