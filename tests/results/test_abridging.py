"""A saved Gaussian process leaves out what it can compute again, and loses nothing."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
import simulated_bonds

import termstruct as ts
from termstruct.estimation import abridging
from termstruct.estimation.process_estimator import ProcessEstimator

pytestmark = pytest.mark.slow
DYNAMIC = "dynamic-gaussian-process"
QUOTES = simulated_bonds.quotes(simulated_bonds.market(12)[0].sample(frac=0.8, random_state=0))


def days(first, last):
    return QUOTES.select(QUOTES.to_frame().date.isin(QUOTES.dates[first:last]))


@pytest.fixture
def reopened(tmp_path, monkeypatch):
    monkeypatch.setattr(abridging, "_RECENT", 2)
    return lambda fit: fit.save(tmp_path / "fit.tsz") or ts.load(tmp_path / "fit.tsz")


def assert_alike(ours, theirs):
    for read in (
        lambda fit: fit.bands([3, 40]),
        lambda fit: fit.predict(fit.quotes),
        lambda fit: fit.sensitivity([5]),
    ):
        pd.testing.assert_frame_equal(read(ours), read(theirs), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "model", ["gaussian-process", DYNAMIC, ts.DynamicGaussianProcess(smooth=True)]
)
def test_a_history_that_is_saved_each_day_equals_one_that_never_was(model, reopened):
    kept = saved = ts.fit(days(0, 6), model)
    assert reopened(saved)._estimate.posterior.roots.shape[0] == 2
    for span in (6, 7), (7, 12):
        kept, saved = kept.update(days(*span)), reopened(saved).update(days(*span))
    assert_alike(pickle.loads(pickle.dumps(saved := reopened(saved))), kept)
    for date in QUOTES.dates[[0, 4, 11]]:
        assert_alike(reopened(saved.at(date)), kept.at(date))
    assert_alike(*(x.until(QUOTES.dates[7]).update(days(8, 9)) for x in (reopened(saved), kept)))


def test_only_an_old_dates_predictions_are_computed_again_and_only_once(reopened, monkeypatch):
    fit, runs, run = reopened(ts.fit(QUOTES, DYNAMIC)), [], ProcessEstimator.repeated
    monkeypatch.setattr(ProcessEstimator, "repeated", lambda *x: runs.append(1) or run(*x))
    fit.summary(), fit.bands([5]), fit.at(QUOTES.dates[3]).bands([5]), fit.predict(days(11, 12))
    assert np.isfinite(reopened(fit).at(QUOTES.dates[-1]).sensitivity([5])).all(axis=None)
    assert not runs
    cut = reopened(fit.until(QUOTES.dates[10]))
    runs.clear()
    cut.predict(days(10, 11))
    assert not runs
    fit.predict(days(2, 3)), fit.predict(days(5, 6))
    assert runs == [1]


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
def test_labels_that_are_not_dates_lose_nothing(reopened):
    rates = oracles.noisy_rates((0.05, -0.02, 0.02, 2.0), dates=9).set_axis(list("abcdefghi"))
    rates.iloc[3:5] = np.nan
    first, later = (ts.Quotes.from_yields(x) for x in (rates[:5], rates[5:]))
    fit = ts.fit(first, DYNAMIC).update(later)
    pd.testing.assert_frame_equal(reopened(fit).sensitivity([5]), fit.sensitivity([5]))


def test_a_column_of_yes_and_no_may_change_its_spelling(reopened):
    table = simulated_bonds.market(5)[0]
    green, last = table.id.str.endswith("1"), table.date == table.date.max()
    first = simulated_bonds.quotes(table.assign(green=1 * green)[~last])
    later = simulated_bonds.quotes(table.assign(green=np.where(green, "yes", "no"))[last])
    fit = ts.fit(first, ts.GaussianProcess(effects="green")).update(later)
    pd.testing.assert_frame_equal(reopened(fit).predict(first), fit.predict(first), atol=1e-7)
