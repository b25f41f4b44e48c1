"""The default settings on real markets. These run for long, so they get optimised code."""

import numpy as np
import pandas as pd
import pytest
from test_dynamics_outlook import quietly
from test_dynamics_panels import calibrated, square

import termstruct as ts
from termstruct.dynamics.calibration.batches import CalibrationProblem, map_batches
from termstruct.dynamics.calibration.catalogue import MODELS
from termstruct.dynamics.calibration.modes import best_modes
from termstruct.dynamics.calibration.specification import ClosedForm
from termstruct.runtime.execution import running

pytestmark = pytest.mark.slow
OF_HISTORIES = [name for name in MODELS if name != "two-factor-hull-white"]


@pytest.fixture(scope="module")
def us_month_ends(ust):
    return ust.groupby(ust.index.to_period("M")).tail(1).loc[:, 0.25:10] / 100


@pytest.fixture(scope="module")
def uk_month_ends(data):
    table = pd.read_csv(data / "markets/uk_boe_zero.csv", index_col=0, parse_dates=True)
    return table.rename(columns=float)[[1, 2, 3, 5, 7, 10]] / 100


def parts_of(table, model, parts):
    """Calibrate to each part. In a batch with the whole history, they share its compiled code."""
    batch = {name: ts.Quotes.from_yields(x) for name, x in (parts | {"whole": table}).items()}
    return quietly(ts.calibrate, batch, model)[0]


def test_near_zero_the_cir_band_still_holds_todays_rate(us_month_ends):
    """Near zero CIR's own variance is tiny, so the carried errors make up most of the band."""
    tables = {end: us_month_ends.loc[:end] for end in ("2016-06", "2020-07", "2020-12", "2021-06")}
    results = parts_of(us_month_ends, "cir", tables)
    assert set(results.stats.status) == {"ok"}
    for end, table in tables.items():
        lower, _, upper = results[end].forecast([1 / 12], [10]).iloc[-1]
        assert lower < table[10].iloc[-1] < upper, end
        assert upper - lower > table[10].diff().std(), end


def test_arbitrage_free_nelson_siegel_finds_which_factor_is_the_slow_one(us_month_ends):
    """With a slow level there is a second maximum, whose log-likelihood is 0.58 lower."""
    results = parts_of(us_month_ends, "arbitrage-free-nelson-siegel", {"later": us_month_ends[6:]})
    assert results["later"].loglik > 16611.34
    assert results["later"].params.speed1 > results["later"].params.speed2


@pytest.mark.parametrize("model", OF_HISTORIES)
def test_default_forecasts_are_believable_and_standard_errors_match_the_profile(
    us_month_ends, uk_month_ends, fama_bliss, model, tmp_path
):
    for table in (us_month_ends, uk_month_ends, fama_bliss):
        # For CIR, each point of a profile repeats the unrestricted search. A checkpoint shares it.
        with running(checkpoint=tmp_path if model in ("cir", "chen-scott") else None):
            result, warned = quietly(calibrated, table, model, dt=None)
            if table is not uk_month_ends:
                assert_errors_match_the_profile(result)
        if table is fama_bliss:
            continue
        bands, warned = quietly(result.forecast, [1 / 12, 10, 30], [10], paths=2048)
        rates, (month, *decades) = table[10], bands.xs(10, level="maturity").itertuples()
        assert month.lower < rates.iloc[-1] < month.upper
        assert abs(month.median - rates.iloc[-1]) < 0.002
        believable = [rates.min() - 0.03 < row.median < rates.max() + 0.03 for row in decades]
        assert all(believable) or (model == "brennan-schwartz" and warned)


