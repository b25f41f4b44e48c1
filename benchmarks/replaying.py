"""A job without its device's work, which shows how much a faster device could save."""

import collections
import itertools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

from termstruct.runtime.batched import Batched


def replayed(job: Callable[[], Any]) -> Callable[[], Any]:
    """The job with its kernel calls recorded, so that they return their results at no cost."""
    run, results = Batched.run, collections.defaultdict(list)

    def key(kernel: Batched, args: tuple) -> tuple:
        """Threads take the chunks in any order, so a few numbers of each array tell them apart."""
        leaves = map(np.asarray, jax.tree.leaves(args[kernel.static :]))
        return kernel, *((x.shape, x.flat[:2].tobytes()) for x in leaves)

    def record(kernel: Batched, device: object, args: tuple) -> object:
        results[key(kernel, args)].append(result := run(kernel, device, args))
        return result

    with mock.patch.object(Batched, "run", record):
        job()
    turns = {name: itertools.cycle(found) for name, found in results.items()}
    replay = mock.patch.object(
        Batched, "run", lambda kernel, _, args: next(turns[key(kernel, args)])
    )
    return replay(job)
