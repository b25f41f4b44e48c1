"""The Gaussian processes as users meet them, on markets whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from simulated_bonds import market, priced, quotes, zero_rates

import termstruct as ts

STATIC, DYNAMIC = "gaussian-process", "dynamic-gaussian-process"
both = pytest.mark.parametrize("model", [STATIC, DYNAMIC])
TENORS = np.array([0.25, 1, 2, 3, 5, 7, 10, 20])


def split(table, days):
    early = table.date < table.date.unique()[days]
    return quotes(table[early]), quotes(table[~early])


def thinned(table, share, seed=0):
    return np.random.default_rng(seed).random(len(table)) < share


@pytest.fixture(scope="module")
def thin():
    """60 days on which each bond is seen with a chance of 30%, the first 40 of them fitted."""
    table = market(60)[0]
    table = table[thinned(table, 0.3)]
    early, later = split(table, 40)
    return table, ts.fit(early, DYNAMIC), later


@pytest.mark.slow
@both
def test_bands_are_calibrated_on_simulated_markets(model):
    on_quotes, on_curves, years = [], [], np.array([3.0, 7, 12, 18])
    for seed in range(8 if model == DYNAMIC else 100):
        table, factors = market(60 if model == DYNAMIC else 1, seed)
        seen = thinned(table, 0.4 if model == DYNAMIC else 0.7, seed)
        fit = ts.fit(quotes(table[seen]), model)
        hidden = quotes(table[~seen & table.date.isin(fit.quotes.dates)])
        found = fit.predict(hidden)
        on_quotes += [*hidden.to_frame().rate.between(found.lower, found.upper)]
        days = pd.Index(table.date.unique()).get_indexer(fit.quotes.dates)
        truth, bands = zero_rates(factors[days].T[..., None], years).ravel(), fit.bands(years)
        on_curves += [*((bands.lower < truth) & (truth < bands.upper))]
    print(model, np.mean(on_quotes), np.mean(on_curves))
    assert 0.86 < np.mean(on_quotes) < 0.95
    assert 0.82 < np.mean(on_curves) < 0.98


@pytest.mark.slow
def test_updating_day_by_day_equals_updating_at_once_even_through_files(thin, tmp_path):
    _, fit, later = thin
    once, daily = fit.update(later), fit
    for date in later.dates:
        daily = daily.update(later.at(date))
        if date.day % 7 == 0:
            daily.save(tmp_path / "fit")
            daily = ts.load(tmp_path / "fit")
    for read in (lambda x: x.bands([1, 30]), lambda x: x.residuals, lambda x: x.predict(later)):
        pd.testing.assert_frame_equal(read(daily), read(once), rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(once.params[:40], fit.params)
    pd.testing.assert_frame_equal(once.zero([1, 30])[:40], fit.zero([1, 30]))
    with pytest.raises(ts.InputError, match="only from its last date"):
        fit.at(fit.quotes.dates[5]).update(later)


@pytest.fixture(scope="module")
def full():
    """The first 40 days of every bond, fitted."""
    return ts.fit(split(market(60)[0], 40)[0], DYNAMIC)


@pytest.mark.parametrize("points", [-30, 3])
def test_one_wrong_price_is_flagged_and_does_not_bend_the_following_days(thin, points):
    table, fit, later = thin
    row = table.index[table.date == later.dates[3]][2]
    spoilt = table.assign(dirty_price=table.dirty_price + points * (table.index == row))
    found, without = (fit.update(split(x, 40)[1]) for x in (spoilt, table.drop(row)))
    flagged = found.residuals.query("outlier and date == @later.dates[3]")
    assert flagged.id.tolist() == [table.id[row]]
    assert (found.zero([3, 10, 20]) - without.zero([3, 10, 20])).abs().max().max() < 1e-4


def errors_bp(fit, factors, years):
    """The error of a zero rate on each date of a market that is quoted every day."""
    return 1e4 * np.abs(fit.zero(years).iloc[:, 0].to_numpy() - zero_rates(factors.T, years))


@pytest.mark.parametrize("points", [-10, 5])
def test_a_wrong_first_price_of_a_new_longest_bond_is_undone_by_its_next_two(points):
    table, factors = market(60)
    day, number = table.index // 20, table.index % 20
    table["dirty_price"] += points * ((day == 45) & (number == 19))
    early, later = split(table[(number < 9) | ((number == 19) & (day >= 45))], 40)
    errors = errors_bp(ts.fit(early, DYNAMIC).update(later), factors, 20.0)
    assert errors[45] > 20
    assert errors[47:].max() < 6


def test_a_new_bond_off_the_curve_does_not_wipe_the_curves_memory():
    table, factors = market(60)
    day, number = table.index // 20, table.index % 20
    table["spread"] += 0.01 * (number == 10)
    seen = np.where(day < 45, number != 10, (number == 10) | (number == 2))
    early, later = split(priced(table, factors)[seen], 40)
    fit = ts.fit(early, DYNAMIC).update(later)
    widths = fit.bands(18.0).eval("upper - lower").to_numpy()
    assert widths[45:50].max() < 0.01
    assert errors_bp(fit, factors, 18.0)[45:50].max() < 25


def test_two_lone_wrong_prices_that_disagree_are_no_jump(full):
    table, factors = market(60)
    table.loc[[45 * 20 + 7, 46 * 20 + 7], "dirty_price"] *= [1.2, 0.1]
    _, later = split(table[(table.index < 45 * 20) | (table.id == "B7")], 40)
    errors = errors_bp(full.update(later), factors, 8.0)
    assert errors[45:47].max() < 25
    assert errors[47:].max() < 8


@pytest.mark.parametrize("second", ["B7", "B9"])
def test_a_jump_that_one_quote_alone_shows_is_believed_when_the_next_agrees(full, second):
    table, factors = market(60)
    factors[45:, 0] += 0.02
    table = priced(table, factors)
    lone = table.id == np.where(table.index // 20 == 46, second, "B7")
    _, later = split(table[(table.index < 45 * 20) | lone], 40)
    errors = errors_bp(full.update(later), factors, 8.0)
    assert errors[45] > 150
    assert errors[46:].max() < 8


def test_a_bond_that_really_moves_takes_the_gap_as_its_own(full):
    table, factors = market(60)
    table["spread"] += 0.004 * ((table.index >= 45 * 20) & (table.id == "B7"))
    fit = full.update(split(priced(table, factors), 40)[1])
    assert errors_bp(fit, factors, 9.0)[40:].max() < 4
    assert fit.residuals.query("id == 'B7'").own_bp[46:].to_numpy() == pytest.approx(40, abs=6)


def test_a_gross_error_in_the_only_price_of_the_first_date_is_forgotten():
    table, factors = market(40)
    table.loc[7, "dirty_price"] /= 10
    fit = ts.fit(quotes(table[(table.index == 7) | (table.index >= 20)]), DYNAMIC)
    assert errors_bp(fit, factors, 8.0)[3:].max() < 5


def test_a_crisis_is_followed_at_once_and_widens_the_bands():
    table, factors = market(60, volatility=np.where(np.arange(60) < 50, 1, 8))
    factors[50:, 0] += 0.015
    table = priced(table, factors)
    lone = table.date.isin(calm_and_crisis := table.date.unique()[[45, 59]])
    seen = np.where(lone, table.id == "B5", thinned(table, 0.3))
    early, later = split(table[seen], 40)
    fit = ts.fit(early, DYNAMIC).update(later)
    errors = fit.zero(10.0).iloc[:, 0] - pd.Series(zero_rates(factors.T, 10.0), table.date.unique())
    assert errors.drop(calm_and_crisis).abs().max() < 0.002
    hidden = fit.predict(quotes(table[~seen & table.date.isin(fit.quotes.dates)]))
    widths = (hidden.upper - hidden.lower).groupby(hidden.date).mean()
    assert widths[calm_and_crisis[1]] > 2 * widths[calm_and_crisis[0]]
    calm, crisis = fit.params.step_multiplier[calm_and_crisis]
    assert crisis > 3 * calm


@both
def test_only_a_significant_gap_is_labelled_and_the_coupons_effect_is_apart(model):
    table, factors = market(4 if model == STATIC else 30, own_bp=0)
    plain = ts.fit(quotes(table), model).residuals
    table["spread"] += 1e-4 * (12 * (table.id == "B8") - 12 * (table.id == "B13"))
    fit = ts.fit(quotes(priced(table, factors)), model)
    last = fit.at(table.date.max()).residuals.set_index("id")
    labelled = last.rich_cheap[last.rich_cheap != "fair"].to_dict()
    assert labelled == {"B8": "cheap", "B13": "rich"}
    assert last.own_bp[["B8", "B13"]].tolist() == pytest.approx([12, -12], abs=4)
    assert np.polyfit(table.coupon_pct[:20], plain.effect_bp[-20:], 1)[0] == pytest.approx(
        -1, abs=0.3
    )
    assert (plain.rich_cheap == "fair").mean() > 0.9
    assert "a bond priced at par" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_bonds_of_one_coupon_cannot_be_explained_by_their_own_yields():
    """With the gap taken from a bond's own yield, a huge coupon effect would fit perfectly."""
    table, factors = market(60, own_bp=0)
    table = priced(table.assign(coupon_pct=4.0, spread=0.0), factors)
    fit = ts.fit(quotes(table), DYNAMIC)
    assert fit.zero(10.0).iloc[:, 0].to_numpy() == pytest.approx(
        zero_rates(factors.T, 10.0), abs=1e-4
    )


