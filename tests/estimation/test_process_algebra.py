"""The Gaussian processes against a slow, dense solution of the equations in their docs page."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import termstruct as ts
from termstruct.curves.processes.forward_spline import KNOTS, SITES, SIZE, integrals
from termstruct.estimation.process import slots, surprises
from termstruct.estimation.process.kalman import Innovations, Measurement
from termstruct.estimation.process.observations import OUTLIER, discounted
from termstruct.estimation.process.scales import shock_covariances
from termstruct.numerics.bfgs import bfgs
from termstruct.numerics.scoring import scoring
from termstruct.numerics.whitening import gram, whitening

SPLINE = scipy.interpolate.BSpline(np.pad(KNOTS, 3, "edge"), np.eye(SIZE), 3)
DISTANCES = np.abs(np.subtract.outer(*[np.log1p(2 * SITES)] * 2))
YEARS = np.array([0.7, 2.0, 5.5, 8.0])
DAY = 7 / 5.2 / 365.25
DATES = {"2024-01-04": 0, "2024-01-05": 1, "2024-01-08": 2.2, "2024-01-10": 4.2, "2024-02-07": 25}


def matern(level, smooth, length, rough):
    r = np.sqrt(3) * DISTANCES / length
    return level**2 + smooth**2 * (1 + r) * np.exp(-r) + rough**2 * np.exp(-DISTANCES / 2)


def zero_rows(years):
    return np.array([SPLINE.integrate(0, t) / t for t in years])


def green_covariance(table, scales):
    angles = np.pi * np.log1p(table.years.to_numpy()) / np.log(51)
    series = np.cos(np.outer(angles, range(4))) * table.green.to_numpy()[:, None]
    return (
        series
        / (1 + (np.arange(4) / scales.effect_detail) ** 2)
        @ series.T
        * scales.size_of_green**2
    )


def noise(table, scales):
    short, long = scales.noise_short / (table.years + 0.05), scales.noise_long * table.years / 10
    return (2e-6**2 + scales.noise**2 + short**2 + long**2).to_numpy()


@pytest.fixture(scope="module")
def zeros():
    """Zero-coupon bonds, whose yields are linear in the curve. One matures, and one is issued."""
    maturities = [
        "2024-01-09",
        "2025-03-01",
        "2026-09-01",
        "2028-01-15",
        "2031-05-01",
        "2034-01-02",
    ]
    listed = [[0, 1, 2, 3, 5], [0, 2, 5], [1, 3, 4, 5], [5], [1, 2, 3, 4, 5]]
    rng = np.random.default_rng(1)
    rows = [
        (date, f"Z{i}", 0.0, maturities[i], 3 + 0.2 * i + 0.01 * rng.normal(), i in (2, 4))
        for date, bonds in zip(DATES, listed, strict=True)
        for i in bonds
    ]
    columns = ["date", "id", "coupon_pct", "maturity", "yield_pct", "green"]
    return ts.Quotes.from_bonds(
        pd.DataFrame(rows, columns=columns), ts.Convention(day_count="ACT/365F")
    )


def observed(quotes):
    table = quotes.to_frame()
    return table, (-np.log(table.dirty_price / 100) / table.years).to_numpy()


def assert_agrees(fit, date, mean, covariance, dof):
    bands = fit.at(date).bands(YEARS, discrepancy=False)
    deviations = (bands.upper - bands.lower) / 2 / scipy.stats.t.ppf(0.95, dof)
    np.testing.assert_allclose(bands["median"], mean, rtol=1e-8)
    np.testing.assert_allclose(deviations, np.sqrt(np.diag(covariance)), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_one_date_is_the_dense_posterior_at_the_best_scales(zeros):
    quotes = zeros.at("2024-02-07")
    fit = ts.fit(quotes, ts.GaussianProcess(coupon=False, effects="green"), loss="squared")
    (table, y), learnt = observed(quotes), fit.params.iloc[0]
    rows, level = zero_rows(table.years), np.median(y)

    def covariances(scales):
        curve = matern(0.1, scales.smooth, scales.length, scales.rough)
        return curve, rows @ curve @ rows.T + green_covariance(table, scales) + np.diag(
            noise(table, scales)
        )

    curve, total = covariances(learnt)
    crossed = zero_rows(YEARS) @ curve @ rows.T
    gain = np.linalg.solve(total, crossed.T).T
    posterior = zero_rows(YEARS) @ curve @ zero_rows(YEARS).T - gain @ crossed.T
    assert_agrees(fit, "2024-02-07", level + gain @ (y - level), posterior, 3 + 5 / 6)
    precision = np.linalg.inv(total)
    scores = precision @ (y - level) / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(fit.residuals.z_score, scores, atol=1e-6)

    growth = (1 + (level / 0.08) ** 4) ** 0.25
    medians = np.array([0.015, 2 / growth, 0.003, 2e-4, 5e-5, 5e-5, 3e-4, 2 / growth]) * growth
    log_sds = np.array([0.7, 0.5, 1, 1.5, 1.5, 1, 1.5, 0.7])

    def cost(x):
        total = covariances(pd.Series(medians * np.exp(log_sds * x), learnt.index))[1]
        return (
            (y - level) @ np.linalg.solve(total, y - level) + np.linalg.slogdet(total)[1] + x @ x
        ) / 2

    best = scipy.optimize.minimize(cost, np.zeros(8), method="Powell").fun
    assert cost(np.log(learnt.to_numpy() / medians) / log_sds) < best + 0.02 < cost(np.zeros(8))


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
def test_the_filter_and_the_smoother_are_the_dense_posterior(zeros, smooth):
    model = ts.DynamicGaussianProcess(coupon=False, effects="green", smooth=smooth)
    fit = ts.fit(zeros, model, loss="squared")
    (table, y), scales, times = (
        observed(zeros),
        fit.params.iloc[0],
        DAY * np.array([*DATES.values()]),
    )
    day, level, count = zeros.dates.get_indexer(table.date), np.median(y), len(times)
    steps, noises = (
        fit.params.step_multiplier.to_numpy() ** 2,
        fit.params.noise_multiplier.to_numpy() ** 2,
    )

    # The covariance of the curves of all the dates, from the exact solution of their equation.
    long_run = matern(0.1, scales.long_run, 2, 0.35 * scales.long_run)
    profile = 1 + (scales.short_ratio - 1) * np.exp(-SITES / scales.short_years)
    step = np.outer(profile, profile) * matern(
        *scales[["step_level", "step_smooth", "step_length", "step_rough"]]
    )
    curves = np.zeros((count, count, SIZE, SIZE))
    curves[0, 0] = long_run
    for t in range(1, count):
        speed = steps[t] / (1 + steps[t]) * np.linalg.solve(long_run, step).T
        keep = scipy.linalg.expm(-speed * (times[t] - times[t - 1]))
        curves[t, :t] = keep @ curves[t - 1, :t]
        curves[:t, t] = curves[t, :t].transpose(0, 2, 1)
        shock = (1 + steps[t]) / 2 * (long_run - keep @ long_run @ keep.T)
        curves[t, t] = keep @ curves[t - 1, t - 1] @ keep.T + shock

    def fading(life, first):
        """The covariance over the dates of an effect that starts with a variance of 1."""
        variances = np.ones(count)
        for t in range(first + 1, count):
            kept = np.exp(-2 * (times[t] - times[t - 1]) / life)
            variances[t] = kept * variances[t - 1] + (1 - kept) * noises[t]
        earlier = np.minimum.outer(range(count), range(count))
        return (variances[earlier] * np.exp(-np.abs(times[:, None] - times) / life))[day][:, day]

    sds = np.hypot(scales.own, scales.own_short / (table.years + 0.05)).to_numpy()
    own = sum(
        np.outer(*[sds * (table.id == bond).to_numpy()] * 2) * fading(scales.own_life, day[rows[0]])
        for bond, rows in table.groupby("id").indices.items()
    )
    rows = zero_rows(table.years)
    total = np.einsum("ia,ijab,jb->ij", rows, curves[day][:, day], rows) + own
    total += green_covariance(table, scales) * fading(scales.effect_life, 0)
    total += np.diag(noise(table, scales) * noises[day])
    signal = total - np.diag(errors := noise(table, scales) * noises[day])
    for t, date in enumerate(DATES):
        known, today = (day <= t) | smooth, day == t
        root = np.linalg.cholesky(total[known][:, known])

        def posterior(crossed, prior, root=root, known=known):
            """The mean and the variance of some rates, given their covariances with the quotes."""
            half = scipy.linalg.solve_triangular(root, crossed[:, known].T, lower=True).T
            whitened = scipy.linalg.solve_triangular(root, y[known] - level, lower=True)
            return half @ whitened, prior - np.sum(half**2, axis=1)

        crossed = np.einsum("ka,jab,jb->kj", zero_rows(YEARS), curves[t, day], rows)
        prior = np.diag(zero_rows(YEARS) @ curves[t, t] @ zero_rows(YEARS).T)
        means, variances = posterior(crossed, prior)
        assert_agrees(fit, date, level + means, np.diag(variances), 1e6)

        means, variances = posterior(own[today], np.diag(own)[today])
        found = fit.at(date).residuals
        np.testing.assert_allclose(1e-4 * found.own_bp / (1 + found.rate), means, atol=1e-10)
        np.testing.assert_allclose(found.z_score, means / np.sqrt(variances), atol=1e-6)

        # A new quote of the same bond shares all but its noise with the old one.
        means, variances = posterior(signal[today], (np.diag(signal) + errors)[today])
        found = fit.predict(zeros.at(date))
        np.testing.assert_allclose(np.log1p(found.model_rate), level + means, rtol=1e-8)
        widths = (found.upper - found.lower) / (1 + found.model_rate) / 2
        np.testing.assert_allclose(
            widths / scipy.stats.norm.ppf(0.95), variances**0.5, rtol=0, atol=1e-8
        )


@given(st.floats(0, 400))
def test_the_integrals_are_scipys_and_the_forward_rate_is_flat_after_the_last_knot(t):
    expected = SPLINE.integrate(0, min(t, KNOTS[-1])) + max(t - KNOTS[-1], 0) * SPLINE(KNOTS[-1])
    np.testing.assert_allclose(integrals(np.array(t)), expected, atol=1e-10)


@pytest.mark.parametrize("settings", [{}, {"ufr": 0.05, "alpha": 0.2}, {"handover": 7.0}])
def test_the_log_discount_factor_is_affine_in_the_coefficients(settings):
    model, t = ts.GaussianProcess(**settings), np.array([0.1, 3, 9, 12, 80])
    coefficients = np.random.default_rng(0).normal(0.03, 0.01, SIZE)
    basis, offsets = model.affine(t, 10.0)
    expected = model.curves(coefficients, np.r_[0.1, 10]).log_discount(t)
    np.testing.assert_allclose(-basis @ coefficients - offsets, expected, rtol=1e-12)


def test_only_the_wrong_quote_is_discounted_though_its_neighbours_look_wrong_too():
    covariance = 100 * np.exp(-(np.subtract.outer(*[np.arange(12)] * 2) ** 2) / 20) + np.eye(12)
    errors, precision = 60.0 * (np.arange(12) == 5), np.linalg.inv(covariance)
    assert (np.abs(precision @ errors) / np.sqrt(np.diag(precision)) > OUTLIER).sum() > 1

    class Plain(Innovations):
        def widened(self, quote, added):
            return Plain(*self.plus(jnp.sqrt(added) * jnp.eye(12)[quote]))

    found, extra = discounted(Plain(errors, *whitening(covariance)), np.ones(12, bool))
    assert np.flatnonzero(extra).tolist() == [5]
    after = np.linalg.inv(covariance + np.diag(extra))
    np.testing.assert_allclose(found.whitener.T @ found.whitener, after, atol=1e-12)
    assert float(found.log_determinant) == pytest.approx(-np.linalg.slogdet(after)[1])
    assert (after @ errors)[5] / np.sqrt(after[5, 5]) == pytest.approx(OUTLIER)


def test_the_likeliest_shock_is_the_best_of_a_dense_search():
    rng, years = np.random.default_rng(0), np.geomspace(0.3, 30, 15)
    rows, usual = zero_rows(years), 1e-8 * np.eye(15)
    errors = 1e-4 * rng.normal(size=15) + 0.003 * (years < 1.5)
    seen = Measurement(None, rows, None, None, None, np.eye(SIZE))
    shock, saved = surprises._likeliest_shock(seen, Innovations(errors, *whitening(usual)))

    def deviance(shock):
        total = usual + rows @ shock @ rows.T
        return errors @ np.linalg.solve(total, errors) + np.linalg.slogdet(total)[1]

    best = min(deviance(size**2 * x) for x in shock_covariances() for size in surprises._SHOCKS)
    assert [deviance(np.asarray(shock)), deviance(0 * DISTANCES) - float(saved)] == pytest.approx(
        [best] * 2
    )


def test_scoring_finds_scipys_mode_of_some_variance_components():
    rng = np.random.default_rng(0)
    parts = [np.eye(60), *(x @ x.T for x in rng.normal(size=(2, 60, 8)))]
    y = rng.multivariate_normal(np.zeros(60), 1e-3 * parts[0] + 50 * parts[1])

    def evaluate(x):
        terms = np.exp(2 * x)[:, None, None] * parts
        inverse = np.linalg.inv(terms.sum(axis=0))
        moves = 2 * terms @ inverse @ y
        gradient = np.sum(inverse * terms, axis=(1, 2)) - moves @ inverse @ y / 2
        cost = (y @ inverse @ y - np.linalg.slogdet(inverse)[1]) / 2
        return cost, gradient, moves @ inverse @ moves.T / 2

    best = scipy.optimize.minimize(
        lambda x: evaluate(x)[0] + x @ x / 2, np.zeros(3), method="Powell"
    )
    np.testing.assert_allclose(scoring(evaluate, np.zeros(3), np.ones(3), 1e-8), best.x, atol=0.01)
    rough, start = scoring(evaluate, np.zeros(3), np.ones(3), 1e-8, 0.01), evaluate(np.zeros(3))[0]
    assert 1e-6 < evaluate(rough)[0] + rough @ rough / 2 - best.fun < 0.01 * (start - best.fun)


@pytest.mark.parametrize("size", [5, 97, 201])
def test_a_whitener_is_the_inverse_of_numpys_factor(size):
    covariance = np.cov(np.random.default_rng(size).normal(size=(size, 2 * size)))
    expected = np.linalg.inv(np.linalg.cholesky(covariance))
    np.testing.assert_allclose(jax.jit(whitening)(covariance)[0], expected, atol=1e-10)


def test_the_derivatives_of_symmetric_algebra_are_those_of_the_plain_formulas():
    def quick(rows):
        whitener, log_determinant = whitening(gram(rows))
        return jnp.sum((whitener @ jnp.arange(3.0)) ** 2) + log_determinant

    def plain(rows):
        total = rows.T @ rows
        return (
            jnp.arange(3.0) @ jnp.linalg.solve(total, jnp.arange(3.0))
            + jnp.linalg.slogdet(total)[1]
        )

    rows = np.random.default_rng(0).normal(size=(5, 3))
    np.testing.assert_allclose(*(jax.jit(jax.grad(f))(rows) for f in (quick, plain)), rtol=1e-10)


def test_bfgs_finds_the_minimum_of_rosenbrocks_function():
    found, _ = bfgs(
        jax.value_and_grad(lambda x: 20 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2),
        np.array([-1.0, 1]),
        np.eye(2),
        longest_step=1.5,
        least_gain=1e-14,
    )
    np.testing.assert_allclose(found, 1, atol=1e-5)


@given(st.lists(st.sets(st.integers(0, 9), min_size=1, max_size=4), min_size=1, max_size=12))
def test_a_bond_keeps_its_slot_until_it_matures_and_never_shares_it(days):
    seats, holders = slots.StateSlots(), {}
    for time, bonds in enumerate(days):
        bonds = np.array([bond for bond in sorted(bonds) if bond + 3 > time], object)
        seats = slots.StateSlots(seats.to_frame())
        use = seats.assign(float(time), bonds, (bonds + 3 - time).astype(float))
        for bond, slot in zip(bonds, use.slots, strict=True):
            assert (slot in use.fresh) == (bond not in holders)
            assert holders.setdefault(bond, slot) == slot
        assert set(use.ids) == {bond for bond in holders if bond + 3 >= time}
        assert len(set(use.live)) == len(use.ids)


def test_the_bond_unquoted_for_longest_is_forgotten_first(monkeypatch):
    monkeypatch.setattr(slots, "MOST_BONDS", 3)
    seats = slots.StateSlots()
    for time, bonds in enumerate(["abc", "a", "c", "d"]):
        use = seats.assign(time, np.array([*bonds], object), np.full(len(bonds), 30.0))
    assert sorted(use.ids) == ["a", "c", "d"]
