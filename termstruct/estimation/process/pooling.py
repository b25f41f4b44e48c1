"""What the members of a joint fit share, and how each learns it from the others.

Given some shared normals v, the members are independent. So each is fitted by itself, with a prior
for v that holds all that the others know, and replies with its posterior. Dividing the one by the
other leaves its own evidence, and the evidence of all the members adds up. This is belief
propagation on a star (Bishop, 2006, section 8.4), whose cost is linear in the members.

Arrays have the members along their first axis, and may have the dates along their second.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from termstruct.array_types import Floats
from termstruct.curves.processes.forward_spline import SITES
from termstruct.estimation.process.scales import Hyperprior, Scales, named
from termstruct.numerics.bfgs import bfgs
from termstruct.numerics.scoring import LONGEST_STEP
from termstruct.runtime.batched import batched

_TAIL = 4.0  # the degrees of freedom of a member's disagreement with the rest
_TURNS = 8
_USUAL = (SITES > 1) & (SITES < 30)
_HALF_HEARD = 10  # A member with this many quotes has half a say in the others' priors.
_APART = 0.4  # the share of a scale's prior variance that lies between the members of one market


class Normal(NamedTuple):
    """The distribution of mean + root @ (independent standard normals)."""

    mean: Any
    root: Any


class Reply(NamedTuple):
    """A member's posterior of the standard normals in the `Normal` that it was given.

    `crossed` is the covariance of the member's own state with them.
    """

    mean: Any
    covariance: Any
    crossed: Any = None


class Evidence(NamedTuple):
    """A log likelihood of v, which is score @ v - v @ information @ v / 2."""

    information: Floats
    score: Floats

    @classmethod
    def of(cls, given: Normal, reply: Reply) -> Self:
        """What a member's quotes added. A member that broke down adds nothing."""
        inverse, precision = np.linalg.inv(given.root), np.linalg.inv(reply.covariance)
        information = inverse.mT @ (precision - np.eye(precision.shape[-1])) @ inverse
        score = times(information, given.mean) + times(inverse.mT @ precision, reply.mean)
        sound = np.isfinite(score.sum(axis=-1, keepdims=True))
        return cls(np.where(sound[..., None], information, 0), np.where(sound, score, 0))

    def weighted(self, weights: Floats) -> Self:
        """Each member's evidence, times its weight."""
        return type(self)(
            weights[..., None, None] * self.information, weights[..., None] * self.score
        )

    def total(self) -> Self:
        """That of all the members."""
        return type(self)(self.information.sum(axis=0), self.score.sum(axis=0))

    def of_others(self) -> Self:
        """For each member, that of all the rest."""
        return type(self)(*(x.sum(axis=0) - x for x in self))

    def posterior(self, precision: Floats) -> Normal:
        """The distribution of v, if its prior has this precision and a mean of zero."""
        root = np.linalg.inv(np.linalg.cholesky(precision + self.information)).mT
        return Normal(times(root @ root.mT, self.score), root)

    def trusted(self, precision: Floats, revised: Callable[[Normal], Floats] | None = None) -> Self:
        """The evidence, with that of any member that disagrees with the rest scaled down.

        The weights are those of Student's t. The prior's precision may be `revised` on the way.
        """
        inverse, trusted = np.linalg.inv(self.information + precision), self
        dof = np.sum(inverse * self.information, axis=(-2, -1))
        for _ in range(_TURNS):
            pooled = trusted.total().posterior(precision)
            gaps = self.score - times(self.information, pooled.mean)
            squares = np.sum(gaps * times(inverse, gaps), axis=-1)
            trusted = self.weighted(np.minimum((_TAIL + dof) / (_TAIL + squares), 1))
            precision = precision if revised is None else revised(pooled)
        return trusted


def times(matrices: Any, vectors: Any) -> Any:
    """Each matrix times its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def shared_loadings(given: Normal, reply: Reply, pooled: Normal) -> Floats:
    """The response of a member's error to the normals of the `pooled` posterior of v."""
    slopes = reply.crossed @ np.linalg.inv(given.root @ reply.covariance)
    return np.asarray(slopes @ pooled.root)


@batched(static=2, lapack=True)
def common_scales(
    names: tuple[str, ...],
    covariance: Callable[[Scales], Array],
    hyperprior: Hyperprior,
    evidence: Evidence,
    sizes: Array,
) -> tuple[Array, Array]:
    """The likeliest scales of a covariance, and that covariance.

    Each row of the evidence is of one draw from it, times the square root of that row's size.
    """

    def objective(x: Array) -> Array:
        root = jnp.linalg.cholesky(covariance(named(names, hyperprior.values(x))))

        def deviance(row: tuple) -> Array:
            (information, score), size = row
            factor = jnp.linalg.cholesky(jnp.eye(len(root)) + size * root.T @ information @ root)
            explained = solve_triangular(factor, score @ root, lower=True)
            return 2 * jnp.log(jnp.diag(factor)).sum() - size * explained @ explained

        return (jax.lax.map(deviance, (evidence, sizes)).sum() + x @ x) / 2

    basis = jnp.diag((1 + jnp.sum(sizes > 0) * hyperprior.log_sds**2) ** -0.5)
    start, evaluate = jnp.zeros(len(names)), jax.value_and_grad(objective)
    x, _ = bfgs(evaluate, start, basis, longest_step=LONGEST_STEP, least_gain=0.01)
    return hyperprior.values(x), covariance(named(names, hyperprior.values(x)))


def _of_the_rest(values: Floats, counts: Any) -> tuple[Floats, Floats]:
    """For each member, the sum of the others' values times their says, and the sum of those says.

    A member's say grows with its count of quotes.
    """
    says = np.array([x / (x + _HALF_HEARD) for x in counts])[..., None] * np.isfinite(values)
    total, heard = (x.sum(axis=0) - x for x in (says * np.nan_to_num(values), says))
    return total, heard


def alike(priors: Sequence[Hyperprior], values: Sequence[Floats], counts: Any) -> list[Hyperprior]:
    """Each member's prior for its scales, given the others' `values` and their counts of quotes.

    So a thin member is taken to be about as noisy as the rest, and about as far from them.
    """
    logs = np.array([x.standardised(own) for x, own in zip(priors, values, strict=True)])
    total, heard = _of_the_rest(logs, counts)
    spread = np.sqrt(_APART + (1 - _APART) / (1 + heard))
    return [
        Hyperprior(prior.values(centre, np), prior.log_sds * width)
        for prior, centre, width in zip(priors, total / (1 + heard), spread, strict=True)
    ]


def usual_effects(effects: Sequence[Floats], counts: Any) -> Floats:
    """For each member, the mean of the others' coefficients, shrunk if they have few quotes."""
    total, heard = _of_the_rest(np.array(effects), counts)
    return total / (1 + heard)


def spread_shapes(curves: Floats, counts: Any) -> Floats:
    """For each member, the covariance of the shapes of the others' spreads over the median curve.

    Each spread is scaled to a size of 1, so that one in distress counts no more than the rest.
    With only two members it would be the mirror of the member's own, and so it is left out.
    """
    gaps = curves - np.median(np.nan_to_num(curves), axis=0)
    units = gaps / np.maximum(
        np.sqrt(np.mean(gaps[..., _USUAL] ** 2, axis=-1, keepdims=True)), 1e-4
    )
    squares = (units[..., None] * units[..., None, :]).reshape(*units.shape[:-1], -1)
    total, heard = _of_the_rest(squares * (len(curves) > 2), counts)
    return (total / (1 + heard)).reshape(*units.shape, -1)
