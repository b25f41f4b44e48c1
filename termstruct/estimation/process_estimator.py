"""`ProcessEstimator`: both Gaussian processes, whose algebra is in `process/`."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from termstruct.array_types import Floats
from termstruct.curves.base import Curve
from termstruct.curves.extended import Ends
from termstruct.curves.processes.forward_spline import SIZE
from termstruct.curves.processes.models import DynamicGaussianProcess, GaussianProcess
from termstruct.errors import InputError
from termstruct.estimation import assessment
from termstruct.estimation.estimate import (
    Estimate,
    LinearErrors,
    RateReader,
    Statuses,
    WeightedErrors,
)
from termstruct.estimation.estimator import DAY, DateSolver, Estimator
from termstruct.estimation.problem.objective import continuous_per_quoted
from termstruct.estimation.process import scales
from termstruct.estimation.process.effects import Effects, rough_curve, rough_curves
from termstruct.estimation.process.observations import Covariates, Payments, ProcessPacker
from termstruct.estimation.process.passes import Pass, each_date, through_time
from termstruct.estimation.process.posterior import ProcessPosterior
from termstruct.estimation.process.single_date import DateModel
from termstruct.estimation.requoted import BUMP, Requoted
from termstruct.market.arrays import QuoteArrays
from termstruct.market.screening import label
from termstruct.runtime.batched import batched
from termstruct.runtime.driver import in_chunks, only_date
from termstruct.status import Status

_BROKE_DOWN = "These quotes do not determine a curve. Look for prices or rates in the wrong unit."
_MOST_FILTERED = 1000  # quotes on one date; the filter's time grows by their cube
_MOST_CELLS = 10**8  # one date's quotes times its payment dates


class Prepared(NamedTuple):
    """Quotes that are ready for a pass, and what a `ProcessPosterior` keeps of their preparing."""

    statuses: Statuses
    packer: ProcessPacker
    weight_unit: float
    par_betas: Floats
    next_par_betas: Floats | None


@dataclasses.dataclass(frozen=True)
class ProcessEstimator(Estimator):
    """The settings for fitting a Gaussian process. Only the squared loss keeps outliers in."""

    model: GaussianProcess
    anchors: Floats | None = None

    @property
    def gives_posterior(self) -> bool:
        return True

    @property
    def ties_dates(self) -> bool:
        return isinstance(self.model, DynamicGaussianProcess)

    @property
    def allows_off_curve(self) -> bool:
        """Whether a group of quotes may lie off the curve, as it may if columns have effects."""
        return bool(self.model.effects)

    def run(
        self, quotes: QuoteArrays, progress: bool | None, earlier: Estimate | None = None
    ) -> Estimate:
        before = earlier.posterior if earlier else None
        statuses = Statuses(quotes)
        statuses.require_quotes(self.precisions(quotes), 1, f"A {self.model.name} fit", "")
        job = self.prepared(statuses, before)
        days = statuses.remaining()
        if isinstance(self.model, DynamicGaussianProcess):
            found = through_time(job.packer, days, self.robust, self.model.smooth, before, progress)
        else:
            found = each_date(job.packer, days, self.robust, progress)
        return self.finished(job, found)

    @property
    def robust(self) -> bool:
        """Whether outliers are discounted."""
        return self.objective.loss != "squared"

    def prepared(self, statuses: Statuses, before: ProcessPosterior | None) -> Prepared:
        """Pack the quotes of the dates that have not failed, as any posterior `before` did."""
        quotes = statuses.quotes
        if self.anchors is not None:
            reason = "The anchor has no rate for this date. Add one."
            statuses.fail(np.isnan(self.anchors), Status.BAD_INPUT, reason)
        days = np.flatnonzero(statuses.ok) if before else statuses.remaining()
        weights = self.precisions(quotes)
        unit = before.weight_unit if before else float(np.median(weights[weights > 0]))
        weights = weights * statuses.ok[quotes.day]
        effects = before.effects if before else Effects.of(self.model, quotes)
        last = before.next_par_betas if before else None
        betas, next_betas = rough_curves(quotes, days, weights, self.ties_dates, last)
        packer = ProcessPacker(quotes, effects, effects.values(quotes, betas), weights / unit)
        self._check_size(packer)
        return Prepared(statuses, packer, unit, betas, next_betas)

    def finished(self, job: Prepared, found: Pass) -> Estimate:
        """The estimate that a pass over the dates has found."""
        statuses, packer, unit, betas, next_betas = job
        quotes, effects, weights = packer.quotes, packer.effects, packer.precisions
        fitted = found.fitted
        total = fitted.mean.sum(axis=1) + fitted.root.sum(axis=(1, 2))
        statuses.fail(~np.isfinite(total), Status.NOT_CONVERGED, _BROKE_DOWN)
        failed, used = ~statuses.ok, statuses.ok[quotes.day] & (weights > 0)
        for values in (fitted.mean, fitted.root, found.dof, found.spans):
            values[failed] = np.nan
        found.scales[failed] = np.nan
        gains = np.where(weights[:, None] > 0, fitted.gains, 0).astype(np.float32)
        posterior = ProcessPosterior(
            model=self.model,
            effects=effects,
            weight_unit=unit,
            par_betas=betas,
            next_par_betas=next_betas,
            means=fitted.mean,
            roots=fitted.root,
            gains=gains,
            repeatable=found.shared is None,
            **{name: part for name, part in found._asdict().items() if name != "fitted"},
        )
        marks = pd.DataFrame(
            {
                "own_bp": np.where(used, 1e4 * fitted.gaps / continuous_per_quoted(quotes), np.nan),
                "z_score": np.where(used, fitted.scores, np.nan),
                "outlier": used & (fitted.outliers == 1),
            }
        )
        curve = in_chunks(partial(_curve, self.model), *self._by_date(posterior))
        cautions = pd.DataFrame(index=quotes.dates)
        return Estimate(
            curve, posterior.scales, statuses.to_frame(), cautions, marks, posterior=posterior
        )

    def _check_size(self, packer: ProcessPacker) -> None:
        """Refuse at once a date whose matrices would take gigabytes."""
        counts = np.diff(packer.offsets)
        most = _MOST_FILTERED if self.ties_dates else _MOST_CELLS // packer.columns
        if counts.max() > most:
            others = "'gaussian-process'" if self.ties_dates else "'svensson'"
            dates = "" if self.ties_dates else " that pay on so many different days"
            date = label(packer.quotes.dates[int(counts.argmax())])
            raise InputError(
                f"{date} has {counts.max():,} quotes, and "
                f"{self.model.name} takes at most {most:,}{dates}. Keep fewer, or use {others}."
            )

    def rewound(self, quotes: QuoteArrays, early: Estimate, whole: Estimate) -> Estimate:
        """The `early` dates of a `whole` estimate, with the memory that their `quotes` left."""
        posterior, memory = posterior_of(early), posterior_of(whole).memory
        if memory is None or posterior.memory is not None:
            return early
        again = self.repeated(quotes, whole)
        # If the model smooths, the early curves had used the later quotes.
        return again if self.model.looks_ahead else with_memory(early, again)

    def repeated(self, quotes: QuoteArrays, like: Estimate) -> Estimate:
        """Fit some quotes from the start, with the effects and any learnt scales of another fit."""
        return self.run(
            quotes, None, dataclasses.replace(like, posterior=posterior_of(like).afresh())
        )

    def spans(self, quotes: QuoteArrays, estimate: Estimate) -> Floats:
        """Each date's shortest and longest maturity. The dynamic model counts other dates too."""
        return posterior_of(estimate).spans if self.ties_dates else super().spans(quotes, estimate)

    def _by_date(self, posterior: ProcessPosterior) -> tuple[Floats, Floats, Floats | None]:
        """The arguments of the model's `curves`."""
        return posterior.means[:, :SIZE], posterior.spans, self.anchors

    def precisions(self, quotes: QuoteArrays) -> Floats:
        """The precision of each quote's noise, up to one factor."""
        if isinstance(self.objective.weights, str) and self.objective.weights == "duration":
            return np.ones(len(quotes))  # as they are but for the compounding
        weighting = self.objective.weighting(quotes)
        return (weighting.weights * weighting.per_rate) ** 2

    def sensitivities(self, quotes: QuoteArrays, estimate: Estimate, rates: RateReader) -> Floats:
        """The scales and the discounts of outliers are held as they are."""
        posterior = posterior_of(estimate)

        def read(date: tuple) -> Array:
            return jax.jacrev(lambda *x: jnp.atleast_1d(rates(self.model.curves(*x))))(*date)

        slopes = np.asarray(jax.lax.map(read, self._by_date(posterior), batch_size=64))
        by_date = np.split(posterior.quoted_gains(quotes), quotes.offsets[1:-1])
        moves = np.concatenate(
            [gains @ date.T for gains, date in zip(by_date, slopes, strict=True)]
        )
        return moves * continuous_per_quoted(quotes)[:, None]

    def linear_errors(
        self,
        quotes: QuoteArrays,
        estimate: Estimate,
        rates: RateReader,
        covariance: str,
        residuals: WeightedErrors,
    ) -> LinearErrors:
        posterior = posterior_of(estimate)
        moves = posterior.curve_roots.mT @ self.slopes(estimate, rates)
        return LinearErrors(moves, posterior.typical_noise, posterior.dof)

    def slopes(self, estimate: Estimate, rates: RateReader) -> Floats:
        """The derivatives of some rates, with the axes date, coefficient of the curve, and rate."""
        tangents = in_chunks(partial(_tangents, self.model), *self._by_date(posterior_of(estimate)))
        return assessment.moves(rates, estimate.curve, tangents)

    def noise(self, estimate: Estimate, errors: LinearErrors, years: Floats) -> Floats:
        return posterior_of(estimate).noise(years)

    def priced(self, quotes: QuoteArrays, estimate: Estimate) -> pd.DataFrame:
        """A bond's price includes its effects.

        The table then has effect_bp, the part of the rate that is due to the bond's
        characteristics, and curve_rate, the rate on the curve alone.
        """
        alone = super().priced(quotes, estimate)
        if quotes.kind != "bond" or not len(quotes):
            return alone
        spreads = posterior_of(estimate).spreads(quotes)
        prices = alone.model_price * np.exp(-spreads.durations * (spreads.effects + spreads.own))
        return pd.DataFrame(
            {
                "model_price": prices,
                "model_rate": quotes.yields_at(prices.to_numpy()),
                "effect_bp": 1e4 * spreads.effects / continuous_per_quoted(quotes),
                "curve_rate": alone.model_rate,
            }
        )

    def predictive(
        self, quotes: QuoteArrays, estimate: Estimate, rates: Floats
    ) -> tuple[Floats, Floats]:
        """The posterior covers the bonds' effects too."""
        posterior = posterior_of(estimate)
        return posterior.deviations(quotes) / continuous_per_quoted(quotes, rates), posterior.dof

    def solver(self, quotes: QuoteArrays, estimate: Estimate) -> DateSolver:
        return (FilterSolver if self.ties_dates else ProcessSolver)(quotes, self, estimate)

    def describe(self, estimate: Estimate) -> str:
        parts = ["scales by marginal likelihood"]
        if isinstance(self.model, DynamicGaussianProcess):
            parts = [
                "smoothed, so each date uses the later quotes of its own fit or update too"
                if self.model.smooth
                else "filtered, so each date uses no later quote",
                "scales by marginal likelihood, from all the dates before any update",
            ]
            if not isinstance(estimate.stats.index, pd.DatetimeIndex | pd.PeriodIndex):
                parts.append("the labels are not dates, so each counts as one trading day")
        parts += ["outliers discounted"] if self.robust else []
        parts.append(posterior_of(estimate).effects.describe())
        parts += [] if self.anchors is None else ["short rate anchored"]
        settings = self.model.settings
        parts += [f"{k} = {settings[k]}" for k in Ends.setting_names() if k in settings]
        return "; ".join(filter(None, parts))

    @property
    def arrays(self) -> dict[str, Floats]:
        return super().arrays | ({} if self.anchors is None else {"anchor": self.anchors})

    def with_arrays(self, arrays: Mapping[str, Floats]) -> Self:
        anchors = arrays.get("anchor", self.anchors)
        return dataclasses.replace(super().with_arrays(arrays), anchors=anchors)