@pytest.mark.slow
def test_named_columns_have_effects_and_the_curve_stands_for_the_usual_bond():
    table, factors = market(1, own_bp=0)
    number = table.id.str[1:].astype(int)
    table = table.assign(issuer=np.where(number % 3 == 1, "agency", "NO"))  # Norway, not an answer
    table["spread"] += 0.004 * (table.issuer == "agency")
    fit = ts.fit(quotes(priced(table, factors)), ts.GaussianProcess(effects=["issuer"]))
    assert fit.zero(10.0).iloc[0, 0] == pytest.approx(zero_rates(factors[0], 10.0), abs=2e-4)
    assert "issuer = NO" in " ".join(fit.summary().split())
    new = pd.DataFrame({"id": "new", "coupon_pct": 4, "maturity": "2031-01-04"}, [0])
    rates = [fit.predict(new.assign(issuer=name)).model_rate[0] for name in ("agency", "NO")]
    assert rates[0] - rates[1] == pytest.approx(0.004 * 1.04, abs=3e-4)
    with pytest.raises(ts.InputError, match="'issuer', which the quotes lack"):
        fit.predict(new)
    with pytest.warns(ts.TermstructWarning, match="has not seen issuer = city"):
        fit.predict(new.assign(issuer="city"))


@pytest.mark.slow
def test_a_column_is_found_as_the_user_spells_it_and_yes_is_one():
    table = market(1)[0].assign(**{"On The Run": ["Yes"] * 12 + ["No"] * 8})
    fit = ts.fit(quotes(table), ts.GaussianProcess(effects="On The Run"))
    assert "with On The Run = 0" in " ".join(fit.summary().split())


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("Colour", "'Colour', which the quotes lack"),
        ("age", "B3 on 2021-01-04 has no age"),
        ("maturity", "holds dates"),
        ("code", "40 different values"),
        ("clean_price", "comes from the price"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(column, message):
    table = market(2)[0]
    table = table.assign(age=np.where(table.id == "B3", np.nan, 1), code=table.index.astype(str))
    with pytest.raises(ts.InputError, match=message):
        ts.fit(quotes(table), ts.GaussianProcess(effects=column))


@pytest.mark.slow
@both
@pytest.mark.parametrize("level", [-0.005, 0.4])
@pytest.mark.parametrize("kind", ["zero", "swap"])
def test_every_kind_of_rate_at_any_level(model, level, kind):
    rates = [zero_rates([level + move, -0.005, 0.005], TENORS) for move in (0, 0.001, 0.0005, 0)]
    table = pd.DataFrame(rates, pd.bdate_range("2024-01-01", periods=4), TENORS)
    table.iloc[2, 1:] = np.nan
    fit = ts.fit(ts.Quotes.from_yields(table, kind), model)
    assert (fit.stats.status == "ok").all()
    assert fit.stats.rmse_bp.max() < 3
    last = fit.at(table.index[-1])
    assert last.forward([30, 100]).to_numpy() == pytest.approx(
        last.forward(20).iloc[0, 0], abs=0.003
    )
    widths = last.bands([10, 20, 30, 60, 100]).eval("upper - lower")
    assert widths.iloc[1:].is_monotonic_increasing
    assert widths.iloc[-1] > 10 * widths.iloc[0]


@both
def test_a_ufr_moves_only_the_long_end_and_the_bands_still_widen(model, colombia):
    family = {STATIC: ts.GaussianProcess, DYNAMIC: ts.DynamicGaussianProcess}[model]
    plain, tied = (ts.fit(colombia, family(ufr=ufr)) for ufr in (None, 0.05))
    pd.testing.assert_frame_equal(tied.zero([1, 14]), plain.zero([1, 14]))
    assert tied.forward(150).to_numpy() == pytest.approx(np.log(1.05), abs=1e-6)
    assert tied.bands([30, 60, 120]).loc["2006-06-13"].eval("upper - lower").is_monotonic_increasing


@both
def test_draws_agree_with_the_bands_and_are_saved(model, colombia, tmp_path):
    post, years = ts.sample(colombia, model, draws=2000), [1, 10, 50]
    drawn, exact = post.bands(years), ts.fit(colombia, model).bands(years)
    assert ((drawn - exact).abs().max(axis=1) < 0.04 * (exact.upper - exact.lower)).all()
    assert post.curve.shape == (4, 8000)
    assert "exact sampling" in post.summary()
    one = post.at("2006-06-13")
    one.save(tmp_path / "draws")
    pd.testing.assert_frame_equal(ts.load(tmp_path / "draws").bands(years), one.bands(years))


def test_sensitivities_are_those_of_a_bumped_update(thin):
    table, fit, later = thin
    day = table[table.date == later.dates[0]].drop(columns="dirty_price")
    day["yield_pct"] = 100 * later.at(later.dates[0]).to_frame().rate.to_numpy()

    def updated(bumps):
        return fit.update(quotes(day.assign(yield_pct=day.yield_pct + bumps))).at(later.dates[0])

    found = updated(0).sensitivity([2, 10, 40])
    for i, bump in enumerate(1e-3 * np.eye(len(day))):
        moves = (updated(bump).zero([2, 10, 40]) - updated(-bump).zero([2, 10, 40])) / 2e-5
        np.testing.assert_allclose(found.iloc[i], moves.iloc[0], atol=0.003)


@both
def test_on_a_steep_curve_a_parallel_move_of_the_rates_is_felt_whole(model):
    """A long bond's duration is then some 3% less on the curve than at its own yield."""
    table, factors = market(10)
    table, years = priced(table, factors + np.array([0.04, -0.06, -0.1])), [5, 10, 15]
    day = table[table.date == table.date.max()].drop(columns="dirty_price")
    day["yield_pct"] = 100 * quotes(table).to_frame().rate.to_numpy()[-len(day) :]
    fit = ts.fit(split(table, 9)[0], model)

    def last(bump):
        return fit.update(quotes(day.assign(yield_pct=day.yield_pct + bump))).at(day.date.max())

    moves = (last(1e-3).zero(years) - last(-1e-3).zero(years)) / 2e-5
    slack = 0.006 if model == STATIC else 0.002  # A date alone learns its scales again.
    np.testing.assert_allclose(last(0).sensitivity(years).sum(), moves.iloc[0], rtol=slack)


@both
@pytest.mark.parametrize("kind", ["par", "swap"])
def test_a_parallel_move_of_steep_par_rates_is_felt_whole(model, kind):
    """It moves the coupons, whose annuity on the curve is not that at their own yield."""
    days, years = pd.bdate_range("2024-01-02", periods=10), [5, 10, 20]
    rng = np.random.default_rng(0)
    noise = rng.normal(0, 2e-4, (10, 1)).cumsum(axis=0) + rng.normal(0, 5e-5, (10, 7))
    rates = pd.DataFrame(0.06 - 0.055 * np.exp(-TENORS[1:] / 8) + noise, days, TENORS[1:])
    fit = ts.fit(ts.Quotes.from_yields(rates[:9], kind), model)

    def last(bump):
        return fit.update(ts.Quotes.from_yields(rates[9:] + bump, kind)).at(days[-1])

    moves = (last(1e-5).zero(years) - last(-1e-5).zero(years)) / 2e-5
    np.testing.assert_allclose(last(0).sensitivity(years).sum(), moves.iloc[0], rtol=0.01)


def test_a_date_with_one_quote_knows_the_whole_curve_and_is_quiet(thin):
    table, fit, later = thin
    lone = fit.update(quotes(table[table.date == later.dates[0]][:1])).at(later.dates[0])
    assert not lone.to_frame([3, 15]).extrapolated.any()
    assert lone.zero([3, 15]).to_numpy() == pytest.approx(
        fit.zero([3, 15])[-1:].to_numpy(), abs=0.002
    )
    assert lone.plot().axes[0].lines[0].get_xdata().max() > 20


@pytest.mark.slow
def test_a_comparison_hides_a_bond_on_all_its_dates(monkeypatch):
    from termstruct.estimation.process_estimator import ProcessEstimator

    seen, run = [], ProcessEstimator.run
    monkeypatch.setattr(ProcessEstimator, "run", lambda *x: seen.append(x[1].table) or run(*x))
    table = market(12)[0]
    table = table[thinned(table, 0.6)]
    scores = ts.compare(quotes(table), [DYNAMIC], max_dates=3).iloc[0]
    counts = table.id.value_counts()
    missing = [set(counts.index) - set(part.id) for part in seen[3:8]]
    assert sorted(bond for fold in missing for bond in fold) == sorted(counts.index)
    for part in seen[3:8]:
        assert (part.id.value_counts() == counts[part.id.value_counts().index]).all()
    assert scores.status == "ok"
    assert scores.rmse_bp < 1.2 < scores.oos_rmse_bp < 5
