"""`FactorEstimator`: formulas such as Svensson's, by a global search or from its result."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.array_types import Floats
from termstruct.curves.base import Curve
from termstruct.curves.extended import fitted_part
from termstruct.curves.factor.formula import FactorModel, Holds
from termstruct.errors import InputError
from termstruct.estimation import assessment, autocorrelation, huber
from termstruct.estimation.estimate import Estimate, LinearErrors, RateReader, WeightedErrors
from termstruct.estimation.estimator import DAY, DateSolver, Estimator
from termstruct.estimation.least_squares.constrained import settle
from termstruct.estimation.least_squares.constraints import Constraints
from termstruct.estimation.least_squares.job import LeastSquares
from termstruct.estimation.least_squares.search import search
from termstruct.estimation.least_squares.sensitivity import optimum_moves, rate_sensitivities
from termstruct.estimation.least_squares.stable import stabilise
from termstruct.estimation.likelihood.maximisation import (
    LikelihoodSettings,
    infer,
    instrument_values,
)
from termstruct.estimation.likelihood.targets import COVARIANCES
from termstruct.estimation.problem import measures
from termstruct.estimation.requoted import BUMP, Requoted
from termstruct.market.arrays import QuoteArrays
from termstruct.numerics.bounded import Minimum
from termstruct.numerics.rare import when
from termstruct.runtime.batched import batched
from termstruct.runtime.driver import in_chunks, only_date


@dataclasses.dataclass(frozen=True)
class FactorEstimator(Estimator):
    """The settings for fitting a factor model, such as Svensson's."""

    model: FactorModel
    constraints: Constraints
    inference: LikelihoodSettings | None = None
    stability: float = 0.0

    @property
    def covariances(self) -> tuple[str, ...]:
        return COVARIANCES if self.inference else ("hessian",)

    def run(
        self, quotes: QuoteArrays, progress: bool | None, earlier: Estimate | None = None
    ) -> Estimate:
        """Fit every date, and apply the model's extrapolation to the curves.

        After an `earlier` estimate, shared decays keep their values, and stability ties the first
        date to the last of that estimate.
        """
        last = None if earlier is None else earlier.params.to_numpy()[earlier.ok][-1]
        constraints = self.constraints
        if last is not None:
            constraints = constraints.holding_shared(self.model, last)
        job = dataclasses.replace(self, constraints=constraints).job(quotes)
        if self.stability:
            found = stabilise(job, self.stability, progress, last)
        elif self.inference is not None:
            found = infer(job, self.inference, progress)
        else:
            found = job.run(progress)
        if self.model.extrapolation == "formula":
            return found
        extend, spans = partial(_extended, self.model, self.holds), self.spans(quotes, found)
        return dataclasses.replace(found, curve=in_chunks(extend, found.curve, spans))

    @property
    def holds(self) -> Holds:
        return Holds(self.constraints.anchors is not None, self.constraints.shape == "nonnegative")

    def extended(self, formula: Curve, span: Array) -> Curve:
        """One date's curve, given its formula and its span."""
        return _extended.function(self.model, self.holds, formula, span)

    @property
    def ties_dates(self) -> bool:
        return bool(self.stability or self.constraints.shared)

    @property
    def allows_off_curve(self) -> bool:
        heavy_tails = self.inference is not None and self.inference.likelihood.dof is not None
        return heavy_tails or super().allows_off_curve

    def solver(self, quotes: QuoteArrays, estimate: Estimate) -> DateSolver:
        if self.inference is not None or self.stability:
            raise InputError("refit is for plain least squares. Drop method and stability.")
        return FactorSolver(quotes, self, estimate)

    def sensitivities(self, quotes: QuoteArrays, estimate: Estimate, rates: RateReader) -> Floats:
        if self.inference is not None or self.stability:
            raise InputError(
                "Sensitivities are for plain least squares. Drop method and stability."
            )

        def read(formula: Curve, span: Array) -> Array:
            return rates(self.extended(formula, span))

        values = estimate.params.to_numpy()
        return rate_sensitivities(self.job(quotes), values, self.spans(quotes, estimate), read)

    def linear_errors(
        self,
        quotes: QuoteArrays,
        estimate: Estimate,
        rates: RateReader,
        covariance: str,
        residuals: WeightedErrors,
    ) -> LinearErrors:
        formulas, spans = fitted_part(estimate.curve), self.spans(quotes, estimate)
        names = [path[0].name for path, _ in jax.tree.leaves_with_path(formulas)]

        def linearised(roots: Floats) -> tuple[Any, Any]:
            directions = [roots[..., self.model.parameters.index(name)] for name in names]
            work = partial(_tangents, self.model, self.holds)
            curves, tangents, fitted = in_chunks(work, formulas, directions, spans)
            return assessment.moves(rates, curves, tangents), fitted

        if (known := estimate.parameter_errors) is not None:
            moves, fitted = linearised(known.roots[covariance])
            return LinearErrors(moves, known.noise, known.dof, fitted)
        # Least squares keeps no covariance, so it is worked out from the free parameters' moves.
        free = np.tile(self.constraints.free_moves(self.model), (len(quotes.dates), 1, 1))
        moves, fitted = linearised(free)
        errors, weights = residuals
        if self.objective.loss == "huber":
            dof = np.diff(quotes.offsets) - free.shape[1]
            errors = errors * huber.clipping_factors(errors * weights, quotes.day, dof)
        roots, noise, dof = autocorrelation.independent(quotes, errors, weights, fitted)
        return LinearErrors(roots.mT @ moves, noise, dof, roots.mT @ fitted)

    def describe(self, estimate: Estimate) -> str:
        rules, names = self.constraints, self.model.parameters
        parts = [self.objective.describe(str(self.inference or ""))]
        bounds = zip(names, rules.low, rules.high, strict=True)
        parts += [f"{name} = {low:g}" for name, low, high in bounds if low == high]
        if self.stability:
            parts.append(f"stability {self.stability:g}")
        parts += [f"one {name} for all dates" for name in rules.shared]
        if rules.anchors is not None:
            parts.append("short rate anchored")
        shapes = {"nonnegative": "no negative rates", "decreasing": "no negative forward rates"}
        if rules.shape in shapes:
            parts.append(shapes[rules.shape])
        parts += [f"{k} = {v}" for k, v in self.model.settings.items() if k != "compounding"]
        return "; ".join(parts)

    @property
    def arrays(self) -> dict[str, Floats]:
        instruments = self.inference.instruments if self.inference else None
        own = {"anchor": self.constraints.anchors, "instruments": instruments}
        return super().arrays | {key: x for key, x in own.items() if x is not None}

    def with_arrays(self, arrays: Mapping[str, Floats]) -> Self:
        parts: dict[str, Any] = {}
        if "anchor" in arrays:
            parts["constraints"] = dataclasses.replace(self.constraints, anchors=arrays["anchor"])
        if self.inference and "instruments" in arrays:
            values = arrays["instruments"]
            parts["inference"] = dataclasses.replace(self.inference, instruments=values)
        return dataclasses.replace(super().with_arrays(arrays), **parts)

    def for_quotes(self, quotes: QuoteArrays, options: Mapping[str, Any]) -> Self:
        found = super().for_quotes(quotes, options)
        if (old := self.arrays.get("instruments")) is None:
            return found
        new = instrument_values(found.job(quotes), options["instruments"])
        if new.shape[1] != old.shape[1]:
            raise InputError(f"The fit was made with {old.shape[1]} instruments. Give as many.")
        return found.with_arrays({"instruments": new})

    def job(self, quotes: QuoteArrays) -> LeastSquares:
        """The least-squares problem, from which every method starts."""
        return LeastSquares(quotes, self.model.formula, self.objective, self.constraints)