def with_memory(estimate: Estimate, of: Estimate) -> Estimate:
    """An estimate that will carry on as another would."""
    carried = {name: getattr(of.posterior, name) for name in ("memory", "next_par_betas")}
    posterior = dataclasses.replace(posterior_of(estimate), **carried)
    return dataclasses.replace(estimate, posterior=posterior)


def posterior_of(estimate: Estimate) -> ProcessPosterior:
    """The posterior behind an estimate of this estimator's."""
    assert estimate.posterior is not None, "a Gaussian process's estimate has a posterior"
    return estimate.posterior


@batched(static=1, local=True, brief=True)
def _curve(model: GaussianProcess, *date: Any) -> Curve:
    return model.curves(*date)


@batched(static=1, local=True, brief=True)
def _tangents(model: GaussianProcess, coefficients: Array, *rest: Any) -> Curve:
    """The curve's moves with each of its coefficients."""
    _, push = jax.linearize(lambda x: model.curves(x, *rest), coefficients)
    return jax.vmap(push)(jnp.eye(len(coefficients)))


class _SplineSolver(DateSolver):
    """A solver whose x starts with the curve's coefficients."""

    def __init__(
        self, quotes: QuoteArrays, estimator: ProcessEstimator, estimate: Estimate
    ) -> None:
        self.quotes, self.estimator, self.posterior = quotes, estimator, posterior_of(estimate)

    def curve(self, x: Array) -> Curve:
        anchor = None if (anchors := self.estimator.anchors) is None else anchors[0]
        return self.estimator.model.curves(x[:SIZE], self.posterior.spans[0], anchor)


