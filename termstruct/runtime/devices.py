"""Which devices to use, and how much work to give them at once."""

import collections
import contextlib
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from termstruct.errors import InputError, choose
from termstruct.runtime import devices

_CHUNK_BYTES = 2**26  # roughly the memory that a call needs for a chunk sized for a CPU
_LARGEST_SCALE = 64
_USUAL_MEMORY = 2**33  # what a device that does not say is taken to have
_REPLICATED, _BY_DATE = PartitionSpec(), PartitionSpec("dates")
_SHARE = 0.5  # of a device's memory, which leaves room for the user's own arrays

_sharers = contextvars.ContextVar("processes that share this machine's devices", default=1)
_freed = threading.Condition()
_in_use: collections.Counter[Any] = collections.Counter()


def find(device: Any) -> tuple[Any, ...]:
    """The devices that "cpu", "gpu", "gpu:1" or a JAX device refer to. None means all of them."""
    if device is None:
        return tuple(jax.local_devices())
    if isinstance(device, jax.Device):
        return (device,)
    name, _, number = str(device).partition(":")
    name = choose("device", name, ["cpu", "gpu", "cuda"])
    try:
        found = jax.local_devices(backend=name)
    except RuntimeError:
        raise InputError(
            f"JAX sees no {name.upper()} here. For an NVIDIA card, install termstruct's cuda "
            "or cuda12 extra and check with `termstruct doctor`. Otherwise pass device='cpu'."
        ) from None
    if number and not (number.isdecimal() and int(number) < len(found)):
        raise InputError(f"There is no device {device!r}. The last is {name}:{len(found) - 1}.")
    return (found[int(number)],) if number else tuple(found)


def scale(devices: Sequence[Any]) -> int:
    """The multiple of the CPU's chunk size that fills up to a quarter of these devices' memory."""
    if devices[0].platform == "cpu":
        return 1
    least = min((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)
    per_device = np.clip(least / _sharers.get() / 4 / _CHUNK_BYTES, 1, _LARGEST_SCALE)
    return 2 ** int(math.log2(per_device)) * len(devices)


@functools.cache
def memory(device: Any) -> int:
    """The bytes that a device has. Those of a CPU are the machine's, or its container's."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return int(limit)
    if device.platform == "cpu" and hasattr(os, "sysconf"):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
        return min(limits)
    return _USUAL_MEMORY


def layout(devices: Sequence[Any], length: int, turn: int) -> tuple[Mesh | None, Any, Any]:
    """Place a chunk of `length` dates on the devices.

    Returns the mesh (None for one device), the placement of the shared arguments, and that of the
    per-date arguments. The chunk is sharded over the largest number of devices that divides its
    length. Work that cannot be sharded, such as one MCMC chain, is assigned round-robin by `turn`.
    """
    count = max(n for n in range(1, len(devices) + 1) if length % n == 0)
    if count == 1:
        whole = make_single_device_sharding(devices[turn % len(devices)])
        return None, whole, whole
    mesh = Mesh(np.array(devices[:count]), ("dates",))
    return mesh, NamedSharding(mesh, _REPLICATED), NamedSharding(mesh, _BY_DATE)


def shard(chunk: Callable[[Any, Any], Any], mesh: Mesh | None) -> Callable[[Any, Any], Any]:
    """Make each device run chunk(shared, dates) on its own dates, with no communication."""
    if mesh is None:
        return chunk
    return jax.shard_map(
        chunk, mesh=mesh, in_specs=(_REPLICATED, _BY_DATE), out_specs=_BY_DATE, check_vma=False
    )


def budget(device: Any) -> int:
    """The bytes that calls may use on a device at any one time."""
    return int(_SHARE * devices.memory(device) / _sharers.get())


def as_one_of(sharers: int, function: Callable[..., Any], *args: Any) -> Any:
    """Call a function in one of several processes, which plans for its own share of the memory."""
    token = _sharers.set(sharers)
    try:
        return function(*args)
    finally:
        _sharers.reset(token)


@contextlib.contextmanager
def reserving(size: int, used: tuple[Any, ...]) -> Iterator[None]:
    """Wait until each device has `size` bytes to spare. A call too large for that runs alone."""
    with _freed:
        _freed.wait_for(lambda: all(not _in_use[x] or _in_use[x] + size <= budget(x) for x in used))
        _in_use.update(dict.fromkeys(used, size))
    try:
        yield
    finally:
        with _freed:
            _in_use.subtract(dict.fromkeys(used, size))
            _freed.notify_all()
