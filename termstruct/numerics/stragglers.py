"""A loop that a few members of a large batch need for much longer than the rest."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

State = TypeVar("State")

IN_STEP = "in step"
"""The name to give the axis of a `vmap` that takes a large batch at once, as a GPU does."""

_LEAST_BATCH = 128  # A smaller one leaves a GPU idle anyway.
_ONE_IN = 8


def while_each(
    going: Callable[[State], Array], step: Callable[[State], State], state: State
) -> State:
    """Like `jax.lax.while_loop`, under whose `vmap` the whole batch steps until its last is done.

    Along the axis `IN_STEP`, the slowest eighth are gathered and finish by themselves. They are
    not if the loop is within a second `vmap`, or is differentiated.
    """
    try:
        large = jax.lax.axis_size(IN_STEP) >= _LEAST_BATCH
    except NameError:
        large = False
    if not large:
        return jax.lax.while_loop(going, step, state)

    # What the two functions close over must be gathered too, so it becomes an argument.
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, state))
    test, body = (jax.make_jaxpr(f)(jax.tree.unflatten(structure, leaves)) for f in (going, step))

    def goes_on(given: tuple, leaves: list) -> Array:
        return jax.core.eval_jaxpr(test.jaxpr, given[0], *leaves)[0]

    def stepped(given: tuple, leaves: list) -> list:
        moves, later = goes_on(given, leaves), jax.core.eval_jaxpr(body.jaxpr, given[1], *leaves)
        return [jnp.where(moves, new, old) for new, old in zip(later, leaves, strict=True)]

    def plain(given: tuple, leaves: list) -> list:
        return jax.lax.while_loop(partial(goes_on, given), partial(stepped, given), leaves)

    loop = custom_vmap(plain)

    @loop.def_vmap
    def in_two_stages(size: int, batched: list, given: tuple, leaves: list) -> tuple[list, list]:
        axes = jax.tree.map(lambda own: 0 if own else None, batched[0]), 0
        flags, advance = jax.vmap(goes_on, axes), jax.vmap(stepped, axes)

        def until(left: int, given: tuple, leaves: list) -> list:
            return jax.lax.while_loop(
                lambda x: flags(given, x).sum() > left, lambda x: advance(given, x), leaves
            )

        leaves = [
            x if own else jnp.broadcast_to(x, (size, *jnp.shape(x)))
            for x, own in zip(leaves, batched[1], strict=True)
        ]
        few = size // _ONE_IN if size >= _LEAST_BATCH else 0  # An inner `vmap` comes here first.
        leaves = until(few, given, leaves)
        if few:
            slow = jnp.argsort(~flags(given, leaves))[:few]
            theirs: Any = jax.tree.map(lambda x, own: x[slow] if own else x, given, batched[0])
            finished = until(0, theirs, [x[slow] for x in leaves])
            leaves = [x.at[slow].set(own) for x, own in zip(leaves, finished, strict=True)]
        return leaves, [True] * len(leaves)

    # The derivative of a `custom_vmap` is wrong for a tangent that the batch shares.
    whole = jax.custom_jvp(lambda *arguments: loop(*arguments))
    whole.defjvp(partial(jax.jvp, plain))
    return jax.tree.unflatten(structure, whole((test.consts, body.consts), leaves))
