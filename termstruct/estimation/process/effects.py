"""The effects of bonds' characteristics on their yields.

A characteristic's effect is its standardised value times a smooth function of maturity. That
function is a series of cosines in log(1 + years), whose normal coefficients shrink as their order
grows.

The coupon enters as its gap from the par coupon: as it is, capped at 2 points, and capped at 2/3 of
a point, since the effect need not be linear in the gap. With it comes a ripple of high orders
alone. It lets bonds that mature close together share a spread, which would otherwise put waves into
the forward curve.

A rough par coupon at each maturity, from which a bond's coupon gap is measured.

The bond's own yield must not serve. It would then stand on both sides of the model, and a large
coupon effect could explain every yield perfectly. So the par coupon is a Nelson-Siegel curve with a
fixed decay, fitted robustly to the yields. The dynamic model takes it from earlier dates only.
"""

import dataclasses
from types import ModuleType
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from termstruct.array_types import Floats, Ints
from termstruct.curves.processes.models import GaussianProcess
from termstruct.errors import InputError, warn
from termstruct.estimation.process.scales import COLUMN, COUPON, EFFECT_DETAIL, ScalePrior, Scales
from termstruct.market.arrays import QuoteArrays
from termstruct.market.compounding import move_scale
from termstruct.market.screening import label
from termstruct.market.words import tidy

# The scale of each series, and the orders of its cosines.
_COUPON_SERIES = [
    ("coupon", range(6)),
    ("coupon_capped", range(10)),
    ("coupon_capped", range(12)),
    ("ripple", range(12, 36)),
]
_COLUMN_ORDERS = range(4)
_LONGEST = 50.0  # years; the functions of maturity are flat after this
_MOST_CATEGORIES = 20
_ANSWERS = {"yes": 1, "y": 1, "true": 1, "no": 0, "n": 0, "false": 0}
_ANSWERS |= {"1": 1, "1.0": 1, "0": 0, "0.0": 0}  # as when the days of a history spell them apart
_FROM_THE_PRICE = {"rate", "yield_pct", "clean_price", "dirty_price", "bid", "ask", "convexity"}
_FROM_THE_PRICE |= {"duration", "modified_duration"}
_DECAY = 3.0  # years
_LONGEST_STEP = 0.005  # No quote pulls the curve harder than one that is this far off it.


class Term(NamedTuple):
    """One coefficient of an effect: the name of its scale, and the order of its cosine."""

    scale: str
    order: int


