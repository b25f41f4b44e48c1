"""The warnings that a factor model's fitted parameters call for, date by date."""

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.curves.factor.formula import FactorModel
from termstruct.estimation.least_squares.constraints import Constraints
from termstruct.market.arrays import QuoteArrays


def parameter_cautions(
    quotes: QuoteArrays,
    model: FactorModel,
    constraints: Constraints,
    values: Floats,
    log_decay_errors: Floats,
    counts: Ints,
) -> pd.DataFrame:
    """One row per date, and one boolean column for each warning that applies to any date.

    `log_decay_errors` are standard errors, and `counts` are the numbers of distinct maturities.
    """
    low, high = constraints.low, constraints.high
    p, fitted = len(model.betas), np.isfinite(values[:, 0])
    cautions = {}
    for i, name in enumerate(model.parameters):
        for side, bound in (("lower", low[i]), ("upper", high[i])):
            reached = np.abs(values[:, i] - bound) <= 1e-10 + 1e-7 * abs(bound)
            cautions[f"{name} is at its {side} bound, {bound:g}."] = reached & (low[i] < high[i])
    own = (low < high)[p:] & ~np.isin(model.decays, constraints.shared)
    # Betas far larger than any quoted rate can only be offsetting one another.
    largest = quotes.by_date(np.maximum, np.abs(quotes.column("rate")))
    offsetting = np.abs(values[:, :p]).max(axis=1) > np.maximum(3 * largest, 0.15)
    cautions[
        "The parameters are weakly identified: very different ones fit about as well. Rely on "
        "the rates within the quotes, or use a simpler model."
    ] = fitted & ((log_decay_errors[:, own] > 0.5).any(axis=1) | offsetting)
    cautions[
        "There are only as many maturities as parameters, so a small error proves nothing."
    ] = fitted & (counts == constraints.free)
    return pd.DataFrame({text: x for text, x in cautions.items() if x.any()}, quotes.dates)