def assert_errors_match_the_profile(result):
    """Fixing a parameter one step to each side loses (step / error)^2 of log-likelihood in all."""
    if isinstance(result._model, ClosedForm):  # these are formulas, with a bootstrap
        return
    model, data = result._model, result._data
    if model.penalised:  # Its errors hold its priors too, which a fixed parameter leaves out.
        return
    for name in result.params.filter(regex="^(tau|speed|phi33)").index:
        value, error = result.params[name], result.std_errors[name]
        step = min(error, abs(value) / 2)
        sides = [CalibrationProblem.of(model, data, {name: value + x}) for x in (-step, step)]
        if model.bounded:  # A step takes phi33 past 1, where the usual starts are not stationary.
            sides = [side._replace(starts=[result.params.to_dict()]) for side in sides]
        held = map_batches(best_modes, sides)
        profile = step / np.sqrt(sum(result.loglik + mode.cost for mode in held))
        print(result, name, f"standard error {error:.3g}, profile {profile:.3g}")
        assert error == pytest.approx(profile, rel=0.25), name


def test_a_variance_that_collapses_is_named_and_spoils_no_other_error(us_month_ends):
    with pytest.warns(ts.TermstructWarning, match="error_0.5y, error_3y has collapsed to 0"):
        result = calibrated(us_month_ends, "dynamic-nelson-siegel", dt=None)
    assert result.std_errors.tau == pytest.approx(0.029, rel=0.05)


def test_the_shadow_rates_likelihood_does_not_jump_where_that_rate_crosses_the_bound(us_month_ends):
    """It does so in mid-2012. A search would end on the edge of such a cliff, and warn."""
    result, warned = quietly(calibrated, us_month_ends, "shadow-rate", dt=None)
    assert not warned
    assert result.shadow_rate["2012"].min() < 0 < result.shadow_rate["2012"].max()


def test_chen_scott_climbs_past_its_local_maxima(fama_bliss):
    """These values are the best of many searches. A single one's log-likelihood is 3 lower."""
    values = [0.0602, 0.839, 0.0151, 0.0341, 0.0654, 0.1559, 0.0028, 0.6898]
    found = calibrated(fama_bliss, "chen-scott", dt=None)
    fixed = dict(zip(found.params.index[:8], values, strict=True))
    assert found.loglik >= calibrated(fama_bliss, "chen-scott", dt=None, fixed=fixed).loglik > 28274


# The first three are formulas. The last takes too long on these rates, and has a test of its own.
UNSAMPLED = "hjm", "diebold-li", "adrian-crump-moench", "shadow-rate"


@pytest.mark.parametrize("model", [name for name in OF_HISTORIES if name not in UNSAMPLED])
def test_default_nuts_is_safe_on_fama_bliss(fama_bliss, model):
    result = calibrated(fama_bliss, model, method="bayes", dt=None)
    print(model, result.stats[["rhat", "ess", "divergent"]].to_dict())
    assert result.stats.rhat <= 1.01
    assert result.stats.ess >= 400
    assert result.stats.divergent < 0.005
    if model == "dynamic-nelson-siegel":
        assert 1 / (12 * result.params.tau) == pytest.approx(0.0779, abs=0.001)
        phi = square(result.idata.posterior, "phi").reshape(3, 3, -1).T
        assert 0.99 < np.abs(np.linalg.eigvals(phi)).max() < 1


@pytest.mark.filterwarnings("ignore::termstruct.errors.TermstructWarning")  # The chains are short.
def test_the_shadow_rates_posterior_is_near_wu_and_xias_series(data):
    path = data / "term_premium/gsw_params_monthend_1961_2024.csv"
    curves = ts.read_curves(path, start="1990-01", end="2013-12")
    effort = {"chains": 2, "warmup": 150, "draws": 250}
    result = ts.calibrate(curves, "shadow-rate", "bayes", lower_bound=0.0025, **effort)
    theirs = pd.read_csv(data / "expectations/wu_xia_us.csv").shadow_rate[:288].to_numpy() / 100
    band = result.shadow_rate_bands()
    assert ((band.lower < theirs) & (theirs < band.upper)).mean() > 0.95
    assert result.stats.rhat < 1.1


def test_default_nuts_converges_on_pribor(data):
    import arviz

    pribor = pd.read_csv(data / "yields/pribor3m.csv", index_col=0, parse_dates=True).rate
    result = ts.calibrate(pribor, "vasicek", "bayes", 1 / 250)
    assert max(float(x) for x in arviz.rhat(result.idata).data_vars.values()) <= 1.01