@batched(static=2, local=True, brief=True)
def _extended(model: FactorModel, holds: Holds, formula: Curve, span: Array) -> Curve:
    return model.held(formula, span[0], span[1], holds)


@batched(static=2, local=True, brief=True)
def _tangents(
    model: FactorModel, holds: Holds, formula: Curve, errors: list, span: Array
) -> tuple[Curve, Curve, Array]:
    """The curve, its moves along each direction in `errors`, and those of the rates on a grid."""

    def whole(formula: Curve) -> tuple[Curve, Array]:
        curve = _extended.function(model, holds, formula, span)
        if getattr(curve, "short", None):
            # Below the quotes a formula's own errors are unbounded, and the rule's are the line's.
            curve = eqx.tree_at(lambda x: x.short.kept, curve, jnp.zeros(()))
        return curve, autocorrelation.on_grid(formula, span[1])

    (curve, _), push = jax.linearize(whole, formula)
    return curve, *jax.vmap(push)(jax.tree.unflatten(jax.tree.structure(formula), errors))


class FactorSolver(DateSolver):
    """A formula, by the global search. x holds the betas and the log decays."""

    def __init__(self, quotes: QuoteArrays, estimator: FactorEstimator, estimate: Estimate) -> None:
        self.quotes, self.estimator, job = quotes, estimator, estimator.job(quotes)
        self.criterion, values = job.criterion, estimate.params.to_numpy()[0]
        self.region = job.constraints.holding_shared(job.model, values).region(job.model)
        self.betas, self.span = len(job.model.betas), estimator.spans(quotes, estimate)[0]
        self.start = values[: self.betas], np.log(values[self.betas :])
        chunk = job.packer.chunks(DAY, 1)[0]
        self.rows, self.real = only_date(job.packer.rows(chunk))
        self.base = only_date(job.packer.pack(chunk))
        bumped = estimator.job(quotes.shifted(BUMP)).packer
        self.bumped: Any = only_date(bumped.pack(chunk)).measure

    def problem(self, rates: Array) -> measures.Problem:
        """What `NodePacker` would make of the quotes at these rates."""
        quotes, rows, measure = Requoted.of(self.quotes, rates), self.rows, self.base.measure
        observed, weights, per_rate, _ = map(
            jnp.asarray, self.estimator.objective.weighting(quotes)
        )
        scale = jnp.sqrt(jnp.sum((weights * per_rate) ** 2) / jnp.sum(weights != 0))
        if isinstance(measure, measures.Prices):
            legs = measure.flows, self.bumped.flows
            leg = jax.tree.map(partial(quotes.between, rows=rows), *legs)
            measure = dataclasses.replace(measure, flows=leg)
        elif isinstance(measure, measures.Yields):
            measure = dataclasses.replace(measure, market=jnp.asarray(quotes.yields[0])[rows])
        weights = weights[rows] * self.real / scale
        problem = measures.Problem(
            measure, observed[rows], weights, jnp.median(rates), self.base.anchor
        )
        return jax.tree.map(jnp.asarray, problem)

    def solve(self, rates: Array) -> Array:
        problem, region = self.problem(rates), jax.tree.map(jnp.asarray, self.region)
        free = search.function(self.criterion, region, problem)
        # Where an inequality binds, the fit follows its own basin, which is far quicker to compile.
        betas, log_decays = map(jnp.asarray, self.start)
        start = betas, Minimum.start(log_decays, jnp.full_like(log_decays, 0.1))
        follow = partial(settle, self.criterion, region, problem, *start)
        found = when(~free.feasible, follow, free)
        x = jnp.concatenate([found.betas, found.log_decays])
        return jnp.where(found.converged & found.feasible, x, jnp.nan)

    def slopes(self, x: Array, rates: Array) -> Array:
        return optimum_moves(self.criterion, self.region, self.problem, x, rates)

    def curve(self, x: Array) -> Curve:
        model = self.estimator.model
        formula = model.curve(jnp.concatenate([x[: self.betas], jnp.exp(x[self.betas :])]))
        return self.estimator.extended(formula, self.span)
