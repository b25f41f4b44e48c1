"""Unbounded minimisation by optimistix's BFGS, preconditioned and with a limit on each step."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import optimistix as optx
from jax import Array


class _ShortDescent(optx.NewtonDescent):
    """Newton's step, cut to a `length` of at most 1 so that it cannot leap to a far plateau."""

    length: Callable[[Array], Array] = optx.max_norm

    def step(self, step_size: Array, state: Any) -> tuple[Array, optx.RESULTS]:
        step, result = super().step(jnp.ones(()), state)
        return step_size * step / jnp.maximum(self.length(step), 1), result


def _point(cost: Array, gradient: Array, inverse_hessian: Array) -> Any:
    operator = lineax.MatrixLinearOperator(inverse_hessian)
    return optx.FunctionInfo.EvalGradHessianInv(cost, gradient, operator)


class _ShortBFGS(optx.BFGS):
    least_gain: float

    def __init__(
        self, length: Callable[[Array], Array], least_step: float, least_gain: float
    ) -> None:
        super().__init__(rtol=0.0, atol=least_step)
        self.descent, self.least_gain = _ShortDescent(length=length), least_gain
        self.search = optx.BacktrackingArmijo(decrease_factor=0.25, slope=1e-4)

    # The library's own operators compare their shardings, and so fail on several devices.
    def init_hessian(self, y: Any, f: Any, grad: Any) -> Any:
        return _point(f, grad, jnp.eye(len(y))), None

    def update_hessian(self, y: Any, y_eval: Any, f_info: Any, f_eval_info: Any, _: Any) -> Any:
        step, change, inverse = (
            y_eval - y,
            f_eval_info.grad - f_info.grad,
            f_info.hessian_inv.matrix,
        )
        curvature = jnp.where(step @ change > jnp.finfo(float).eps, step @ change, jnp.inf)
        moved = inverse @ change / curvature
        update = (1 + change @ moved) / curvature * jnp.outer(step, step)
        update -= jnp.outer(moved, step) + jnp.outer(step, moved)
        return _point(f_eval_info.f, f_eval_info.grad, inverse + update), None

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        settled, result = super().terminate(fn, y, args, options, state, tags)
        step, _ = self.descent.step(state.search_state.step_size, state.descent_state)
        promising = -state.f_info.grad @ step / 2 > self.least_gain
        return settled | ~(state.first_step | promising), result


def bfgs(
    evaluate: Callable[[Array], tuple[Array, Array]],
    start: Array,
    basis: Array,
    *,
    longest_step: float,
    most_steps: int = 80,
    least_step: float = 0.0,
    least_gain: float = 0.0,
) -> tuple[Array, Array]:
    """A local minimum, and a better basis from which to start again.

    Args:
        evaluate: Gives the cost and its gradient.
        basis: Columns along which the Hessian is roughly the identity.
        longest_step: The most that one step may move any variable.
        least_step: It stops once a step along the basis, and its gain, are both smaller than this.
        least_gain: It stops when the next step promises to lower the cost by no more than this.
    """

    def cost(w: Array, _: None) -> Array:
        # This has the cost's value and gradient, and rejects a point where either is not finite.
        at = jax.lax.stop_gradient(w)
        value, gradient = evaluate(start + basis @ at)
        value += gradient @ basis @ (w - at)
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    solver = _ShortBFGS(lambda w: optx.max_norm(basis @ w) / longest_step, least_step, least_gain)
    found: optx.Solution = optx.minimise(
        cost, solver, jnp.zeros_like(start), max_steps=most_steps, throw=False
    )
    inverse_hessian = found.state.f_info.hessian_inv.as_matrix()
    return start + basis @ found.value, basis @ jnp.linalg.cholesky(inverse_hessian)
