"""The dynamic Gaussian process follows a move in part of the curve, and never a wrong price."""

import numpy as np
import pandas as pd
import pytest

import termstruct as ts
from termstruct.market.quotes import arrays_of

pytestmark = pytest.mark.filterwarnings("ignore::termstruct.errors.TermstructWarning")
DYNAMIC = "dynamic-gaussian-process"
TERMS = (1, 1.5, 2, 3, 4, 5, 7, 9, 12, 17, 23, 29)


@pytest.fixture(scope="module")
def market(us_bonds):
    """Twelve bonds: a fit to May 2014, and their table for the two months after."""
    table = us_bonds.query("'2014-01-02' <= date <= '2014-07-31'")
    quotes = ts.Quotes.from_bonds(table, "us-treasury", settlement_days=0, move_payments=False)
    found = quotes.to_frame()
    years = found.groupby("id").filter(lambda x: len(x) == len(quotes.dates)).groupby("id").years
    quotes = quotes.select(found.id.isin([(years.first() - t).abs().idxmin() for t in TERMS]))
    return ts.fit(quotes.select("date < '2014-06-01'"), DYNAMIC), quotes.select(
        "date > '2014-06-01'"
    )


def moved(market, shift_bp, maturity):
    """The move of the par rate on the first ten days, and half its band, in bp."""
    fit, later = market[0], market[1].select("date < '2014-06-14'")
    table = later.to_frame()
    table = table.assign(
        place=table.groupby("date").years.rank() - 1, first=table.date == table.date[0]
    )
    shifted = fit.update(
        ts.Quotes(arrays_of(later).shifted(1e-4 * np.asarray(shift_bp(table), float)))
    )
    band = 1e4 * shifted.bands(maturity, rate="par").tail(10)
    move = (
        band["median"].to_numpy() - 1e4 * fit.update(later).par(maturity).tail(10).to_numpy()[:, 0]
    )
    return move, (band.upper - band.lower).to_numpy() / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("knots", "shifts", "maturity"),
    [
        ([1, 2.5], [-50, 0], 1),
        ([12, 22], [0, 100], 25),
        ([1, 2.5], [-10, 0], 1),
        ([2, 4, 5, 9], [0, 40, 40, 0], 4.5),
        ([2, 10], [30, -30], 25),
        ([17, 22], [0, 60], 28),
    ],
    ids=["cut", "scare", "small cut", "belly", "twist", "two longest"],
)
def test_a_move_in_part_of_the_curve_is_taken_within_two_days(market, knots, shifts, maturity):
    truth = np.interp(maturity, knots, shifts)
    move, half = moved(market, lambda x: np.interp(x.years, knots, shifts), maturity)
    assert (move[1:] / truth >= 0.8).all()
    calm = moved(market, lambda x: 0 * x.years, maturity)[1]
    assert ((np.abs(move - truth) <= half) | (half > 1.5 * calm))[1:].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shift_bp", "maturity"),
    [
        (lambda x: 100 * (x.place == 0), 0.6),
        (lambda x: 100 * (x.place == 7), 8.6),
        (lambda x: 100 * (x.place == 11), 28),
        (lambda x: 100 * x["first"] * (1 * (x.place == 5) - (x.place == 6)), 4.6),
        (lambda x: 100 * x["first"] * x.place.isin([4, 6]), 6.6),
    ],
    ids=["shortest", "middle", "longest", "zigzag", "next but one"],
)
def test_one_bond_or_scattered_wrong_prices_do_not_move_it(market, shift_bp, maturity):
    assert np.abs(moved(market, shift_bp, maturity)[0][:5]).max() < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("named", "years", "days"), [(True, 60, 3), (False, 60, 2), (False, 30, 1)]
)
def test_a_mistyped_maturity_is_forgotten(market, us_bonds, named, years, days):
    fit, later = market
    table = us_bonds[us_bonds.date > "2014-06-01"]
    rules = {"convention": "us-treasury", "settlement_days": 0, "move_payments": False}
    whole = ts.Quotes.from_bonds(table[table.date < "2014-06-14"], **rules).to_frame()
    table = whole[whole.id.isin(later.to_frame().id)][
        ["date", "id", "coupon_pct", "maturity", "rate"]
    ]
    table = table.assign(yield_pct=100 * table.pop("rate"))
    slip = table.copy()
    bond = slip.id[(slip.maturity - pd.Timestamp("2026")).abs().idxmin()]
    rows = slip.index[slip.id == bond][:days]
    slip.loc[rows, "maturity"] += pd.DateOffset(years=years)
    slip.loc[rows, "id"] += "" if named else " mistyped"
    clean, spoilt = (
        fit.update(ts.Quotes.from_bonds(x, **rules)).to_frame(60) for x in (table, slip)
    )
    assert spoilt.extrapolated.tail(4).all()
    assert abs(spoilt.zero - clean.zero).iloc[-1] < 1e-3


def test_too_many_quotes_are_refused_at_once():
    rates = pd.Series(0.03, np.linspace(0.1, 30, 20_000))
    for model, count in {DYNAMIC: 2000, "gaussian-process": 20_000}.items():
        with pytest.raises(ts.InputError, match=f"has {count:,} quotes, and {model} takes at most"):
            ts.fit(ts.Quotes.from_yields(rates.iloc[:count]), model)


def test_both_of_a_processs_errors_are_named(colombia):
    fit = ts.fit(colombia.at("2006-06-13"), "gaussian-process")
    alone = ts.z_spreads(fit.curve, fit.quotes, compounding="annual")
    expected = 1e4 * np.sqrt(np.mean(alone.filter(like="spread").to_numpy()[:, 0] ** 2))
    assert fit.stats.curve_rmse_bp.item() == pytest.approx(expected, rel=0.03)
    assert "curve_rmse_bp is that of the curve alone" in fit.summary()


@pytest.mark.slow
def test_a_shift_of_the_curve_against_the_effects_cannot_explain_the_noise():
    """With one coupon the two are hardly told apart, so any gain from a shift would run away."""
    days, rng = pd.bdate_range("2020-01-01", periods=64), np.random.default_rng(0)
    bonds = pd.DataFrame({"maturity": pd.date_range("2021-02", periods=60, freq="6MS")})
    table = pd.DataFrame({"date": days}).merge(bonds.rename_axis("id").reset_index(), how="cross")
    level = 5 + np.cumsum(rng.normal(0, 0.05, len(days)))
    yields = level.repeat(len(bonds)) + rng.normal(0, 0.02, len(table))
    quotes = ts.Quotes.from_bonds(table.assign(coupon_pct=4.0, yield_pct=yields))
    fit = ts.fit(quotes, "dynamic-gaussian-process")
    assert fit.params.noise.iloc[-1] == pytest.approx(2e-4, rel=0.2)
    gaps = fit.par([10, 25]).sub(level / 100, axis=0).mean()
    assert gaps.abs().max() < 0.5e-4
