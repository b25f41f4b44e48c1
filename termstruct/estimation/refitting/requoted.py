"""One date's instruments at rates that JAX is tracing, with the prices and yields that follow."""

import dataclasses
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from termstruct.market.arrays import QuoteArrays
from termstruct.market.cashflows import CashFlows, Moments
from termstruct.market.compounding import convert, to_continuous

BUMP = 0.01
"""A change in rate. Cash flows are linear in the coupon, so one such change gives their slope."""


class TracedFlows(CashFlows):
    """Cash flows whose amounts, prices and rates may be traced."""

    @property
    def owners(self) -> np.ndarray:
        """The position of each flow's quote."""
        return np.repeat(np.arange(len(self)), self.counts)

    def total(self, per_flow: Any) -> Any:
        return jax.ops.segment_sum(per_flow, self.owners, len(self), indices_are_sorted=True)

    def moments(self, rates: Any) -> Moments:
        t = self.yield_times
        values = self.amounts * jnp.exp(-rates[self.owners] * t)
        value = self.total(values)
        return Moments(value, self.total(values * t) / value, self.total(values * t**2) / value)

    def yields(self, prices: Any, guess: Any = None) -> tuple[Any, Moments]:
        def newton(_: Any, rates: Any) -> Any:
            at = self.moments(rates)
            return rates + jnp.log(at.value / prices) / at.time

        rates = jax.lax.fori_loop(0, 8, newton, guess)
        return rates, self.moments(rates)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Requoted(QuoteArrays):
    """What `QuoteArrays.shifted` gives, for compiled code. Its `table` keeps the old rates.

    Attributes:
        traced: The new rates and dirty prices, under their columns' names.
        rises: How far each coupon has risen, in units of its rise under a `BUMP` in its rate.
    """

    xp: ClassVar[ModuleType] = jnp

    traced: dict[str, Any]
    rises: Any

    @classmethod
    def of(cls, quotes: QuoteArrays, rates: Any) -> Self:
        """The same instruments at these rates."""
        flows, old = TracedFlows(**vars(quotes.flows)), quotes.column("rate")
        prices: Any = quotes.column("dirty_price")
        rises, compounding = jnp.zeros(len(quotes)), quotes.compounding or 1
        if quotes.kind == "bond":
            prices = quotes.yield_rule.prices(flows, rates, jnp)
        elif quotes.kind == "zero":
            years = quotes.column("years")
            prices = 100 * jnp.exp(-years * to_continuous(rates, years, compounding, jnp))
        else:
            paid = (quotes.frequency or 1) if flows.accruals is None else compounding
            now, then, bumped = (
                convert(x, compounding, paid, jnp) for x in (rates, old, old + BUMP)
            )
            rises, slopes = (now - then) / (bumped - then), quotes.shifted(BUMP).flows.amounts
            amounts = flows.amounts + rises[flows.owners] * (slopes - flows.amounts)
            flows = dataclasses.replace(flows, amounts=amounts)
        fields = {field.name: getattr(quotes, field.name) for field in dataclasses.fields(quotes)}
        traced = {"rate": rates, "dirty_price": prices}
        fields["flows"] = flows
        return cls(**fields, traced=traced, rises=rises)

    @cached_property
    def yields(self) -> tuple[Any, Moments]:
        return self.flows.yields(self.column("dirty_price"), self.column("rate"))

    def column(self, name: str) -> Any:
        return self.traced[name] if name in self.traced else super().column(name)

    def between(self, base: Any, bumped: Any, rows: np.ndarray) -> Any:
        """An array that is linear in the cash flows, given its values before and after a `BUMP`.

        Its first axis runs over the quotes in `rows`.
        """
        return base + (self.rises[rows] * (bumped - base).T).T
