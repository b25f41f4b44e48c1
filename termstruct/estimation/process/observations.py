"""One date's quotes as linear observations of the curve, and the discounting of outliers."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.array_types import Floats, Ints
from termstruct.curves.legs import DISCOUNT, FixedFlows
from termstruct.curves.processes.forward_spline import ForwardSplineCurve, integrals
from termstruct.estimation.problem.matrix_packer import MatrixPacker
from termstruct.estimation.problem.objective import Objective
from termstruct.estimation.problem.windows import coarse_size
from termstruct.estimation.process.effects import Effects
from termstruct.market.arrays import QuoteArrays
from termstruct.runtime.driver import Chunk

OUTLIER = 3.5
"""A quote is an outlier if it lies this many standard deviations from where the others put it."""


class Covariates(NamedTuple):
    """What the model knows of one date's quotes, apart from their cash flows and prices.

    Attributes:
        durations: Macaulay durations, in years.
        weights: The precision of each quote's noise, relative to the usual. 0 for padding.
        design: The multipliers of the effects' coefficients, with one row per quote.
    """

    durations: Array
    weights: Array
    design: Array

    @property
    def real(self) -> Array:
        """Which quotes are not padding."""
        return self.weights > 0


class Payments(NamedTuple):
    """One date's payment times, and each quote's cash flows at them per unit of its price."""

    times: Array
    cash: Array

    def linearised(self, coefficients: Array, covariates: Covariates) -> tuple[Array, Array]:
        """Return (rows, targets), such that the spreads over a curve x are targets - rows @ x.

        That is exact at the curve with these `coefficients`, and true to first order near it.
        """
        basis, flows = integrals(self.times, jnp), FixedFlows(self.cash)
        logs = {DISCOUNT: -basis @ coefficients}
        values = jnp.where(covariates.real, flows.value(logs), 1.0)
        slopes = flows.exposures(logs, basis) / values[:, None]
        # These durations are on the curve. Those at the quotes' own yields would carry the quotes'
        # noise into the rows, where a shift of the curve against the effects could explain it.
        durations = jnp.where(covariates.real, slopes.sum(axis=1), 1.0)
        rows = slopes / durations[:, None]
        return rows, jnp.log(values) / durations + rows @ coefficients

    def per_yield(self, coefficients: Array, covariates: Covariates) -> Array:
        """The derivative of each quote's target in its continuous yield, at this curve."""
        discounts = ForwardSplineCurve(coefficients).discount(self.times)
        values, moments = self.cash @ discounts, self.cash @ (self.times * discounts)
        return covariates.durations * values / jnp.where(covariates.real, moments, 1.0)


def padded_closely(size: int) -> int:
    """A size for compiled code. Large ones are padded little, as the cost grows by their cube."""
    return 24 if size <= 24 else max(64, 32 * -(-int(size) // 32))


class ProcessPacker(MatrixPacker):
    """Turns any dates of some quotes into `Payments` and `Covariates`.

    `values` has the quotes' characteristics, and `weights` the precisions of their noise.
    """

    def __init__(
        self, quotes: QuoteArrays, effects: Effects, values: Floats, weights: Floats
    ) -> None:
        super().__init__(quotes, None, Objective("yield", weights, "squared"))
        self.width = padded_closely(np.diff(self.offsets).max())
        self.effects, self.values, self.precisions = effects, values, weights

    def subset(self, days: Ints, rows: Ints) -> "ProcessPacker":
        """The packer of the quotes in `rows`, on the dates at `days`."""
        quotes = self.quotes.subset(days, rows)
        return ProcessPacker(quotes, self.effects, self.values[rows], self.precisions[rows])

    def observed(self, chunk: Chunk) -> tuple[Payments, Covariates]:
        """The chunk's dates, stacked along a first axis."""
        if not len(self.order):  # as for a member of a joint fit that follows the others
            shape = chunk.length, chunk.width
            cash, design = (np.zeros((*shape, n)) for n in (chunk.columns, len(self.effects.terms)))
            blank: Any = cash[:, 0], cash, np.ones(shape), np.zeros(shape), design
            return Payments(*blank[:2]), Covariates(*blank[2:])
        quotes, packed, (rows, real) = self.quotes, self.pack(chunk), self.rows(chunk)
        design = (
            self.effects.design(self.values[rows], quotes.column("years")[rows]) * real[..., None]
        )
        covariates: Any = quotes.yields[1].time[rows], self.precisions[rows] * real, design
        return Payments(packed.times, packed.cash / packed.prices[..., None]), Covariates(
            *covariates
        )


def share_columns(packers: Sequence[ProcessPacker]) -> None:
    """Pad the payment times of packers of one width alike, so that they share compiled code."""
    for packer in packers:
        packer.columns = coarse_size(
            max(x.columns for x in packers if x.width == packer.width), 128
        )


class Weighed(Protocol):
    """One date's quotes against the model. S is the covariance of their errors."""

    @property
    def weighted(self) -> Array:
        """S^-1 errors."""

    @property
    def precisions(self) -> Array:
        """The diagonal of S^-1."""

    def widened(self, quote: Array, added: Array) -> Self:
        """The same if one quote's variance were larger, with no new factorisation."""


W = TypeVar("W", bound=Weighed)


def discounted(found: W, real: Array) -> tuple[W, Array]:
    """Widen the noise of some quotes until none is an outlier. Also returns the variances added.

    The worst quote is discounted first, because one wrong price makes its neighbours look wrong
    too. The further off it is, the less influence it keeps. At most about a third are discounted.
    """
    most = (jnp.sum(real) + 2) // 3

    def excess(found: W) -> Array:
        squares = found.weighted**2 / found.precisions  # leave-one-out z-scores
        return jnp.where(real, squares / OUTLIER**2 - 1, -1.0)

    def discount_worst(state: tuple) -> tuple:
        found, extra, turns = state
        worst = jnp.argmax(excesses := excess(found))
        added = excesses[worst] / found.precisions[worst]
        return found.widened(worst, added), extra.at[worst].add(added), turns + 1

    return jax.lax.while_loop(
        lambda state: (jnp.max(excess(state[0])) > 0.01) & (state[2] < most),
        discount_worst,
        (found, jnp.zeros(len(real)), 0),
    )[:2]


def left_out(weighted: Array, precisions: Array, extra: Array) -> tuple[Array, Array]:
    """Each quote's gap from where the others put it, and the z-score of that gap.

    With S the errors' covariance, `weighted` is S^-1 errors and `precisions` the diagonal of S^-1.
    The z-score leaves out the `extra` variance that discounts the quote itself.
    """
    gaps = weighted / precisions
    return gaps, gaps / jnp.sqrt(1 / precisions - extra)