@dataclasses.dataclass(frozen=True)
class Effects:
    """How the characteristics are turned into numbers, which later quotes must follow too.

    Attributes:
        coupon: Whether the coupon has an effect.
        numbers: For each column of numbers, the value that the curve stands for, and its unit.
        categories: For each column of text, its values. The curve stands for the first.
    """

    coupon: bool
    numbers: dict[str, tuple[float, float]]
    categories: dict[str, list[str]]

    @classmethod
    def of(cls, model: GaussianProcess, quotes: QuoteArrays) -> Self:
        """The effects that a model asks for, standardised on these quotes."""
        numbers, categories = {}, {}
        for name in model.effects:
            column = _answered(_column(quotes, name))
            if not pd.api.types.is_float_dtype(column):
                categories[name] = _categories(name, column)
            elif column.isin([0, 1]).all():
                numbers[name] = 0.0, 1.0
            else:
                numbers[name] = float(column.median()), float(column.std(ddof=0)) or 1.0
        return cls(model.coupon and quotes.kind == "bond", numbers, categories)

    @property
    def priors(self) -> dict[str, ScalePrior]:
        """The prior of each effect's size, and of how quickly the effects vary with maturity."""
        sizes = dict(COUPON) if self.coupon else {}
        sizes |= {f"size_of_{name}": COLUMN for name in (*self.numbers, *self.categories)}
        return sizes | {"effect_detail": EFFECT_DETAIL} if sizes else {}

    @property
    def terms(self) -> tuple[Term, ...]:
        """The coefficients of all the effects, in the order of the columns of `design`."""
        return tuple(Term(scale, j) for scale, orders in self._series for j in orders)

    @property
    def _series(self) -> list[tuple[str, range]]:
        """The scale and the orders that go with each column of `values`."""
        coupon = _COUPON_SERIES if self.coupon else []
        others = [name for name, known in self.categories.items() for _ in known[1:]]
        return coupon + [(f"size_of_{name}", _COLUMN_ORDERS) for name in (*self.numbers, *others)]

    def describe(self) -> str:
        """The bond that the curve stands for, or "" if there are no effects."""
        phrases = ["priced at par"] if self.coupon else []
        phrases += [f"with {name} = {centre:g}" for name, (centre, _) in self.numbers.items()]
        phrases += [f"with {name} = {known[0]}" for name, known in self.categories.items()]
        return f"the curve stands for a bond {', '.join(phrases)}" if phrases else ""

    def values(self, quotes: QuoteArrays, betas: Floats) -> Floats:
        """The characteristics, with one row per quote. `betas` are from `rough_curves`."""
        if quotes.kind != "bond":  # A rate stands for the same bond as the curve does.
            return np.zeros((len(quotes), len(self._series)))
        found, xp = [], quotes.xp
        if self.coupon:
            gaps = xp.nan_to_num(_coupons(quotes) - 100 * par_coupons(quotes, betas))
            found += [gaps, 2 * xp.tanh(gaps / 2), xp.tanh(1.5 * gaps), np.ones(len(gaps))]
        for name, (centre, unit) in self.numbers.items():
            column = _answered(_column(quotes, name))
            if not pd.api.types.is_float_dtype(column):
                raise InputError(
                    f"The column {name} held numbers in the fit, and now holds text such as "
                    f"{column.iloc[0]!r}. Give numbers."
                )
            found.append((column.to_numpy() - centre) / unit)
        for name, known in self.categories.items():
            column = _column(quotes, name).astype(str)
            if len(unknown := column[~column.isin(known)]):
                warn(
                    f"The fit has not seen {name} = {unknown.iloc[0]}, so such bonds are taken as "
                    f"{name} = {known[0]}. To give them an effect, fit all the quotes again."
                )
            found += [(column == value).to_numpy(float) for value in known[1:]]
        return xp.column_stack([np.empty((len(quotes), 0)), *found])

    def design(self, values: Floats, years: Floats) -> Floats:
        """Each quote's multiplier of each of `terms`, along the last axis."""
        angles = np.pi * np.log1p(np.minimum(years, _LONGEST)) / np.log1p(_LONGEST)
        orders = np.array([term.order for term in self.terms], int)
        # Chebyshev's recurrence gives the cosines of all the orders from the first.
        cosines = np.polynomial.chebyshev.chebvander(np.cos(angles), orders.max(initial=0))
        sizes = np.array([len(orders) for _, orders in self._series], int)
        return values.repeat(sizes, axis=-1) * cosines[..., orders]


def term_sds(terms: tuple[Term, ...], scales: Scales, xp: Any) -> Any:
    """The prior standard deviation of each coefficient."""
    orders = np.array([term.order for term in terms], float)
    sizes = xp.array([scales[term.scale] for term in terms], float)
    return sizes / xp.sqrt(1 + (orders / scales.get("effect_detail", 1.0)) ** 2)


def _column(quotes: QuoteArrays, name: str) -> pd.Series:
    """A characteristic, as floats if it holds numbers, and otherwise as text."""
    table = quotes.table
    if quotes.kind != "bond":
        raise InputError(f"Only bonds have characteristics such as {name}. Leave effects out.")
    key = name if name in table else tidy(name)  # The readers tidy the names of columns.
    if key in _FROM_THE_PRICE:
        raise InputError(
            f"The column {name} comes from the price, so its effect could explain any price. Name "
            "a characteristic of the bond instead."
        )
    if key not in table:
        usable = [str(other) for other in table if other not in _FROM_THE_PRICE]
        raise InputError(
            f"The effects name the column {name!r}, which the quotes lack. Add it to the bonds' "
            f"table, or choose from: {', '.join(usable)}."
        )
    column = table[key].infer_objects()
    if column.dtype.kind in "mM":
        raise InputError(f"The column {name} holds dates. Give a number, such as an age in years.")
    numeric = pd.api.types.is_numeric_dtype(column)
    missing = ~np.isfinite(column.astype(float)) if numeric else column.isna()
    if missing.any():
        row = table[np.asarray(missing)].iloc[0]
        raise InputError(f"{row.id} on {label(row.date)} has no {name}. Give every bond a value.")
    return column.astype(float if numeric else str)


