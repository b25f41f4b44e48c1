"""Constraints hold, and the constrained fit is as good as SciPy's."""

import numpy as np
import oracles
import pandas as pd
import pytest
from scipy import optimize

import termstruct as ts

EVERYWHERE = np.concatenate([[0], np.geomspace(1e-4, 1e4, 40_001)])
DIPPING = oracles.noisy_rates((0.02, -0.015, -0.05, 1.5), noise=2e-4)
FALLING = oracles.noisy_rates((-0.01, 0.04, 0.08, 4.0), noise=2e-4)


def errors_of(frame):
    return lambda p: oracles.zero(p, oracles.TENORS) - frame.to_numpy()[0]


@pytest.mark.parametrize("model", ["nelson-siegel", "svensson"])
@pytest.mark.parametrize(
    ("rule", "frame", "rate"),
    [
        ("nonnegative", DIPPING, oracles.zero),
        ("decreasing", DIPPING, oracles.forward),
        ("decreasing", FALLING, oracles.forward),
    ],
)
@pytest.mark.slow
def test_sign_rules_hold_everywhere_at_little_cost(model, rule, frame, rate):
    quotes = ts.Quotes.from_yields(frame)
    assert rate(ts.fit(quotes, model).params.to_numpy()[0], EVERYWHERE).min() < -1e-3
    params = ts.fit(quotes, model, **{rule: True}).params.to_numpy()[0]
    assert rate(params, EVERYWHERE).min() >= -1e-11
    rules = [{"type": "ineq", "fun": lambda p: rate(p, EVERYWHERE[::250])}]
    best = oracles.best_fit(
        errors_of(frame), len(params) // 2 - 1, constraints=rules, starts=(0.7, 5)
    )[0]
    assert oracles.penalised(errors_of(frame), params) <= best * 1.02


def test_a_rule_that_does_not_bind_changes_nothing(colombia):
    free, ruled = (ts.fit(colombia, "nelson-siegel", decreasing=on).params for on in (False, True))
    pd.testing.assert_frame_equal(free, ruled, atol=1e-7)


def test_bounds_hold_and_are_reported():
    limits = {"beta0": (0.025, None), "beta2": (-0.04, 0.04), "tau": (0.5, 1.2)}
    result = ts.fit(ts.Quotes.from_yields(DIPPING), "nelson-siegel", bounds=limits)
    bounds = [(0.025, 1.5), (-1.5, 1.5), (-0.04, 0.04), (0.5, 1.2)]
    expected = oracles.best_fit(errors_of(DIPPING), 1, bounds=bounds)[1]
    np.testing.assert_allclose(result.params.iloc[0], expected, atol=1e-6)
    assert "beta0 is at its lower bound, 0.025." in result.summary().warnings


def test_svensson_without_its_second_hump_is_nelson_siegel():
    quotes = ts.Quotes.from_yields(DIPPING)
    fixed = ts.fit(quotes, "svensson", fixed={"beta3": 0, "tau2": 5}).params
    assert fixed[["beta3", "tau2"]].values.tolist() == [[0, 5]]
    expected = ts.fit(quotes, "nelson-siegel").params
    np.testing.assert_allclose(fixed.drop(columns=["beta3", "tau2"]), expected, rtol=1e-6)


def test_the_anchor_beats_the_published_colombian_fits(colombia):
    published = pd.read_csv(ts.api.examples.DATA / "colombia_published_params.csv", index_col=0)
    exchange = published[published.source == "bvc"]
    anchor = (exchange.beta0_pct + exchange.beta1_pct) / 100
    result = ts.fit(colombia, "nelson-siegel", weights="none", anchor=anchor)
    np.testing.assert_allclose(result.params.beta0 + result.params.beta1, anchor, atol=1e-12)
    sse = (result.residuals.price_error**2).groupby(result.residuals.date).sum()
    assert (sse <= [1.2461, 0.0439, 2.0557, 0.0873]).all()

    paper = ts.NelsonSiegelCurve.from_published(published[published.source == "paper"])
    for i, expected in enumerate([1.2977, 0.0820, 2.0813, 0.1470]):
        day = colombia.at(colombia.dates[i])
        flows = day.cashflows()
        prices = (flows.amount * np.asarray(paper[i].discount(flows.years))).groupby(flows.id).sum()
        errors = prices - day.to_frame().set_index("id").dirty_price
        assert (errors**2).sum() == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_an_impossible_or_missing_anchor_fails_its_date_alone():
    frame = oracles.noisy_rates((0.02, -0.015, -0.05, 1.5), dates=3)
    anchor = pd.Series([0.0, -0.01], frame.index[:2])
    with pytest.warns(ts.TermstructWarning):
        result = ts.fit(
            ts.Quotes.from_yields(frame), "nelson-siegel", anchor=anchor, nonnegative=True
        )
    assert result.stats.status.tolist() == ["ok", "infeasible", "bad_input"]
    assert result.curve[0].zero(EVERYWHERE).min() >= -1e-11
    assert result.curve[0].zero(0.0) == pytest.approx(0, abs=1e-11)