class FilterSolver(_SplineSolver):
    """The dynamic model, whose curve moves by the date's Kalman gains.

    The other dates, the scales and the discounts of outliers stay as they are.
    """

    def __init__(self, *fit: Any) -> None:
        super().__init__(*fit)
        self.gains = self.posterior.quoted_gains(self.quotes)

    def solve(self, rates: Array) -> Array:
        changes = Requoted.of(self.quotes, rates).yields[0] - self.quotes.yields[0]
        return jnp.asarray(self.posterior.means[0, :SIZE] + changes @ self.gains)


class ProcessSolver(_SplineSolver):
    """The model of one date alone. x holds the curve's coefficients, and then the log scales."""

    def __init__(
        self, quotes: QuoteArrays, estimator: ProcessEstimator, estimate: Estimate
    ) -> None:
        super().__init__(quotes, estimator, estimate)
        effects, self.weights = self.posterior.effects, estimator.precisions(quotes)
        values = effects.values(quotes, self.posterior.par_betas)
        both = quotes, quotes.shifted(BUMP)
        packers = [ProcessPacker(x, effects, values, self.weights) for x in both]
        chunk = packers[0].chunks(DAY)[0]
        self.rows, self.real = only_date(packers[0].rows(chunk))
        self.base, self.bumped = (only_date(packer.pack(chunk)) for packer in packers)

    def _model(self, rates: Array) -> DateModel:
        """What `each_date` would make of the quotes at these rates."""
        quotes, rows, effects = Requoted.of(self.quotes, rates), self.rows, self.posterior.effects
        years, used = quotes.column("years"), np.flatnonzero(self.weights)
        betas = rough_curve(years[used], rates[used], jnp)[None]
        design = jnp.asarray(effects.design(effects.values(quotes, betas)[rows], years[rows]))
        weights = jnp.asarray(self.estimator.precisions(quotes)) / self.posterior.weight_unit
        yields, moments = quotes.yields
        covariates = Covariates(
            jnp.asarray(moments.time)[rows], weights[rows] * self.real, design * self.real[:, None]
        )
        cash = quotes.between(self.base.cash, self.bumped.cash, rows)
        prices = jnp.asarray(quotes.column("dirty_price"))[rows]
        payments = Payments(jnp.asarray(self.base.times), cash / prices[:, None])
        priors, level = scales.CURVE | scales.NOISE | effects.priors, jnp.median(yields)
        hyperprior = scales.Hyperprior.of(priors, level, jnp)
        robust = self.estimator.robust
        return DateModel(
            tuple(priors), effects.terms, robust, hyperprior, level, payments, covariates
        )

    def solve(self, rates: Array) -> Array:
        model = self._model(rates)
        log_scales, found = model.search()
        return jnp.concatenate([model.coefficients(found), log_scales])

    def slopes(self, x: Array, rates: Array) -> Array:
        def conditions(x: Array, rates: Array) -> Array:
            return self._model(rates).conditions(x[:SIZE], x[SIZE:])

        in_x, in_rates = jax.jacfwd(conditions, (0, 1))(x, rates)
        return -jnp.linalg.solve(in_x, in_rates)
