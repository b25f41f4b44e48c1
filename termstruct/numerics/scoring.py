"""Fisher scoring, for the logs of scales that have standard normal priors.

For normal data with the covariance V, let V_i be its derivative in a scale and a = V^-1 data. The
average information of Gilmour, Thompson and Cullis (1995) is (V_i a)' V^-1 (V_j a) / 2. It is close
to the Hessian of minus the log likelihood, and takes only products with vectors.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from termstruct.array_types import Floats

LONGEST_STEP = 1.5
"""The most that one step may move a log scale, in its prior's standard deviations."""

_MOST_STEPS = 60
_SHORT_STEP = 0.5  # Over a longer one, the gradient's change says little of the Hessian at its end.
_SECANTS = 6


def scoring_step(
    x: Any,
    log_sds: Any,
    gradient: Any,
    information: Any,
    secants: Sequence[tuple[Any, Any]],
    xp: ModuleType = np,
) -> tuple[Any, Any]:
    """The next step from the standardised logs x, and the gain in log posterior that it promises.

    `gradient` is that of minus the log posterior, and `information` that of the likelihood.
    `secants` has the last steps, oldest first, each with the change in the gradient over it.
    """
    # A scale that is far too large has little average information, and would overshoot.
    hessian = information + xp.diag(1 + xp.maximum(log_sds * (gradient - x), 0))
    for step, change in secants:  # as in BFGS, for what the information omits
        expected = hessian @ step
        useful = (change @ step > 0.1 * expected @ step) & (xp.abs(step).max() < _SHORT_STEP)
        for sign, column in (1, change), (-1, expected):
            hessian += sign * xp.outer(column, column) / xp.where(useful, column @ step, xp.inf)
    inverse = xp.linalg.inv(hessian)
    # A scale that would go too far is held back by itself, so that it does not slow the rest.
    excess = xp.maximum(xp.abs(inverse @ gradient) / LONGEST_STEP - 1, 0)
    step = -xp.linalg.solve(hessian + xp.diag(excess / xp.diag(inverse)), gradient)
    return step / xp.maximum(
        xp.abs(step).max() / LONGEST_STEP, 1
    ), gradient @ inverse @ gradient / 2


def scoring(
    evaluate: Callable[[Floats], tuple[float, Floats, Floats]],
    start: Floats,
    log_sds: Floats,
    least_gain: float,
    least_share: float = 0.0,
) -> Floats:
    """The standardised logs at a mode of their posterior.

    `evaluate` gives minus the log likelihood, its gradient and its information. The search ends
    when it promises less than `least_gain`, or than `least_share` of what it has gained so far.
    """
    x, least, gradient, step, gain = start, np.inf, 0 * start, 0 * start, np.inf
    secants: list[tuple[Floats, Floats]] = []
    gained = 0.0
    for _ in range(_MOST_STEPS):
        cost, slope, information = evaluate(trial := x + step)
        cost, slope = cost + float(trial @ trial) / 2, slope + trial
        if cost < least and np.isfinite(slope @ information).all():
            secants = [*secants, (step, slope - gradient)][-_SECANTS:] if step.any() else []
            gained += least - cost if step.any() else 0.0
            x, least, gradient = trial, cost, slope
            step, gain = scoring_step(x, log_sds, gradient, information, secants)
            if least_gain < gain <= least_share * gained and np.abs(step).max() < _SHORT_STEP:
                return x + step
        else:
            step, gain = step / 3, gain / 3
        if gain <= least_gain or not step.any():
            break
    return x
