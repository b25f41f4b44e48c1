"""The Gauss-Newton approximation to a date's sum of squared errors (SSE).

With weighted errors e and their Jacobian J with respect to the rates at the nodes, a change d in
those rates gives SSE = e'e + 2 (J'e)'d + d'(J'J)d. After this step, the cost of the search no
longer depends on the number of quotes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from termstruct.curves.factor.formula import FactorModel
from termstruct.estimation.problem.measures import FlowMeasure, Problem
from termstruct.numerics import ldl

SHRINKAGE = 0.3
"""What is minimised is SSE x exp(SHRINKAGE x the sum of squared betas), leaving out the level.

Two betas of 10 percentage points cost 0.3% of the RMSE, and two of 100 points cost 35%. That keeps
the betas finite when two decays nearly coincide. Because the penalty is a factor, it does not
depend on the scale of the weights and does not disturb an exact fit.
"""

NOISE_FLOOR = 1e-6  # errors of 0.01 bp count as exact, which keeps a little ridge in place


class Quadratic(NamedTuple):
    """SSE(rates) = sse + 2 gradient.d + d.gram.d, where d = rates - centre.

    `gram` is a vector, the diagonal, if each quote has a node of its own.
    """

    times: Array
    centre: Array
    gram: Array
    gradient: Array
    sse: Array

    def weigh(self, rates: Array) -> Array:
        """Multiply by the Gram matrix, along the last axis."""
        return rates * self.gram if self.gram.ndim == 1 else rates @ self.gram

    @property
    def unit(self) -> Array:
        """The SSE that an error of 1 in every rate would add to an exact fit."""
        return jnp.sum(self.gram)

    @property
    def floor(self) -> Array:
        """The SSE below which a fit counts as exact."""
        return self.unit * NOISE_FLOOR**2

    @property
    def xty(self) -> Array:
        """X'y: the right-hand side of the normal equations, gram @ rates = xty."""
        return self.weigh(self.centre) - self.gradient

    def on(self, tenors: Array | None) -> "Quadratic":
        """The same function of the curve, as a quadratic in its rates at more times."""
        if tenors is None:
            return self
        places = self.times[:, None] == tenors
        gram, xty = (jnp.sum(x[:, None] * places, axis=0) for x in (self.gram, self.xty))
        zeros = jnp.zeros_like(self.centre)
        return Quadratic(tenors, 0 * tenors, gram, -xty, self.at(zeros) - self.floor)

    def at(self, rates: Array) -> Array:
        """The SSE at these rates, plus the floor."""
        d = rates - self.centre
        sse = self.sse + jnp.sum(d * (self.weigh(d) + 2 * self.gradient), axis=-1)
        return jnp.maximum(sse, 0) + self.floor


def linearise(
    model: FactorModel, problem: Problem, rates: Array, irls_weights: Array | None = None
) -> Quadratic:
    """The quadratic around these rates at the nodes. `irls_weights` multiply the squared errors."""
    measure, ones = problem.measure, jnp.ones_like(rates)
    emphasis = 1.0 if irls_weights is None else irls_weights
    if not isinstance(measure, FlowMeasure):
        errors, slopes = jax.jvp(partial(problem.errors, model), (rates,), (ones,))
        gram, gradient = emphasis * slopes**2, emphasis * slopes * errors
        return Quadratic(measure.times, rates, gram, gradient, jnp.sum(emphasis * errors**2))

    # The chain rule: a rate moves one discount factor, which moves the legs by their blends, and a
    # quote depends on its own legs alone.
    logs, log_slopes = jax.jvp(partial(problem.log_discount, model), (rates,), (ones,))
    changes = [leg.change(logs) for leg in measure.legs]
    values, push = jax.linearize(measure.quoted, *changes)
    errors = problem.weights * (values - problem.observed)
    factors = [
        problem.weights * push(*(jnp.full_like(errors, x) for x in unit))
        for unit in np.eye(len(changes))
    ]
    if (gram := problem.gram) is None or irls_weights is not None:
        slopes = ldl.dot([x[:, None] for x in factors], [leg.blend for leg in measure.legs])
        gram = (emphasis * slopes.T) @ slopes
    pairs = zip(factors, measure.legs, strict=True)
    gradient = sum((emphasis * errors * factor) @ leg.blend for factor, leg in pairs)
    rise, sse = jnp.exp(logs) * log_slopes, jnp.sum(emphasis * errors**2)
    return Quadratic(measure.times, rates, gram * jnp.outer(rise, rise), gradient * rise, sse)


def objective(sse: Array, betas: Array | list[Array]) -> Array:
    """The SSE times the shrinkage factor. The first beta is the level, which is not penalised."""
    return sse * jnp.exp(SHRINKAGE * sum(beta**2 for beta in betas[1:]))
