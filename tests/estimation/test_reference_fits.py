"""Whole histories against the Fed's curve, a slow search, and published errors."""

import numpy as np
import oracles
import pandas as pd
import pytest

import termstruct as ts


def assert_at_the_optimum(result, rmse_bp, path, share):
    excess = rmse_bp - pd.read_csv(path, index_col=0, parse_dates=True).rmse_bp
    excess = excess.dropna()
    assert len(excess) > 150
    assert (excess <= 0.1).mean() >= share
    assert excess.max() <= 0.5
    assert (result.stats.status == "ok").all()
    assert result.params.filter(like="beta").abs().max().max() <= 1.5


def test_yields_reach_the_optimum(data, ust):
    result = ts.fit(ts.Quotes.from_yields(ust, unit="percent"))
    fitted = [oracles.zero(p, ust.columns.to_numpy()) for p in result.params.to_numpy()]
    rmse = np.sqrt(((100 * ust - 1e4 * np.array(fitted)) ** 2).mean(axis=1))
    np.testing.assert_allclose(result.stats.rmse_bp, rmse, atol=1e-8)
    assert_at_the_optimum(result, rmse, data / "optima/ust_yields_svensson.csv", 0.995)


@pytest.mark.slow
def test_bond_prices_reach_the_optimum(data, us_bonds):
    quotes = ts.Quotes.from_bonds(us_bonds, "us-treasury", settlement_days=0, move_payments=False)
    result = ts.fit(quotes)
    table = quotes.to_frame()
    errors = result.residuals.price_error / (table.dirty_price * table.duration)
    rmse = 1e4 * np.sqrt((errors**2).groupby(table.date).mean())
    assert_at_the_optimum(result, rmse, data / "optima/us_treasury_svensson.csv", 0.99)


@pytest.mark.slow
def test_every_par_date_is_fitted(ust):
    stats = ts.fit(ts.Quotes.from_yields(ust, kind="par", unit="percent")).stats
    assert (stats.status == "ok").all()
    assert stats.rmse_bp.median() < 3


@pytest.mark.slow
def test_the_ecb_curves_are_recovered(data):
    table = pd.read_csv(data / "yields/ecb_aaa_spot_2006_2009.csv", index_col=0)
    table.columns = [0.25, 0.5, *range(1, 31)]
    assert ts.fit(ts.Quotes.from_yields(table, unit="percent")).stats.rmse_bp.max() < 0.05


@pytest.mark.parametrize(
    ("country", "rmse"), [("GERMANY", 0.3582), ("AUSTRIA", 0.1801), ("FRANCE", 0.2215)]
)
def test_ferstl_and_haydens_price_errors(termstrc, country, rmse):
    result = ts.fit(termstrc[country], "nelson-siegel", weights="bliss")
    assert result.stats.rmse_price.item() == pytest.approx(rmse, abs=1e-4)
