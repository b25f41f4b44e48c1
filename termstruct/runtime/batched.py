"""`Batched`: a function of one date, compiled to run over a chunk of dates wherever the job runs.

Every job is a series of calls to such functions, which take and return host arrays. Devices,
memory, clusters and checkpoints are therefore handled here once, for all jobs.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from termstruct.numerics.stragglers import IN_STEP
from termstruct.runtime import devices, programs
from termstruct.runtime.checkpoint import Checkpoint, digest
from termstruct.runtime.execution import Execution, current
from termstruct.runtime.programs import Signature

_TURNS = itertools.count()


class Batched:
    """A function of one date, compiled to run over a chunk of dates.

    Args:
        function: Takes the static arguments, then the shared ones, then the per-date ones. The
            result takes the same, but its per-date arrays have a leading axis over dates. As in
            NumPy's broadcasting, an axis of length 1 serves every date. Whatever follows from such
            arrays alone is computed once for the chunk.
        static: The number of hashable arguments that are fixed at compile time.
        shared: The number of arguments that all dates share. None means that there is no date
            axis, and the function is compiled as it is.
        lapack: Whether the function calls LAPACK. On a CPU it then loops over the dates, because a
            batched LAPACK call holds one of XLA's threads while it waits for the others, and a few
            such calls at once deadlock.
        at_once: How many dates a CPU takes at a time, if not the whole chunk. Fewer keep the work
            in its cache, and a date that needs many iterations then holds up fewer others.
        local: Whether the result costs less to compute than to send or save. Such a call skips
            the cluster and the checkpoint.
        brief: Whether one date takes only milliseconds. Its user then waits for little but the
            compiler, so a chunk of one date is compiled without optimisation.
        thorough: Whether its code gains enough from XLA's full optimisation to be worth the wait.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        static: int,
        shared: int | None = 0,
        lapack: bool = False,
        at_once: int | None = None,
        local: bool = False,
        brief: bool = False,
        thorough: bool = False,
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.name = function, f"{function.__module__}.{function.__name__}"
        self.static, self.shared, self.lapack, self.brief = static, shared, lapack, brief
        self.at_once, self.local, self.thorough = at_once, local, thorough

    def compiled(self, platform: str, mesh: Any = None) -> Any:
        """The jitted function for a platform, sharded over the mesh of devices if there is one."""
        over_dates = functools.partial(self._over_dates, platform, mesh)
        return jax.jit(over_dates, static_argnums=tuple(range(self.static)))

    def _over_dates(self, platform: str, mesh: Any, *args: Any) -> Any:
        if self.shared is None:
            return self.function(*args)
        static, shared, dates = self._split(args)
        leaves, structure = jax.tree.flatten(dates)
        common = {i: x[0] for i, x in enumerate(leaves) if len(x) == 1}
        varying = {i: x for i, x in enumerate(leaves) if len(x) != 1}

        def chunk(for_all: tuple, varying: dict[int, Any]) -> Any:
            shared, common = for_all

            def one(own: dict[int, Any]) -> Any:
                date = jax.tree.unflatten(structure, jax.tree.leaves(common | own))
                return self.function(*static, *shared, *date)

            if not varying:
                return jax.tree.map(lambda x: jax.numpy.asarray(x)[None], one({}))
            if self.lapack and platform == "cpu":
                return jax.lax.map(one, varying)
            length = len(next(iter(varying.values())))
            if self.at_once and platform == "cpu" and length > self.at_once:
                return jax.lax.map(one, varying, batch_size=math.gcd(length, self.at_once))
            return jax.vmap(one, axis_name=None if platform == "cpu" else IN_STEP)(varying)

        return devices.shard(chunk, mesh)((shared, common), varying)

    def _split(self, args: tuple) -> tuple[tuple, tuple, tuple]:
        """The static, the shared and the per-date arguments."""
        split = len(args) if self.shared is None else self.static + self.shared
        return args[: self.static], args[self.static : split], args[split:]

    def __reduce__(self) -> str:
        return self.name.rpartition(".")[2]  # pickled by name, so a worker imports its own copy

    def __call__(self, *args: Any) -> Any:
        """Compute the result as host arrays, or load it from the job's checkpoint."""
        job = current()
        if self.local:  # It uses one device, and with a cluster the job's is that of the workers.
            chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
            return self.run(chosen or jax.local_devices()[0], args)
        if job.checkpoint is None:
            return self._compute(job, args)
        leaves, structure = jax.tree.flatten(args[self.static :])
        code, outputs = self._traced(job.checkpoint, args)
        name = digest(code, str(structure), *leaves)
        if (arrays := job.checkpoint.load(name)) is not None:
            return jax.tree.unflatten(outputs, arrays)
        result = self._compute(job, args)
        job.checkpoint.store(name, jax.tree.leaves(result))
        return result

    def _traced(self, checkpoint: Checkpoint, args: tuple) -> tuple[str, Any]:
        """A hash of the traced program, and the structure of its result.

        The hash changes with any edit that could change a result, including an edit to a function
        or a constant that the model only uses.
        """
        leaves, structure = jax.tree.flatten(args[self.static :])
        key = self.name, args[: self.static], structure, *map(np.shape, leaves)
        if key not in checkpoint.programs:
            lowered = self.compiled("cpu").lower(*args)
            checkpoint.programs[key] = digest(lowered.as_text()), lowered.out_tree
        return checkpoint.programs[key]

    def _compute(self, job: Execution, args: tuple) -> Any:
        if job.executor is None:
            return self.run(job.device, args)
        return job.on_a_worker(self.run, job.device, args)

    def run(self, device: Any, args: tuple) -> Any:
        """Run in this process, with one transfer to the devices and one back."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]  # as when debugging a model
            arrays = jax.tree.map(jax.numpy.asarray, args[self.static :])
            return jax.device_get(self._over_dates("cpu", None, *args[: self.static], *arrays))
        static, shared, dates = self._split(args)
        lengths = [len(x) for x in jax.tree.leaves(dates)]
        length = max(lengths, default=1)
        turn = 0 if self.brief else next(_TURNS)  # Each device would need its own compilation.
        mesh, replicated, by_date = devices.layout(devices.find(device), length, turn)
        leaves, structure = jax.tree.flatten((*shared, *dates))
        places = [replicated] * (len(leaves) - len(lengths))
        places += [replicated if size == 1 else by_date for size in lengths]
        used = tuple(replicated.device_set if mesh is None else mesh.devices.flat)
        effort: programs.CompilerEffort = "full" if self.thorough else "usual"
        if self.brief and length == 1:
            effort = "least"
        kinds = tuple(map(_kind, leaves, places))
        function = functools.partial(self._over_dates, used[0].platform, mesh)
        signature = Signature(static, structure, kinds, used, effort)
        program = programs.program_of(self, function, signature)
        # A GPU's solvers take workspaces that the program's own plan leaves out.
        memory = program.memory * (2 if self.lapack and used[0].platform != "cpu" else 1)
        if length == 1 or memory <= devices.budget(used[0]):
            try:
                with devices.reserving(memory, used):
                    return program(
                        [np.asarray(x) if isinstance(x, jax.Array) else x for x in leaves]
                    )
            except jax.errors.JaxRuntimeError as error:  # Other processes may hold the memory.
                if length == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
        return self._in_halves(device, args, length)

    def _in_halves(self, device: Any, args: tuple, length: int) -> Any:
        static, shared, dates = self._split(args)

        def half(part: slice) -> Any:
            own = jax.tree.map(lambda x: x if len(x) == 1 else x[part], dates)
            return self.run(device, (*static, *shared, *own))

        halves = half(slice(length // 2)), half(slice(length // 2, None))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *halves)


def batched(static: int, **options: Any) -> Callable[[Callable[..., Any]], Batched]:
    """A decorator that turns a function into a `Batched`, with that class's arguments."""
    return lambda function: Batched(function, static, **options)


def _kind(leaf: Any, place: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return _described(kind.shape, kind.dtype, kind.weak_type, place)


@functools.lru_cache(4096)
def _described(shape: tuple[int, ...], dtype: Any, weak: bool, place: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype, sharding=place, weak_type=weak)