def _answered(column: pd.Series) -> pd.Series:
    """A column of yes and no as 1 and 0, and any other column as it is."""
    answers = column.astype(str).str.lower().map(_ANSWERS)
    return answers.astype(float) if answers.notna().all() else column


def _categories(name: str, column: pd.Series) -> list[str]:
    """The values of a column of text, the commonest first."""
    counts = column.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    if len(counts) > _MOST_CATEGORIES:
        raise InputError(
            f"The column {name} has {len(counts):,} different values, such as {counts.index[0]!r}. "
            f"Give numbers, or group them into at most {_MOST_CATEGORIES}."
        )
    return list(counts.index)


def _coupons(quotes: QuoteArrays) -> Floats:
    """The coupons in percent. Bare cash flows imply theirs, unless only one payment is left."""
    if "coupon_pct" in quotes.table:
        return pd.to_numeric(quotes.table.coupon_pct, errors="coerce").to_numpy(float)
    flows = quotes.flows
    last = flows.offsets[1:] - 1
    before = np.maximum(last - 1, flows.offsets[:-1])
    periods = flows.times[flows.slots[last]] - flows.times[flows.slots[before]]
    principal = flows.amounts[last] - flows.amounts[before]
    plain = (periods > 0.05) & (principal > 2 * flows.amounts[before])
    return 100 * flows.amounts[before] / np.where(plain, periods * principal, np.nan)


def _loadings(years: Floats) -> Floats:
    slope = -np.expm1(-years / _DECAY) * _DECAY / years
    return np.stack([np.ones_like(slope), slope, slope - np.exp(-years / _DECAY)], axis=-1)


def par_coupons(quotes: QuoteArrays, betas: Floats) -> Floats:
    """The par coupon at each quote's maturity, as a decimal, given each date's three betas."""
    return (betas[quotes.day] * _loadings(quotes.column("years"))).sum(axis=1)


def _gain(x: Floats) -> Floats:
    return np.asarray(np.linalg.solve(x.mT @ x + 0.1 * np.eye(3), x.mT))


def rough_curve(years: Floats, rates: Any, xp: ModuleType = np) -> Floats:
    """The betas of a date that has no date before it. Several such may lie along a first axis."""
    x, level = _loadings(years), xp.median(rates, axis=-1)[..., None, None]
    gain, limit = _gain(x), _LONGEST_STEP * move_scale(level)
    betas = level * np.array([[1.0], [0], [0]])
    for _ in range(12):
        betas = betas + gain @ (rates[..., None] - x @ betas).clip(-limit, limit)
    return betas[..., 0]


def rough_curves(
    quotes: QuoteArrays, days: Ints, weights: Floats, carry: bool, last: Floats | None = None
) -> tuple[Floats, Floats | None]:
    """The betas of each of these days, and those for the next if the dates `carry` them over.

    `last` has the betas that the date before these left.
    """
    betas = np.full((len(quotes.dates), 3), np.nan)
    if quotes.kind != "bond":
        return betas, last
    used = np.flatnonzero(weights > 0)
    years, rates = quotes.column("years")[used], quotes.column("rate")[used]
    offsets = np.searchsorted(used, quotes.offsets)
    if not carry:  # Dates with as many quotes go together.
        counts = np.diff(offsets)[days]
        for count in np.unique(counts[counts > 0]):
            rows = offsets[alike := days[counts == count], None] + np.arange(count)
            betas[alike] = rough_curve(years[rows], rates[rows])
        return betas, last
    loadings = _loadings(years)
    for day in days:
        if not len(rows := np.arange(*offsets[day : day + 2])):  # as for a member of a joint fit
            betas[day] = np.nan if last is None else last
            continue
        x, y = loadings[rows], rates[rows]
        betas[day] = rough_curve(years[rows], y) if last is None else last
        last, limit = betas[day], _LONGEST_STEP * move_scale(np.median(y))
        # Clipped steps would take weeks to follow a jump. The 0 keeps one quote from making one.
        gaps = np.append(0.0, y - x @ last)
        jump = gaps[np.argsort(abs(gaps), kind="stable")[len(y) // 2]]
        last = last + np.array([jump * (abs(jump) > limit), 0, 0])
        last = last + _gain(x) @ np.clip(y - x @ last, -limit, limit) / 2
    return betas, last
