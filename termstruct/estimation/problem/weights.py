"""The user's weights, in any of their forms, as one number per quote."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.errors import InputError, choose
from termstruct.estimation.problem.objective import SCHEMES
from termstruct.market.arrays import QuoteArrays
from termstruct.market.screening import as_numbers, label


def aligned_weights(
    weights: Any, whole: QuoteArrays, kept: QuoteArrays, rows: Ints
) -> str | Floats:
    """Return a scheme's or a column's name unchanged, or else one weight per kept quote.

    Weights by row refer to the quotes that the user holds, before any were filtered out. Weights
    that match the kept quotes instead, as a fit's residuals do, are accepted too.
    """
    table, everything = kept.table, whole.table
    if isinstance(weights, str):
        return weights
    if isinstance(weights, pd.Series | Mapping):
        given = pd.Series(weights)
        if given.index.has_duplicates:
            raise InputError("The weights name a quote twice. Give each id one weight.")
        if given.index.equals(everything.index) or given.index.equals(table.index):
            weights = given.to_numpy()
        elif table.id.isin(given.index).any():
            weights = table.id.map(given).to_numpy()
        else:
            weights = _by_row_or_maturity(given, isinstance(weights, pd.Series), rows, table.years)
    if np.ndim(weights) != 1 or len(weights) not in (len(everything), len(table)):
        raise InputError(
            f"There are {len(everything):,} quotes, but the weights have shape "
            f"{np.shape(weights)}. Give one for each row of quotes.to_frame(), a mapping by id, or "
            "a column's name."
        )
    values = as_numbers(pd.Series(weights))
    return _checked(values if len(values) == len(table) else values[rows], table)


def _by_row_or_maturity(given: pd.Series, labelled: bool, rows: Ints, years: pd.Series) -> Any:
    """Whole numbers in the index of a Series may label rows of the quotes, or be maturities."""
    by_maturity = years.map(given).to_numpy()
    if not (labelled and given.index.dtype.kind in "iu" and np.isin(rows, given.index).all()):
        return by_maturity
    by_row = given[rows].to_numpy()
    if 0 in given.index or pd.isna(by_maturity).any() or np.array_equal(by_row, by_maturity):
        return by_row
    raise InputError(
        "The index of the weights could label rows of quotes.to_frame(), or be maturities. Give a "
        "weight for every row, or a dict by id or by maturity."
    )


def named_weights(weights: str | Floats, quotes: QuoteArrays) -> str | Floats:
    """A scheme, or the numbers in the column that `weights` names. Numbers stay as they are."""
    if not isinstance(weights, str) or weights in SCHEMES:
        return weights
    table = quotes.table
    own = [str(name) for name in table.select_dtypes("number") if name not in SCHEMES]
    name = choose("weights", weights, [*SCHEMES, *own])
    return name if name in SCHEMES else _checked(as_numbers(table[name]), table)


def _checked(values: Floats, table: pd.DataFrame) -> Floats:
    if not (valid := np.isfinite(values) & (values >= 0)).all():
        i = int(np.argmin(valid))
        raise InputError(
            f"The weight of {table.id.iloc[i]} on {label(table.date.iloc[i])} is {values[i]}. Give "
            "every quote a weight of 0 or more."
        )
    return values


def column_weights(weights: object) -> str | None:
    """Weights for a verb that refits parts of the quotes, so that they must travel with them."""
    if not isinstance(weights, str | None):
        raise InputError("To use your own weights here, put them in a column and give its name.")
    return weights
