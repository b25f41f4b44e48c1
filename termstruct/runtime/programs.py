"""Compiling a function for given shapes and devices, once in a process."""

import collections
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from termstruct.runtime.cache import keep_compiled_code
from termstruct.runtime.execution import current

_MOST_PROGRAMS = 64  # Each holds hundreds of memory maps, of which Linux allows 65,530.
# A program is built again if the user changes one of these settings of JAX.
_SETTINGS = "jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable"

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


class _Slot:
    """A program, with a lock that makes other threads wait while one of them builds it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None


_slots: collections.OrderedDict[tuple, _Slot] = collections.OrderedDict()
_slots_lock = threading.Lock()


def program_of(owner: Hashable, function: Callable[..., Any], signature: Signature) -> Program:
    """The compiled function, which is built unless its `owner` has asked for it before."""
    key = owner, signature, *(getattr(jax.config, name) for name in _SETTINGS)
    with _slots_lock:
        slot = _slots.setdefault(key, _Slot())
        _slots.move_to_end(key)
        if len(_slots) > _MOST_PROGRAMS:
            _slots.popitem(last=False)
    with slot.lock:
        if slot.program is None:
            slot.program = build(function, signature)
        return slot.program


def programs_held() -> set[tuple]:
    """The keys of the compiled code that this process holds."""
    with _slots_lock:
        return set(_slots)


def forget_programs() -> None:
    """Free the compiled code that this process holds. It is loaded again when it is needed."""
    with _slots_lock:
        _slots.clear()


def build(function: Callable[..., Any], signature: Signature) -> Program:
    """Trace the function, and compile it or find it in the cache."""
    keep_compiled_code()
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        result = function(*signature.static, *jax.tree.unflatten(signature.structure, leaves))
        structures.append(jax.tree.structure(result))
        return jax.tree.leaves(result)

    lowered = jax.jit(flat, keep_unused=True).lower(*signature.leaves)
    with current().notice():
        executable = lowered.compile(_options(signature))
    return Program(executable, structures[0], _memory(executable))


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
    # They would slow simulated paths by half, so that function asks for full effort.
    if jax.__version_info__[:2] == (0, 10):
        options["xla_cpu_use_fusion_emitters"] = False
        # The YNNPACK library is quick at matrix products, and slow at our many short sums.
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return {name: x for name, x in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


def _memory(executable: Any) -> int:
    if (plan := executable.memory_analysis()) is None:
        return 0
    return int(plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes)
