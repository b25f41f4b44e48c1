"""A branch that is seldom taken."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

Tree = TypeVar("Tree")


def when(needed: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """The result of `work` if it is needed. It has derivatives in forward mode only.

    Under `vmap`, `lax.cond` always runs both branches. This loop of at most one turn runs only if
    some member of the batch needs it.
    """
    return jax.lax.while_loop(lambda s: s[0], lambda s: (~s[0], work()), (needed, otherwise))[1]
