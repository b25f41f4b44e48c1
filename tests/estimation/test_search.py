"""The global search on short, noisy curves, where many basins fit about equally well."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize, signal

import termstruct as ts
from termstruct.estimation.least_squares import projection

TENORS = [
    [1, 2, 3, 4, 5, 6, 7, 8, 9],
    [0.5, 1, 2, 3, 5, 7, 10],
    [0.25, 0.5, 1, 2, 3, 5, 7, 10],
    [0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30],
    [1, 2, 3, 5, 7, 10, 15, 20],
]
LOG_BOUNDS = np.log([0.1, 30])


def objective_bp(years, rates, params):
    """The objective of docs/fitting.md, on the scale of an RMSE."""
    errors = rates - oracles.zero(params, years)
    return 1e4 * np.sqrt(np.mean(errors**2) * np.exp(0.3 * np.sum(np.square(params[1:4]))))


def profile(years, log_decays):
    """A function that gives one curve's least objective at each of these pairs of log decays."""
    x = years[:, None] / np.exp(log_decays)[:, None]
    slope = -np.expm1(-x) / x
    columns = np.concatenate([slope[..., :1], slope - np.exp(-x)], axis=-1)
    left, sizes, _ = np.linalg.svd(columns - columns.mean(axis=1, keepdims=True), False)
    left, squares = np.ascontiguousarray(left.transpose(2, 0, 1)), sizes.T**2

    def least(rates):
        centred = rates - rates.mean()
        parts = (left @ centred) ** 2
        unexplained, sse = centred @ centred - parts.sum(axis=0), centred @ centred
        for _ in range(6):  # at the optimum, the betas solve a ridge regression of 0.3 x the SSE
            ridge = 0.3 * sse
            sse = unexplained + np.sum(parts * (ridge / (squares + ridge)) ** 2, axis=0)
        size = np.sum(parts * squares / (squares + ridge) ** 2, axis=0)
        return 1e4 * np.sqrt(np.abs(sse) / len(years) * np.exp(np.minimum(0.3 * size, 50)))

    return least


def long_search(years, curves):
    """Each curve's least objective, by Nelder-Mead from the best of 25,600 pairs of decays."""
    axis = np.linspace(*LOG_BOUNDS, 160)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    on_grid = profile(years, grid)
    for rates in curves:
        yield optimize.minimize(
            lambda at, rates=rates: profile(years, at[None])(rates)[0],
            grid[np.argmin(on_grid(rates))],
            method="Nelder-Mead",
            bounds=[LOG_BOUNDS] * 2,
            options={"xatol": 1e-2, "fatol": 1e-3},
        ).fun


def noisy_curves(rng, years, count):
    low, high = [0.01, -0.04, -0.05, -0.05, 0.3, 2], [0.08, 0.03, 0.05, 0.05, 3, 12]
    clean = np.array([oracles.zero(p, years) for p in rng.uniform(low, high, (count, 6))])
    return clean + rng.choice([2e-4, 5e-4, 1e-3, 2e-3], (count, 1)) * rng.normal(size=clean.shape)


def ours(years, curves):
    result = ts.fit(ts.Quotes.from_yields(pd.DataFrame(curves, columns=years)))
    pairs = zip(curves, result.params.to_numpy(), strict=True)
    return np.array([objective_bp(years, rates, params) for rates, params in pairs])


def test_a_short_noisy_curve_ends_in_the_best_basin():
    rates = np.array([[6.455, 6.6, 6.673, 6.249, 6.286, 6.4, 6.419, 6.49, 6.472]]) / 100
    years = np.arange(1.0, 10)
    assert ours(years, rates) <= profile(years, np.log([[1.536, 0.331]]))(rates[0]) + 1e-3
    assert ts.fit(ts.Quotes.from_yields(pd.Series(rates[0], years))).stats.rmse_bp.item() < 7.35


@pytest.mark.slow
def test_noisy_curves_reach_the_optimum_of_a_far_longer_search():
    rng, excess = np.random.default_rng(2026), []
    for years in map(np.array, TENORS):
        curves = noisy_curves(rng, years.astype(float), 400)
        excess += list(ours(years, curves) - list(long_search(years, curves)))
    print("within 0.1 bp:", np.mean(np.array(excess) <= 0.1), "worst:", max(excess))
    assert np.mean(np.array(excess) <= 0.1) >= 0.998
    assert np.median(excess) > -0.01  # or the long search would be no test


basins = jax.jit(projection.basins, static_argnums=1)


@pytest.mark.parametrize("shape", [(48, 48), (32,), (48, 1), (26, 15), (14, 16, 14)])
def test_the_starts_are_the_lowest_dips_of_each_profile_even_if_a_slice_has_no_score(shape):
    axes = [a for a, size in enumerate(shape) if size > 1]
    for seed in range(20):
        scores, expected = np.random.default_rng(seed).random(shape), []
        scores[5] = np.nan
        for axis in axes:
            slices = np.moveaxis(scores, axis, 0)
            profile = np.array([np.nanmin([np.inf, *x.flat]) for x in slices])
            dips = signal.argrelmin(np.r_[np.inf, profile, np.inf])[0] - 1
            expected += [np.argwhere(scores == x)[0] for x in np.sort(profile[dips])[:2]]
        np.testing.assert_array_equal(np.transpose(basins(scores, 2 * len(axes))), expected)


def test_of_equal_cells_the_first_is_the_start():
    scores = np.ones((48, 48))
    scores[7, [40, 20, 30]] = 0
    assert np.transpose(basins(scores, 2)).tolist() == [[7, 20], [7, 20]]
