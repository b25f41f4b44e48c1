"""Compiling functions, and keeping the executables between processes.

JAX's own cache is a setting of the whole process, and it saves the compiling but not the tracing.
So executables are kept here instead, in two steps. Each is stored under a hash of its traced
program, which is right for any function. A call that involves only termstruct's own classes also
leaves a pointer to it, under a key that needs no tracing.
"""

import contextlib
import functools
import os
import pickle
import platform
import sys
import uuid
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from termstruct.runtime import store
from termstruct.runtime.checkpoint import digest
from termstruct.runtime.fingerprint import fingerprint

CompilerEffort = Literal["least", "usual", "full"]


class Program(NamedTuple):
    """A compiled function of a flat list of arrays.

    Attributes:
        outputs: The structure of the function's result.
        memory: The bytes that one call needs on each device.
    """

    executable: Any
    outputs: Any
    memory: int

    def __call__(self, leaves: Sequence[Any]) -> Any:
        """The result, as host arrays."""
        # The executable moves host arrays itself, which is quicker than device_put.
        with jax.transfer_guard("allow"):
            results = [np.asarray(x) for x in self.executable(*leaves)]
        return jax.tree.unflatten(self.outputs, results)


class Signature(NamedTuple):
    """All that decides how a function is compiled.

    Attributes:
        static: The arguments that are fixed at compile time.
        structure: That of the other arguments.
        leaves: The shape, type and placement of each of their arrays.
        devices: The devices that run the program.
        effort: How hard a CPU's compiler tries. "full" keeps all of XLA's defaults.
    """

    static: tuple
    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    devices: tuple[Any, ...]
    effort: CompilerEffort


def build(
    name: str,
    function: Callable[..., Any],
    signature: Signature,
    waiting: Callable[[], contextlib.AbstractContextManager[Any]],
) -> Program:
    """Load the program, or else compile and keep it. `waiting` surrounds any slow work."""
    keeping = store.folder() is not None
    pointer = _pointer_name(name, signature) if keeping else None
    if pointer and (content := store.read(pointer)):
        key, outputs = pickle.loads(content)
        if found := _load(key, jax.tree.structure(outputs), signature):
            return found
    with waiting():
        lowered, text, structure = _lower(name, function, signature)
        # A callback into Python is an address in this process.
        keeping &= "callback" not in text
        key = digest(_setting(signature), text)
        if not (program := _load(key, structure, signature) if keeping else None):
            with _outside_jax_cache(keeping):
                executable = lowered.compile(_options(signature))
            program = Program(executable, structure, _memory(executable))
            if keeping:
                _keep(key, program, "lapack" in text)
    if pointer and keeping:
        # A structure does not survive pickling, but a tree of that structure does.
        outputs = jax.tree.unflatten(structure, range(structure.num_leaves))
        store.write(pointer, pickle.dumps((key, outputs)))
    return program


def _lower(name: str, function: Callable[..., Any], signature: Signature) -> tuple[Any, str, Any]:
    """The traced program, its text, and the structure of its result."""
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        result = function(*signature.static, *jax.tree.unflatten(signature.structure, leaves))
        structures.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    # An executable that came from JAX's own cache cannot be saved again, so a name that was never
    # used keeps that cache from answering.
    unique = uuid.uuid4().hex if store.folder() else ""
    flat.__name__ = f"{name.rpartition('.')[2]}{unique}"
    lowered = jax.jit(flat, keep_unused=True).lower(*signature.leaves)
    return lowered, lowered.as_text().replace(unique, ""), structures[0]


def _outside_jax_cache(keeping: bool) -> contextlib.AbstractContextManager[Any]:
    """Stop this thread from writing what we keep to JAX's cache too, if JAX has that switch."""
    switch = getattr(
        sys.modules.get("jax._src.config"), "persistent_cache_min_compile_time_secs", None
    )
    return switch(float("inf")) if keeping and callable(switch) else contextlib.nullcontext()


def _options(signature: Signature) -> dict[str, Any] | None:
    """XLA's options that trade the speed of a CPU's code for that of compiling it.

    They apply to this program alone, and give way to the user's XLA_FLAGS.
    """
    if signature.devices[0].platform != "cpu" or signature.effort == "full":
        return None
    hurried = signature.effort == "least"
    # Level 0 halves the compile time and triples the run time. Level 1 runs about as fast as 2.
    options: dict[str, Any] = {"xla_backend_optimization_level": 0 if hurried else 1}
    if hurried:  # Fewer parts are quicker to load again.
        options["xla_cpu_parallel_codegen_split_count"] = 2
    # Later versions lack these older emitters. They save a third of the time, and cost a fit 10%.
    # They would slow simulated paths by half, so that kernel asks for full effort.
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        # The YNNPACK library is quick at matrix products, and slow at our many short sums.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return {name: x for name, x in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _memory(executable: Any) -> int:
    if (plan := executable.memory_analysis()) is None:
        return 0
    return int(plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes)


def _keep(key: str, program: Program, lapack: bool) -> None:
    # Not every backend can save every program.
    with contextlib.suppress(ValueError, RuntimeError):
        code = serialize_executable.serialize(program.executable)[0]
        store.write(key, pickle.dumps((code, program.memory, lapack)))


def _load(key: str, outputs: Any, signature: Signature) -> Program | None:
    if (content := store.read(key)) is None:
        return None
    code, memory, lapack = pickle.loads(content)
    if lapack:
        _bind_lapack()
    takes = jax.tree.structure(((0,) * len(signature.leaves), {}))
    gives = jax.tree.structure([0] * outputs.num_leaves)
    devices = signature.devices
    try:
        executable = serialize_executable.deserialize_and_load(
            code, takes, gives, devices[0].client, devices
        )
    except (ValueError, RuntimeError):
        return None
    return Program(executable, outputs, memory)


@functools.cache
def _bind_lapack() -> None:
    """Loaded code needs LAPACK's routines, which JAX finds only when it lowers a call to one."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))


def _pointer_name(name: str, signature: Signature) -> str | None:
    """A key that needs no tracing, or None if the call involves code that it could not cover."""
    leaves = [str((x.shape, x.dtype, x.weak_type, x.sharding)) for x in signature.leaves]
    call = signature.static, jax.tree.unflatten(signature.structure, leaves)
    if (code := fingerprint(name.rpartition(".")[0], call)) is None:
        return None
    return digest(_setting(signature), repr(sorted(jax.config.values.items())), name, code)


def _setting(signature: Signature) -> str:
    """All that an executable depends on, apart from its traced program."""
    devices = [(x.id, x.device_kind, x.client.platform_version) for x in signature.devices]
    versions = sys.version, jax.__version__, sys.modules["jaxlib.version"].__version__
    return repr((versions, _processor(), devices, os.environ.get("XLA_FLAGS"), _options(signature)))


@functools.cache
def _processor() -> str:
    """Code is compiled for one instruction set, and machines may share a home folder."""
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()} {platform.node()}"
