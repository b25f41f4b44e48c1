"""What a saved Gaussian process leaves out, and how that comes back.

Most of a posterior says how each bond's effects vary with the curve, which only the bands of
predictions and the sensitivities need. A file holds that for the last dates. For the earlier ones
it is computed again, when it is first needed.
"""

import dataclasses
from functools import partial

import pandas as pd

from termstruct.estimation.estimate import Estimate
from termstruct.estimation.estimator import Estimator
from termstruct.estimation.process.posterior import ProcessPosterior
from termstruct.estimation.process_estimator import ProcessEstimator, posterior_of
from termstruct.market.arrays import QuoteArrays
from termstruct.runtime.execution import running

_RECENT = 20  # dates


def abridged(quotes: QuoteArrays, estimator: Estimator, estimate: Estimate) -> Estimate:
    """The estimate to be saved: without what can be computed again, and otherwise complete."""
    if (posterior := estimate.posterior) is None:
        return estimate
    # The filter needs its scales. And with other labels, its clock depends on where updates began.
    dated = isinstance(quotes.dates, pd.DatetimeIndex | pd.PeriodIndex)
    lost = estimator.ties_dates and (posterior.memory is None or not dated)
    if not (posterior.repeatable and isinstance(estimator, ProcessEstimator)) or lost:
        return dataclasses.replace(estimate, posterior=posterior.complete)
    days = max(len(quotes.dates) - _RECENT, 0)
    return dataclasses.replace(
        estimate, posterior=posterior.abridged(days, int(quotes.offsets[days]))
    )


def restored(quotes: QuoteArrays, estimator: Estimator, estimate: Estimate) -> Estimate:
    """A saved estimate, ready to compute whatever was left out."""
    if (posterior := estimate.posterior) is None or posterior.omitted is None:
        return estimate
    recover = partial(_repeated, quotes, estimator, estimate)
    omitted = dataclasses.replace(posterior.omitted, recover=recover)
    return dataclasses.replace(estimate, posterior=dataclasses.replace(posterior, omitted=omitted))


def _repeated(quotes: QuoteArrays, estimator: Estimator, estimate: Estimate) -> ProcessPosterior:
    assert isinstance(estimator, ProcessEstimator), "no other is abridged"
    with running():
        return posterior_of(estimator.repeated(quotes, estimate))
