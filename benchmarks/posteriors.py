"""Effective draws a second of the 30-year rate, against NumPyro's NUTS on the same posterior.

The peer samples `ts.numpyro_model`, so the priors and the errors are ours. It learns a dense mass
matrix, is compiled once for all dates, and runs its four chains on as many threads as we do. Every
sampler's draws are counted by the same function, the bulk effective sample size.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
import pandas as pd
from common import peak_gb, timed, treasury_yields, warm

import termstruct as ts
from termstruct.bayes.diagnostics import rhat_and_ess
from termstruct.runtime.threads import map_threads

CHAINS = 4


def compiled_peer(model: Any) -> Callable[[Any], np.ndarray]:
    """A function that gives the 30-year rate by chain and draw, for any model of this shape."""

    def with_rate(*data: Any) -> None:
        curve = model.func(model.args[0], *data, **model.keywords)
        numpyro.deterministic("long", curve.zero(30.0))

    def chain(key: np.ndarray, *data: Any) -> jax.Array:
        nuts = numpyro.infer.NUTS(
            with_rate, dense_mass=True, init_strategy=numpyro.infer.init_to_median
        )
        run = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=1000, progress_bar=False)
        run.run(key, *data)
        return run.get_samples()["long"]

    keys = list(np.asarray(jax.random.split(jax.random.PRNGKey(0), CHAINS)))
    code = jax.jit(chain).lower(keys[0], *model.args[1:]).compile()
    return lambda date: np.stack(map_threads(lambda k: np.asarray(code(k, *date.args[1:])), keys))


def long_rates(post: ts.Posterior) -> list[np.ndarray]:
    """Each date's 30-year rate, by chain and draw.

    Importance sampling repeats some points and then shuffles them, which would hide the repeats
    from an autocorrelation. So they are put side by side, as they would be in a Metropolis chain.
    """
    rng, dates, found = np.random.default_rng(0), len(post.stats), []
    rates = np.asarray(post.curve.zero(30)).reshape(dates, -1)
    decays = np.asarray(post.curve.formula.tau1).reshape(dates, -1)
    for method, drawn, decay in zip(post.stats.method, rates, decays, strict=True):
        order = np.arange(len(drawn))
        if method == "importance":
            order = np.argsort(rng.permutation(order)[pd.factorize(decay)[0]], kind="stable")
        found.append(drawn[order].reshape(CHAINS, -1))
    return found


def report(name: str, runs: list[tuple[float, np.ndarray]], compiling: float) -> float:
    """Print a sampler's row from its seconds and draws on each date, and return its rate."""
    seconds = np.array([run[0] for run in runs])
    r_hat, ess = np.array([rhat_and_ess(run[1]) for run in runs]).T
    rate = ess.sum() / seconds.sum()
    print(
        f"  {name}: {seconds.mean():.3g} s a date, {ess.mean():,.0f} effective draws, {rate:,.1f} "
        f"a second, worst R-hat {r_hat.max():.3f}; {compiling:.1f} s to compile"
    )
    return float(rate)


def against_peer(table: pd.DataFrame) -> None:
    """The latency of one date for each sampler, and our throughput on all the dates."""
    print("Svensson on US yields")
    sample = partial(ts.sample, progress=False)
    days = [ts.Quotes.from_yields(row, unit="percent") for _, row in table[::-400].iterrows()]
    models = [ts.numpyro_model(day) for day in days]
    compiling, peer = timed(lambda: compiled_peer(models[0]))
    theirs = report("NumPyro's NUTS", [timed(partial(peer, x)) for x in models], compiling)
    for method in ("nuts", "importance"):
        compiling = warm(partial(sample, days[0], method=method), 1)[1]
        runs = [timed(partial(sample, day, method=method)) for day in days]
        ours = report(f"one date, {method}", [(s, long_rates(x)[0]) for s, x in runs], compiling)
        print(f"    {ours / theirs:,.0f} times the effective draws a second")

    compiling = warm(partial(sample, ts.Quotes.from_yields(table[:24], unit="percent")), 1)[1]
    seconds, post = timed(partial(sample, ts.Quotes.from_yields(table, unit="percent")))
    runs = [(seconds / len(table), rates) for rates in long_rates(post)]
    ours = report(f"{len(table):,} dates, the default", runs, compiling)
    print(f"    {ours / theirs:,.0f} times the effective draws a second; {peak_gb():.2f} GB")


def fewer_draws(table: pd.DataFrame) -> None:
    """The two jobs take turns, so that a busy machine slows both alike."""
    quotes = ts.Quotes.from_yields(table[-42:], unit="percent")
    jobs = [partial(ts.sample, quotes, draws=draws, progress=False) for draws in (None, 50)]
    usual, fewer = np.min([[timed(job)[0] for job in jobs] for _ in range(8)], axis=0)
    print(f"42 dates: draws=50 takes {fewer / usual:.2f} times the default's {usual:.2f} s")


def main() -> None:
    os.environ["TERMSTRUCT_COMPILE_CACHE"] = "off"  # so that both sides compile
    warnings.simplefilter("ignore", ts.TermstructWarning)
    table = treasury_yields().drop(columns=2 / 12).dropna().iloc[-1000:]
    against_peer(table)
    fewer_draws(table)


if __name__ == "__main__":
    main()
