"""Recipes: their checks, their filters, and the central banks' curves that they reproduce."""

import numpy as np
import pandas as pd
import pytest

import termstruct as ts
from termstruct.api.requests.method import resolve
from termstruct.io.filters import filtered
from termstruct.io.recipes import find_recipe, shipped
from termstruct.market.quotes import arrays_of

# Constructed: id, coupon, issue date, maturity, call date, rating and size.
BONDS = [
    ("bill", 0, "2020-03-02", "2020-12-01", None, "AAA", 9),
    ("old zero", 0, "2016-01-15", "2021-01-15", None, "AAA", 9),
    ("short", 1, "2018-07-15", "2020-07-15", None, "AAA", 9),
    ("callable", 8, "1995-02-15", "2025-02-15", "2021-02-15", "AAA", 9),
    ("third", 2, "2019-08-15", "2029-08-15", None, "aa", 9),
    ("second", 2, "2019-11-15", "2029-11-15", None, "AAA", 1),
    ("first", 2, "2020-05-15", "2030-05-15", None, "AAA", 9),
]


@pytest.fixture(scope="module")
def bonds():
    names = ["id", "coupon_pct", "issue_date", "maturity", "call_date", "rating", "size"]
    frame = pd.DataFrame(BONDS, columns=names).assign(date="2020-06-01", yield_pct=1.0)
    return ts.Quotes.from_bonds(frame)


@pytest.fixture
def recipe(tmp_path):
    def write(text):
        (tmp_path / "mine.toml").write_text(text)
        return tmp_path / "mine.toml"

    return write


@pytest.mark.parametrize(
    ("rule", "gone"),
    [
        ("min_years = 0.25", {"short"}),
        ("max_years = 9.5", {"first"}),
        ("bills = false", {"bill"}),
        ("bills = true", set()),
        ("callables = false", {"callable"}),
        ("min_days_since_issue = 17", set()),
        ("min_days_since_issue = 18", {"first"}),
        ("skip_newest = 2\nnewest_terms = [10]", {"first", "second"}),
        ("skip_newest = 1\nnewest_terms = [10]\nmax_years = 9.5", {"first"}),
        ('only = {Rating = ["aaa"]}', {"third"}),
        ("at_least = {size = 5}", {"second"}),
    ],
)
def test_filters(bonds, recipe, rule, gone):
    kept, _ = filtered(arrays_of(bonds), find_recipe(recipe(f"[quotes]\n{rule}")))
    assert set(bonds.to_frame().id) - set(kept.table.id) == gone
    assert ("left out" in kept.notes[-1]) == bool(gone)


def test_a_filter_that_cannot_run_says_so():
    rates = ts.Quotes.from_yields(pd.Series({0.25: 0.01, 2: 0.02, 10: 0.03}))
    kept, _ = filtered(arrays_of(rates), find_recipe("fed-gsw"))
    assert len(kept) == 3
    assert "skipped skip_newest = 2, since the quotes have no column issue_date" in kept.notes[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[about]\ntitel = "x"', "'titel'. Did you mean 'title'"),
        ("[about]\nas_of = 2006", r"\[about\] of recipe mine, as_of is 2006. Give text"),
        ('[quotes]\nselect = "years > 1"', "Unknown key in .quotes.*'select'"),
        ('[quotes]\nmin_years = "1"', "min_years is '1'"),
        ("[quotes]\nmin_years = 99", "No quote is left after min_years = 99"),
        ('[quotes]\nbills = "no"', "bills is 'no'"),
        ("[trades]\nmin_isues = 6", "Did you mean 'min_issues'"),
        ('[fit]\nnonnegative = "no"', "nonnegative is 'no'"),
        ("[fit]\nshared = 3", "shared is 3"),
        ("[fit]\nfixed = 3", "fixed is 3"),
        ('[priors]\ntau1 = "wide"', "tau1 is 'wide'"),
        ("compounding = [1]", "compounding"),
    ],
)
def test_a_fault_names_its_key(bonds, recipe, text, message):
    with pytest.raises(ts.InputError, match=message):
        ts.fit(bonds, recipe(f'[model]\nname = "svensson"\n{text}'))


@pytest.mark.parametrize("name", shipped())
def test_a_shipped_recipe_says_what_it_follows(name):
    assert set(resolve(name).about) == {"title", "follows", "as_of", "departs"}


def svensson(row, t):
    """The published formula, in the parameters' own unit and compounding."""
    b0, b1, b2, b3, tau1, tau2 = row
    slope, second = (-np.expm1(-t / tau) * tau / t for tau in (tau1, tau2))
    return b0 + b1 * slope + b2 * (slope - np.exp(-t / tau1)) + b3 * (second - np.exp(-t / tau2))


@pytest.fixture(scope="module")
def bunds(data):
    return ts.read(
        data / "bonds/termstrc_govbonds_bonds.csv",
        cashflows=data / "bonds/termstrc_govbonds_cashflows.csv",
        where={"country": "GERMANY"},
    )


@pytest.mark.slow
def test_bundesbank_is_within_5_bp_of_the_banks_curve(data, bunds):
    years = np.arange(1, 10.1, 0.25)
    published = pd.read_csv(data / "official/bbk_svensson_params.csv", index_col=0)
    ours = ts.fit(bunds, "bundesbank").zero(years, "annual").iloc[0].to_numpy()
    assert np.abs(1e4 * ours - 100 * svensson(published.loc["2008-01-30"], years)).max() < 5


@pytest.mark.slow
def test_fed_gsw_is_within_2_bp_of_the_feds_curve(data):
    years = np.arange(2.0, 26)
    published = pd.read_csv(
        data / "official/gsw_params_2010_2016.csv", index_col=0, parse_dates=[0]
    )
    ours = ts.fit(ts.read(data / "bonds/us_fedinvest_monthend_2010_2016.csv"), "fed-gsw").zero(
        years
    )
    dates = ours.index.intersection(published.index)
    theirs = np.array([svensson(row, years) for row in published.loc[dates].to_numpy()])
    gaps = 1e4 * ours.loc[dates].to_numpy() - 100 * theirs
    assert len(dates) > 70
    assert np.median(np.sqrt(np.mean(gaps**2, axis=1))) < 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in shipped() if not name.startswith("eiopa")])
def test_every_recipe_fits_the_german_bonds(bunds, name):
    fit = ts.fit(bunds, name)
    assert fit.stats.status.tolist() == ["ok"]
    # In price, since a recipe with unweighted price errors gives up the short yields.
    assert fit.residuals.price_error.abs().median() < 0.5
