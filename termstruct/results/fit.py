"""`Fit`: fitted curves with their labels, errors and warnings."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from termstruct.array_types import Floats, Ints, Mask
from termstruct.choices import Covariance, DateLike, Frequency, Rate
from termstruct.curves.base import Curve
from termstruct.curves.model import Model
from termstruct.errors import FitError, InputError, choose, warn
from termstruct.estimation import assessment
from termstruct.estimation.checks.fit_checks import Checks
from termstruct.estimation.estimate import Estimate
from termstruct.estimation.estimator import Estimator, Link
from termstruct.estimation.linked_estimator import relinked, sensitivities_to_all
from termstruct.estimation.refitter import Refitter
from termstruct.estimation.updating import Sequel, followed, sequel
from termstruct.evaluation.bands import Gaussian, Uncertainty, checked_level
from termstruct.evaluation.predictions import days_with_curves, predictions, to_price
from termstruct.evaluation.queries import RATES, CurveFunction, RateQuery, maturity_list
from termstruct.io.output import PathLike
from termstruct.io.readers.selection import as_day
from termstruct.market.arrays import QuoteArrays
from termstruct.market.compounding import Compounding
from termstruct.market.conventions import Convention
from termstruct.market.quotes import Quotes, arrays_of
from termstruct.market.screening import label
from termstruct.market.swap_conventions import SwapConvention
from termstruct.registry import require, takes
from termstruct.report.curve_summaries import fit_summary
from termstruct.report.summary import Summary, standard_maturities
from termstruct.results.base import (
    QuotedResult,
    SomeDates,
    already_checked,
    check_extrapolation,
    relying_on,
)
from termstruct.results.dated import DatedQuery
from termstruct.results.fit_workbook import write_workbook
from termstruct.results.policy_path import has_path, path_summary, path_table
from termstruct.runtime.execution import Device, Executor, current, running
from termstruct.status import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIGNIFICANT = 2.0  # the z-score beyond which a bond is labelled rich or cheap
_NEARLY, _WEEK = 0.02, 7 / 365


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(QuotedResult):
    """What `fit` returns. Rates are decimals and maturities are years.

    A date that failed has NaN in every table, and its status and reason in `stats`. Asking for a
    rate where the curve is not believable, as near a wrong quote, gives a
    warning. A bare `curve` does not know its quotes, so it cannot warn.
    """

    _estimator: Estimator
    _estimate: Estimate
    _known_prices: pd.DataFrame | None
    _reusable: dict[str, Any] | None = dataclasses.field(default=None, kw_only=True)

    @property
    def model(self) -> Model:
        """The model."""
        return self._estimator.model

    @property
    def curve(self) -> Curve:
        """The fitted curve, or for several dates a batch of them, in the order of `stats`."""
        curves = self._estimate.curve
        return curves[0] if len(self._quotes.dates) == 1 else curves

    @property
    def params(self) -> pd.DataFrame:
        """The parameters, with one row per date. Betas are decimals and decays are years.

        For a Gaussian process they are its scales, which docs/gaussian-process.md defines.
        """
        return self._estimate.params.copy()

    @property
    def stats(self) -> pd.DataFrame:
        """The status and the errors of the fit, with one row per date.

        The status is "ok", "bad_input", "too_few_quotes", "infeasible", "negative_discount" or
        "not_converged", and the reason explains a failure. rmse_bp, mae_bp and max_error_bp are
        errors in the quoted rate or the bond's yield, and rmse_price and mae_price are per 100 of
        face. None of them is weighted. shape describes the zero curve from min_years to max_years:
        "rising", "inverted", "humped", "U" or "flat".

        A Gaussian process's errors are those left after the bonds' effects. Its curve_rmse_bp is
        the error of the curve alone.
        """
        return self._stats.copy()

    @cached_property
    def _stats(self) -> pd.DataFrame:
        own, errors = self._estimate.stats, assessment.error_stats(self._quotes, self._priced)
        spans = self._quotes.spans(self._estimator.objective.own_weights)
        errors |= {"min_years": spans[:, 0], "max_years": spans[:, 1]}
        errors["shape"] = assessment.shapes(self._estimate.curve, *self._spans.T)
        columns = {name: own[name].array for name in own.columns}
        columns = {"status": columns.pop("status"), **errors, **columns}
        return pd.DataFrame(columns, own.index, copy=False)

    @property
    def _spans(self) -> Floats:
        """Each date's shortest and longest maturity. A model with a memory counts earlier dates."""
        return self._estimator.spans(self._quotes, self._estimate)

    @property
    def _spanned_stats(self) -> pd.DataFrame:
        return self._stats.assign(min_years=self._spans[:, 0], max_years=self._spans[:, 1])

    @property
    def residuals(self) -> pd.DataFrame:
        """One row per quote. error_bp (in rate) and price_error are market minus model.

        A quote is "cheap" if it costs less than the curve says, and "rich" if more. A Huber fit
        adds the column outlier. If a group of quotes lies far off the others' curve, the column
        off_curve marks it.

        A Gaussian process's model price includes the bond's effects. It adds effect_bp, the effect
        of the coupon, the ripple and the named columns; own_bp, the bond's own effect; the z_score
        of that; and outlier. A bond is then "rich" or "cheap" only if its z-score is beyond 2.
        """
        table, priced = self._quotes.table, self._priced
        price_error = table.dirty_price - priced.model_price
        marks = self._estimate.marks
        gap, least = (-marks.z_score, _SIGNIFICANT) if "z_score" in marks else (price_error, 1e-9)
        side = np.select([gap > least, gap < -least, gap.notna()], [1, 2, 3])
        columns: dict[str, Any] = {
            "model_rate": priced.model_rate,
            "error_bp": 1e4 * (table.rate - priced.model_rate),
            "price": table.dirty_price,
            "model_price": priced.model_price,
            "price_error": price_error,
            "rich_cheap": pd.Index(["", "rich", "cheap", "fair"]).take(side),
        }
        if self._checks.off_curve.any():
            columns["off_curve"] = self._checks.off_curve != 0
        if "effect_bp" in priced:
            columns["effect_bp"] = priced.effect_bp
        return table[["date", "id", "years", "rate"]].assign(**columns, **marks)

    def predict(
        self,
        quotes: Quotes | pd.DataFrame,
        level: float = 0.9,
        *,
        convention: str | Convention | SwapConvention | None = None,
    ) -> pd.DataFrame:
        """Price instruments that need not have been in the fit, on its dates.

        The table has one row per quote, in order of date: date, id, model_price (dirty, per 100),
        model_rate, and error_bp, which is the quoted rate minus the model's. If the fit has bands,
        lower and upper bound the quoted rate with the probability `level`. A Gaussian process
        includes the bond's effects, and knows the bonds that it has seen by their ids.

        Args:
            quotes: Any `Quotes`. Or a table as for `Quotes.from_bonds` or `from_swaps`, in which
                the prices or decimal rates may be missing, and error_bp is then NaN. With no date
                column, its rows are priced on the last date.
            level: The probability inside the band.
            convention: For a table. By default it is that of the fitted quotes.

        >>> import pandas as pd, termstruct as ts
        >>> fit = ts.fit(ts.example("colombia"), "gaussian-process")
        >>> bond = pd.DataFrame([{"id": "new", "coupon_pct": 9.0, "maturity": "2011-06-13"}])
        >>> list(fit.predict(bond))
        ['date', 'id', 'model_price', 'model_rate', 'error_bp', 'lower', 'upper']
        """
        level = checked_level(level)
        wanted, unquoted = to_price(quotes, convention, self._quotes, self._estimate.ok)
        fitted = self._on(days_with_curves(wanted, self._quotes, self._estimate.stats))
        check_extrapolation(fitted, wanted.column("years"), "zero")
        return predictions(wanted, unquoted, fitted._checks, level)

    def update(
        self,
        later_quotes: Quotes,
        *,
        replace: bool = False,
        discount: Fit | None = None,
        basis: Fit | None = None,
        base: Fit | None = None,
        weights: str | ArrayLike | Mapping[Any, float] | None = None,
        anchor: float | pd.Series | Mapping[Any, float] | None = None,
        instruments: int | Sequence[Callable[[Any], Any]] | None = None,
        device: Device = None,
        executor: Executor | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """A new fit of the old dates and some later ones. No old date is fitted again.

        The model, the recipe's filters and the options stay the same. Shared decays and the
        dynamic Gaussian process's scales keep their values, so the later dates use nothing from
        their future unless the model smooths or has `stability`.

        Args:
            later_quotes: Quotes of the same kind, all after the last date that was fitted. A
                date that failed since then may be given again, with all those after it.
            replace: Whether fitted dates may be given again too, to correct them. The quotes must
                then have every date of the fit from their own first on.
            discount, basis, base: The fits that this one depends on, with the later dates too.
            weights, anchor, instruments: As for `fit`, for the later quotes. They are needed only
                if the fit's own were given row by row, or as functions.
            device, executor, checkpoint, progress: As for `fit`.

        >>> import termstruct as ts
        >>> quotes = ts.example("colombia")
        >>> fit = ts.fit(quotes.select("date < '2006-06-13'"), "nelson-siegel")
        >>> len(fit.update(quotes.at("2006-06-13")).params)
        4
        """
        old = self._before(later := arrays_of(later_quotes), replace)
        options = {"weights": weights, "anchor": anchor, "instruments": instruments}
        given = {name: value for name, value in options.items() if value is not None}
        links = links_to(discount=discount, basis=basis, base=base)
        own = relinked(old._estimator, old._quotes.dates, links)
        after = sequel(self._name, own, self._reusable, later, given)
        with running(device, executor, checkpoint, after.quotes, after.estimator, progress):
            estimate = after.estimator.run(after.quotes, progress, old._estimate)
            estimate.report_failures()
            return old._followed_by(after, estimate)

    def _followed_by(self, later: Sequel, estimate: Estimate) -> Fit:
        new = assessed(self._name, later.quotes, later.estimator, estimate)
        priced = [x._priced for x in (self, new) if len(x._quotes)]
        return Fit(
            self._name,
            self._quotes.followed_by(later.quotes),
            later.whole,
            Estimate.joined([self._estimate, estimate]),
            pd.concat(priced, ignore_index=True),
            _reusable=self._reusable,
        )

    def _before(self, later: QuoteArrays, replace: bool) -> Fit:
        """The fit that later quotes follow. It lacks the last dates, if they give those again."""
        old = self._first(followed(self._quotes.dates, self._estimate.ok, later.dates, replace))
        old._quotes.check_sequel(later)
        return old

    def until(self, date: DateLike) -> Fit:
        """The fit without the dates after `date`, ready for `update` to carry on from there.

        The dynamic Gaussian process filters the remaining dates again, at the same scales, so that
        it forgets the dropped quotes.
        """
        dates = self._quotes.dates
        if isinstance(dates, pd.DatetimeIndex):  # The date itself need not have quotes.
            return self._first(dates.tz_localize(None).normalize() <= as_day("date", date))
        return self._first(np.arange(len(dates)) <= self._quotes.position(date))

    def _first(self, kept: Mask) -> Fit:
        """The fit of the first dates, as if the others had never been given."""
        if kept.all():
            return self
        if not self._estimate.ok[kept].any():
            raise InputError("That leaves no fitted date to carry on from. Make a new fit.")
        early = self._on(np.flatnonzero(kept))
        estimate = early._estimator.rewound(early._quotes, early._estimate, self._estimate)
        priced = early._priced if estimate.curve is early._estimate.curve else None
        return dataclasses.replace(early, _estimate=estimate, _known_prices=priced)

    def _table(self, query: RateQuery) -> pd.DataFrame:
        with self._relying_on(query):
            values = query.on_each(self._estimate.curve)
        return pd.DataFrame(values, self._quotes.dates, query.columns)

    def _on_dates(self, query: DatedQuery) -> Floats:
        with relying_on(self, query.extremes, query.rate if query.end is None else "discount"):
            return query(self._estimate.curve)

    def _extrapolation_warning(self, years: Floats, rate: str) -> str:
        return self._checks.extrapolation.warning(years, rate)

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self._quotes, self._estimator, self._estimate, self._known_prices)

    @property
    def _priced(self) -> pd.DataFrame:
        return self._checks.priced

    def std_errors(self, covariance: Covariance = "correlated") -> pd.DataFrame:
        """The standard errors of `params`.

        `covariance` is "correlated", which allows for errors that run in waves along maturity;
        "hessian", which takes them as independent; or "sandwich", which does too, but allows for
        sizes that the weights do not explain.
        """
        if (known := self._estimate.parameter_errors) is None:
            raise InputError(
                "This fit's parameters have no standard errors. Fit a model such as 'svensson' "
                "with method='ml', or use ts.sample."
            )
        if (kind := choose("covariance", covariance, [*known.roots, "correlated"])) in known.roots:
            moves = known.roots[kind]
        else:
            errors, any_rate = self._checks.errors, RateQuery.of("zero", 1)
            correction, _ = errors.autocorrelation(errors.of_estimation(any_rate, "hessian", False))
            moves = correction.mT @ known.roots["hessian"]
        return pd.DataFrame(np.linalg.norm(moves, axis=1), self._quotes.dates, self.params.columns)

    def bands(
        self,
        maturities: ArrayLike | CurveFunction,
        level: float = 0.9,
        predictive: bool = False,
        *,
        rate: Rate = "zero",
        simultaneous: bool = False,
        covariance: Covariance = "correlated",
        discrepancy: bool = True,
        compounding: Compounding | None = None,
        end: ArrayLike | None = None,
        frequency: Frequency | None = None,
    ) -> pd.DataFrame:
        """Bands on the error of estimation and, outside the quotes, of extrapolation.

        `discrepancy=False` leaves out the second, and so takes the curve's ends as true.
        `covariance` is as for `std_errors`, and changes nothing in a Gaussian process, which has
        the waves in its prior. The other arguments are those of `Posterior.bands`.

        >>> import termstruct as ts
        >>> fit = ts.fit(ts.example("euro-swaps"), "nelson-siegel")
        >>> list(fit.bands(lambda curve: curve.price([30, 60], [100, 100])))
        ['lower', 'median', 'upper']
        """
        uncertainty = self._uncertainty(covariance=covariance, discrepancy=discrepancy)
        options = {"rate": rate, "compounding": compounding, "end": end, "frequency": frequency}
        return self._bands(maturities, uncertainty, level, predictive, simultaneous, options)

    def _uncertainty(
        self, days: Ints | None = None, covariance: str = "correlated", discrepancy: bool = True
    ) -> Uncertainty:
        require(self.model, "Fit.bands")
        kind = choose("covariance", covariance, [*self._estimator.covariances, "correlated"])
        return Gaussian(
            (self if days is None else self._on(days))._checks.errors, kind, discrepancy
        )

    @property
    def _has_bands(self) -> bool:
        return takes(self.model, "Fit.bands")

    def coupon_bias(
        self, maturities: ArrayLike, frequency: Frequency | None = None
    ) -> pd.DataFrame:
        """The zero rate minus the par rate, both compounded as often as the par bond pays."""
        frequency = self._quotes.usual_frequency if frequency is None else frequency
        with relying_on(self, maturity_list(maturities), "zero"):
            return self.zero(maturities, frequency) - self.par(maturities, frequency)

    def policy_path(self) -> pd.DataFrame:
        """For a fit of `PolicyPath`, the move priced at each meeting, indexed by date and meeting.

        effective is the first day of the new rate, and rate is that simple overnight rate, as a
        decimal in the market's day count. move_bp is its change at the meeting, and total_bp its
        change from `params.overnight`. leverage is the error in move_bp that errors of 1 bp in the
        quotes would cause. It is infinite where they do not determine the move, which is then
        interpolated. Meetings after the last quote's end are left out, as are failed dates.
        """
        return path_table(self._checks)

    def to_frame(self, maturities: ArrayLike | None = None) -> pd.DataFrame:
        """The curves in one long table, indexed by date and maturity.

        It has the zero and instantaneous forward rates (both continuous), the par rate, the
        discount factor, and whether the maturity lies outside that date's quotes.
        """
        stats = self._spanned_stats
        years = standard_maturities(stats) if maturities is None else maturity_list(maturities)
        with relying_on(self, years, "forward"):
            columns = {rate: getattr(self, rate)(years).to_numpy().ravel() for rate in RATES}
        shortest, longest = stats[["min_years"]].to_numpy(), stats[["max_years"]].to_numpy()
        # A 30-year bond has a little less than 30 years to run, and a 3-month bill a little more.
        inside = (years >= shortest * (1 - _NEARLY) - _WEEK) & (years <= longest * (1 + _NEARLY))
        index = pd.MultiIndex.from_product([stats.index, years], names=["date", "maturity"])
        return pd.DataFrame({**columns, "extrapolated": ~inside.ravel()}, index)

    def save(self, path: PathLike) -> None:
        """Write the fit and its inputs to one file, which `termstruct.load` opens.

        The usual suffix is .tsz. That of another format, such as .xlsx or .csv, is refused.
        """
        QuotedResult.save(self._with_prices(), path)

    def _with_prices(self) -> Fit:
        """The fit as it is saved, so that no update has to price the old dates."""
        return dataclasses.replace(self, _known_prices=self._priced) if len(self._quotes) else self

    def to_excel(
        self, path: PathLike, maturities: ArrayLike | None = None, *, residuals: bool = True
    ) -> None:
        """Write one .xlsx workbook: curves, parameters, statistics, residuals and notes.

        The curves are those of `to_frame(maturities)`. If they are dated, `read` takes them back.
        `residuals=False` leaves out that sheet, which has a row for every quote.
        """
        write_workbook(self, path, maturities, residuals)

    def sensitivity(
        self,
        maturities: ArrayLike,
        rate: Rate = "zero",
        *,
        compounding: Compounding | None = None,
        end: ArrayLike | None = None,
        frequency: Frequency | None = None,
    ) -> pd.DataFrame:
        """How far each fitted rate moves, in basis points, when one quote's rate moves by one.

        The rows are the quotes, by date and id, and the columns are the maturities. `rate` is
        "zero", "forward", "par" or "discount", and takes that method's options. The result is
        exact, by implicit differentiation. Active constraints and shared decays stay as they are,
        as do a Gaussian process's scales and its linearisation.

        If the fit depends on others, their quotes follow, and a first level of the index says whose
        each is: "own", "discount", "basis" or "base".
        """
        query = self._query(rate, maturities, compounding=compounding, end=end, frequency=frequency)
        with self._relying_on(query):
            if self._estimator.others:
                table = pd.concat(sensitivities_to_all(link_to(self), query), names=["curve"])
                return table.set_axis(query.columns, axis=1)
            values = self._sensitivities(query)
        index = pd.MultiIndex.from_frame(self._quotes.table[["date", "id"]])
        return pd.DataFrame(values, index, query.columns)

    def refit(self, rates: ArrayLike) -> Curve:
        """The curve that this fit of one date gives at other quoted rates, as a JAX function.

        `rates` are decimals, one for each row of `quotes.to_frame()`. A bond's rate is its yield.
        A Series may be labelled by id or by maturity instead.
        The model and its options stay the same. `jax.grad` of any function of the curve reaches the
        rates, by the implicit function theorem, and `jit` and `vmap` work. Where the fit fails, a
        transformed call gives a curve of NaN, and a plain call raises `FitError`.

        >>> import jax, pandas as pd, termstruct as ts
        >>> quotes = ts.Quotes.from_yields(pd.Series({1: 0.03, 2: 0.035, 5: 0.04}))
        >>> fit = ts.fit(quotes, "linear-zero")
        >>> rates = fit.quotes.to_frame().rate.to_numpy()
        >>> jax.grad(lambda r: fit.refit(r).zero(3.5))(rates)[1:].round(6).tolist()
        [0.5, 0.5]
        """
        return self._refitter(rates)

    @cached_property
    def _refitter(self) -> Refitter:
        return Refitter(self._quotes, self._estimator, self._estimate)

    def _sensitivities(self, read: Callable[[Curve], Array]) -> Floats:
        return self._estimator.sensitivities(self._quotes, self._estimate, read)

    def at(self, date: DateLike) -> Fit:
        """The fit of one date. It raises `FitError` if that date failed."""
        days = np.array([self._quotes.position(date)])
        status = self._estimate.stats.iloc[days[0]]
        if status.status != Status.OK:
            raise FitError(f"{label(date)} was not fitted. {status.reason}")
        return self._on(days)

    def _on(self, days: Ints) -> Fit:
        rows = self._quotes.rows(days)
        return Fit(
            self._name,
            self._quotes.on(days),
            self._estimator.restricted(days, rows),
            self._estimate.restricted(days, rows),
            self._priced.iloc[rows].reset_index(drop=True),
            _reusable=self._reusable,
        )

    def summary(self, maturities: ArrayLike | None = None) -> Summary:
        """The fit in a page of text, with its warnings. It prints, and shows in a notebook."""
        latest = latest_fitted(self)
        with already_checked():
            rates = latest.to_frame(maturities)
        wild = latest._extrapolation_warning(
            rates.index.get_level_values("maturity").to_numpy(), "forward"
        )
        return fit_summary(
            [self._title, *self._quotes.assumptions],
            self._method,
            self._estimate,
            self._estimator.gives_posterior,
            self.std_errors() if self._estimate.parameter_errors else None,
            self._spanned_stats,
            self.residuals,
            rates,
            [*self._warnings, wild] if wild else self._warnings,
            path_summary(latest._checks),
        )

    @property
    def _method(self) -> str:
        alone = self._quotes.kind == "swap" and "discount" not in self._estimator.others
        both = "; one curve both discounts and projects" * alone
        return self._estimator.describe(self._estimate) + both

    @property
    def _warnings(self) -> list[str]:
        return self._checks.warnings

    def plot(
        self,
        date: SomeDates = None,
        *,
        rate: Rate | None = None,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """Plot the curve of one date, or of each in a list, with the quotes and residuals.

        With several dates and no `date`, plot the history of the rates and of the error. `rate` is
        "zero", "forward", "par" or "discount", to plot that alone, and on one date its 90% band
        too. With `ax`, only the main panel is drawn, on those axes and with continuous compounding.
        `label` names this fit in the legend.
        """
        from termstruct.results.fit_charts import chart

        return chart(self, date, rate, ax, label)

    def _mapped(self, query: RateQuery) -> pd.DataFrame:
        with already_checked():  # a heat map leaves out what lies beyond a date's quotes
            return self._table(query)

    @property
    def _title(self) -> str:
        return f"Fit of {self._name} to {self._quotes.description}"

    def __repr__(self) -> str:
        stats = self._stats
        failed = int((stats.status != Status.OK).sum())
        median = "median " if len(stats) > 1 else ""
        return (
            f"<{type(self).__name__}: {self._name} on {self._quotes.span}, {median}RMSE "
            f"{stats.rmse_bp.median():.2f} bp{f', {failed:,} failed' if failed else ''}>"
        )


def assessed(
    name: str,
    quotes: QuoteArrays,
    estimator: Estimator,
    estimate: Estimate,
    reusable: dict[str, Any] | None = None,
) -> Fit:
    """Wrap an estimate in a `Fit`, and warn of whatever its checks find."""
    # Repricing waits until a table needs it, unless it must stay on the device that the user chose.
    priced = None if current().device is None else estimator.priced(quotes, estimate)
    result = Fit(name, quotes, estimator, estimate, priced, _reusable=reusable)
    for text in result._checks.warnings:
        warn(text)
    return result


def link_to(fit: Fit, name: str | None = None) -> Link:
    """A fit as one that another depends on."""
    market = fit._quotes.convention.name if fit._quotes.convention else fit._quotes.kind
    usual = f"the {fit._name} fit of {market} quotes"
    return Link(name or usual, fit._quotes, fit._estimator, fit._estimate)


def links_to(**given: object) -> dict[str, Link]:
    """The user's fits, by their roles. None stands for no fit."""
    links = {}
    for role, fit in given.items():
        if isinstance(fit, Fit):
            links[role] = link_to(fit)
        elif fit is not None:
            raise InputError(
                f"{role} is a {type(fit).__name__}. Give a fit, as from ts.fit(quotes)."
            )
    return links


def latest_fitted(fit: Fit) -> Fit:
    """The fit of the last date that has a curve."""
    return fit.at(fit._quotes.dates[fit._estimate.ok][-1])


def is_policy_path(fit: Fit) -> bool:
    """Whether the fit has a `policy_path`."""
    return has_path(fit._checks)


def sensitivities(fit: Fit, read: Callable[[Curve], Array]) -> Floats:
    """For each quote, the derivative of `read(curve)` on its date with respect to its rate."""
    return fit._sensitivities(read)
