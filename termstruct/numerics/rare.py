"""A branch that is seldom taken."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")


@custom_vmap
def _anywhere(needed: Array) -> Array:
    return needed


@_anywhere.def_vmap
def _in_the_batch(size: int, batched: list[bool], needed: Array) -> tuple[Array, bool]:
    return _anywhere(needed.any()), False


def when(needed: Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """The result of `work` if it is needed.

    Under `vmap`, `lax.cond` always runs both branches. This runs `work` only if some member of the
    batch needs it.
    """

    def chosen() -> Tree:
        return jax.tree.map(partial(jnp.where, needed), work(), otherwise)

    return jax.lax.cond(_anywhere(needed), chosen, lambda: otherwise)
