"""Draws of whole curves from a Gaussian process, whose posterior is known in closed form."""

import numpy as np
import pandas as pd

from termstruct.bayes.draws import Draws, stream, wandering
from termstruct.bayes.factor_sampler import Effort
from termstruct.curves.processes.forward_spline import SIZE
from termstruct.errors import InputError
from termstruct.estimation.estimate import Statuses
from termstruct.estimation.likelihood.distribution import Likelihood
from termstruct.estimation.process_estimator import ProcessEstimator, posterior_of
from termstruct.market.arrays import QuoteArrays


def sample(
    quotes: QuoteArrays, estimator: ProcessEstimator, effort: Effort, progress: bool | None
) -> Draws:
    """Independent draws for every date that can be fitted, at the learnt scales."""
    if effort.method == "nuts":
        raise InputError("A Gaussian process is drawn exactly, with no chain. Leave method out.")
    estimate = estimator.run(quotes, progress)
    posterior, dates = posterior_of(estimate), len(quotes.dates)
    count = effort.chains * effort.length(dates)
    errors, sizes = np.full((dates, count, SIZE), np.nan), np.full((dates, count), np.nan)
    for day in np.flatnonzero(estimate.ok).tolist():
        rng = np.random.default_rng([effort.seed, stream(quotes.dates[day])])
        dof, root = posterior.dof[day], posterior.roots[day, :SIZE, :SIZE]
        sizes[day] = np.sqrt(dof / rng.chisquare(dof, count))  # which makes Student's t
        errors[day] = sizes[day, :, None] * rng.standard_normal((count, root.shape[1])) @ root.T

    anchored, spans = estimator.anchors is not None, posterior.spans
    anchors = None if estimator.anchors is None else estimator.anchors[:, None]
    within = estimator.model.curves(
        posterior.means[:, None, :SIZE] + errors, spans[:, None], anchors
    )
    curves = wandering(within, estimate.curve, spans, quotes.dates, effort.seed, anchored)
    values = {"noise": sizes * posterior.typical_noise[:, None]}
    statuses = Statuses.after(quotes, estimate.stats)
    ess = np.where(estimate.ok, count, np.nan)
    stats = statuses.to_frame(method="exact", r_hat=np.nan, ess=ess, divergences=np.nan)
    priors = pd.DataFrame({"date": quotes.dates[:0], "parameter": pd.Series(dtype=object)})
    notes = (f"Model: {estimator.describe(estimate)}.",)
    return Draws(curves, values, {}, effort.chains, Likelihood(), stats, priors, notes)