def test_a_shared_decay_minimises_the_pooled_error():
    frames = [
        oracles.noisy_rates((0.05, -0.03, b, tau), seed=i)
        for i, (b, tau) in enumerate([(0.03, 1), (-0.02, 2), (0.05, 4)])
    ]
    frame = pd.concat(frames, ignore_index=True)

    def pooled(tau):
        design = np.column_stack([oracles.zero((*unit, tau), oracles.TENORS) for unit in np.eye(3)])
        return np.linalg.lstsq(design, frame.to_numpy().T)[1].sum()

    grid = np.geomspace(0.1, 30, 4000)
    result = ts.fit(ts.Quotes.from_yields(frame), "nelson-siegel", shared="tau")
    assert result.params.tau.nunique() == 1
    assert result.params.tau[0] == pytest.approx(min(grid, key=pooled), rel=2e-3)


@pytest.mark.parametrize("shared", ["tau1", True])
@pytest.mark.slow
def test_svensson_shares_one_decay_or_both(shared):
    rng = np.random.default_rng(0)
    seconds = [9.0] * 4 if shared is True else [5, 7, 9, 12]
    rows = [
        oracles.zero((0.05, *rng.uniform(0.01, 0.04, 3), 1.1, tau), oracles.TENORS)
        for tau in seconds
    ]
    params = ts.fit(
        ts.Quotes.from_yields(pd.DataFrame(rows, columns=oracles.TENORS)), shared=shared
    ).params
    np.testing.assert_allclose(params.tau1, 1.1, rtol=1e-3)
    np.testing.assert_allclose(params.tau2, seconds, rtol=1e-2)


def least_without_negative_forwards(years, rates):
    """The objective in bp, by SLSQP from the best of a grid of 1,600 exact programmes."""
    tests = np.concatenate([[0], np.geomspace(0.01, 2000, 300)])
    axis, found = np.geomspace(0.1, 30, 40), []
    for decays in np.stack(np.meshgrid(axis, 0.999 * axis + 1e-4), axis=-1).reshape(-1, 2):
        design, rows = (
            np.column_stack([rate((*unit, *decays), t) for unit in np.eye(4)])
            for rate, t in ((oracles.zero, years), (oracles.forward, tests))
        )
        # With the ridge that errors of 5 bp give, the dual is non-negative least squares.
        ridge = np.diag([0, 1, 1, 1]) * 0.3 * len(years) * 25e-8
        root = np.linalg.inv(np.linalg.cholesky(design.T @ design + ridge))
        pull = root @ design.T @ rates
        betas = (pull + root @ rows.T @ optimize.nnls(root @ rows.T, -pull)[0]) @ root
        found.append([*betas, *decays])

    def objective(params):
        misfit = oracles.penalised(lambda p: oracles.zero(p, years) - rates, params)
        return 1e4 * np.sqrt(misfit / len(years))

    def natural(x):
        """SLSQP works on betas in percent and on log decays."""
        return np.r_[x[:4] / 100, np.exp(x[4:])]

    best = np.array(min(found, key=objective))
    rule = {"type": "ineq", "fun": lambda x: 100 * oracles.forward(natural(x), tests)}
    end = optimize.minimize(
        lambda x: np.log(objective(natural(x))),
        np.r_[100 * best[:4], np.log(best[4:])],
        method="SLSQP",
        bounds=[(-150, 150)] * 4 + [np.log([0.1, 30])] * 2,
        constraints=rule,
        options={"ftol": 1e-10, "maxiter": 300},
    ).x
    return objective(natural(end) if rule["fun"](end).min() > -1e-5 else best), objective


@pytest.mark.slow
def test_real_curves_near_zero_reach_the_constrained_optimum_of_a_far_longer_search(ust):
    table = pd.concat([ust.loc["2008-10":"2013"][::25], ust.loc["2020":"2021"][::12]]) / 100
    quotes = ts.Quotes.from_yields(table)
    free, ruled = (ts.fit(quotes, decreasing=on).params for on in (False, True))
    excess = []
    for date in table.index[(free != ruled).any(axis=1)]:
        row = table.loc[date].dropna()
        least, objective = least_without_negative_forwards(row.index.to_numpy(), row.to_numpy())
        excess.append(objective(ruled.loc[date].to_numpy()) - least)
    print(len(excess), "dates; the excess in bp runs from", min(excess), "to", max(excess))
    assert len(excess) > 20
    assert max(excess) < 0.1
    assert np.median(excess) > -0.01  # or the long search would be no test
