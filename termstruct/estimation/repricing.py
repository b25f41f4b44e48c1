"""The exact price and rate of every quote on its own date's curve, computed on the device."""

from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from termstruct.curves.base import Curve, log_discount_at
from termstruct.estimation.problem.ledger import Ledger, coarse_size, payment_room
from termstruct.market.arrays import QuoteArrays
from termstruct.market.cashflows import halley_step
from termstruct.market.pricing import at_issue, quoted_rates
from termstruct.market.yield_rules import YieldRule
from termstruct.runtime.driver import Chunk, Driver, PerQuote, chunk_length, padded_size
from termstruct.runtime.kernel import kernel

_CHUNK_PAYMENTS = 2**18
_MOST_STEPS = 60


def reprice(quotes: QuoteArrays, curves: Curve) -> pd.DataFrame:
    """One row per quote, with its model_price (dirty) and model_rate on its date's curve."""
    if not len(quotes):
        return pd.DataFrame({"model_price": np.empty(0), "model_rate": np.empty(0)})
    driver, curves, bonds = Driver(quotes), jax.device_get(curves), quotes.kind == "bond"
    per_bond = (quotes.yield_rule, quotes.yields[0]) if bonds else None
    flows, more = quotes.flows, ["yield_times"] if bonds else []
    if quotes.frequency and not bonds:
        flows, more = flows.accruing(quotes.frequency), ["accruals"]

    def work(chunk: Chunk) -> Any:
        rows = driver.rows(chunk)[0]
        curve = jax.tree.map(itemgetter(chunk.padded), curves)
        ledger = Ledger.of(flows, chunk, rows, *more)
        return jax.tree.map(
            PerQuote, _value(curve, ledger, jax.tree.map(itemgetter(rows), per_bond))
        )

    prices, *rest = driver.run(work, _chunks(quotes))
    rates = rest[0] if bonds else quoted_rates(quotes, prices, *rest)
    return pd.DataFrame({"model_price": prices, "model_rate": rates}, copy=False)


def _chunks(quotes: QuoteArrays) -> list[Chunk]:
    counts, most = np.diff(quotes.offsets), quotes.payment_counts.max()
    days = np.flatnonzero(counts)
    usual = 2 ** int(np.log2(np.clip(_CHUNK_PAYMENTS / most, 1, 4096)))
    length = chunk_length(len(days), usual)
    # For a few dates, padding costs nothing and a compilation does.
    width = padded_size(counts.max()) if length > 1 else coarse_size(counts.max(), 64)
    return Chunk(days, 0, width, 0, payment_room(most, width, length)).split(length)


@kernel(static=0, at_once=4, local=True, brief=True)
def _value(
    curve: Curve, ledger: Ledger, per_bond: tuple[YieldRule, Array] | None
) -> tuple[Any, ...]:
    """Prices, and then bonds' quoted yields, or else annuities and last log discount factors.

    `per_bond` holds the yield formulas, and continuous yields from which to start.
    """
    total, amounts = ledger.summer(), ledger["amounts"]
    logs = log_discount_at(curve, ledger["years"])
    discounts = jnp.exp(logs)
    prices = total(amounts * discounts)
    if per_bond is None:
        annuities = total(ledger["accruals"] * discounts) if "accruals" in ledger.window else None
        return prices, annuities, logs[ledger.ends - 1]

    times, owners = ledger["yield_times"], ledger.owners
    first = jnp.append(0, ledger.ends[:-1])[ledger.originals]
    second = jnp.minimum(first + 1, ledger.ends - 1)
    prices = at_issue(prices, amounts[first], amounts[second], times[second], logs[second], jnp)
    powers, (rule, start) = (
        jnp.stack([amounts, amounts * times, amounts * times**2], 1),
        per_bond,
    )

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rates, _, steps = state
        value, time, squared = total(powers * jnp.exp(-rates[owners] * times)[:, None]).T
        step = halley_step(prices - rule.offset, value, time / value, squared / value, jnp)
        # The method is cubic, so after a step this small the error is below rounding.
        return rates + step, jnp.abs(step) * jnp.sqrt(squared / value) > 1e-6, steps + 1

    state = start, jnp.ones(len(start), bool), jnp.array(0)
    rates, unsettled, _ = jax.lax.while_loop(
        lambda s: s[1].any() & (s[2] < _MOST_STEPS), advance, state
    )
    return prices, jnp.where(unsettled, jnp.nan, rule.rates(rates, prices, jnp))
