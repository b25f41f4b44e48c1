"""The maturities that label a table of rates, as numbers of years or as text such as "3M"."""

import numpy as np
import pandas as pd

from termstruct.array_types import Floats
from termstruct.errors import InputError
from termstruct.market.screening import LONGEST_MATURITY, as_numbers
from termstruct.market.tenors import Tenor, parse_tenor


def labelled_years(labels: pd.Index) -> Floats:
    """The years that each label stands for. A number with no unit is in years.

    >>> labelled_years(pd.Index(["3M", "6 Mo", 2, "10Y"])).tolist()
    [0.25, 0.5, 2.0, 10.0]
    """
    if labels.dtype.kind in "mM":
        raise InputError("The maturities are dates or time spans. Give them as numbers of years.")
    if labels.nlevels > 1:
        raise InputError(
            "The maturities have several levels of labels. Keep one level, or use ts.read."
        )
    years, names = as_numbers(labels), labels.tolist()
    worded = {i: _tenor(names[i]) for i in np.flatnonzero(np.isnan(years)).tolist()}
    years[list(worded)] = [tenor.size for tenor in worded.values()]
    if not (years > 0).all():
        raise _not_a_maturity(names[int(np.argmin(years > 0))])
    if years.max() > LONGEST_MATURITY:
        if int(years.argmax()) in worded:
            raise InputError(
                f"The maturity {names[years.argmax()]!r} is over {LONGEST_MATURITY:g} years. "
                "Correct its number or its unit."
            )
        raise InputError(
            f"The maturity {years.max():g} cannot be in years: these look like "
            f"{'days' if years.max() > 1200 else 'months or days'}. Divide days by 365, or months "
            "by 12."
        )
    # A repeated number is a second quote on purpose, but "12M" beside "1Y" is easily overlooked.
    for i in worded:
        if len(same := np.flatnonzero(np.abs(years - years[i]) < 1e-9)) > 1:
            raise InputError(
                f"The labels {names[same[0]]!r} and {names[same[1]]!r} are the same maturity. "
                f"Remove one, or label both {years[i]:g} to keep two quotes there."
            )
    series = {tenor.series: names[i] for i, tenor in worded.items() if tenor.series}
    if len(series) > 1:
        first, second, *_ = series.values()
        raise InputError(
            f"The labels {first!r} and {second!r} seem to be of different series. Keep one series. "
            "If they lie on one curve, label them by maturity alone, such as '3M' or '10Y'."
        )
    return years


def _tenor(label: object) -> Tenor:
    """Parse a label that is not a number, and refuse one that could be read in two ways."""
    tenor = parse_tenor(label) if isinstance(label, str) else None
    if tenor is None or tenor.bare:
        raise _not_a_maturity(label)
    if tenor.ambiguous or tenor.letter or tenor.after_point:
        raise InputError(
            f"The label {label!r} does not show its maturity for certain. Write it plainly, such "
            "as '3M' or '10Y'."
        )
    return tenor


def _not_a_maturity(label: object) -> InputError:
    return InputError(
        f"The maturity {label!r} is not a positive number of years, or a label such as '3M', "
        "'10Y' or 'ON'. Label each rate with its maturity, and keep any dates in the index. For a "
        "table with other columns, use ts.read."
    )
