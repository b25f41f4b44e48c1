"""The job that is running: its devices or cluster, its checkpoint, and whether it may print.

A job gives each core its own dates, and its matrices are small. BLAS's threads would only compete
for the cores, which makes a Gaussian process three times as slow. So a job keeps BLAS to one.
"""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol, TypeAlias

import jax
import scipy.linalg  # noqa: F401 (JAX uses SciPy's LAPACK, which must be loaded to be found.)
from threadpoolctl import LibController, ThreadpoolController

from termstruct.errors import InputError
from termstruct.io.output import PathLike
from termstruct.runtime import devices
from termstruct.runtime.cache import keep_compiled_code
from termstruct.runtime.checkpoint import Checkpoint
from termstruct.runtime.notice import CompilingNotice

Device: TypeAlias = "str | jax.Device | None"
_lock = threading.Lock()
_limit = contextlib.ExitStack()
_jobs = 0


class Executor(Protocol):
    """The methods of a Dask client that a job uses."""

    def submit(self, function: Callable[[], Any], /, *, pure: bool) -> Any:
        """Run a function on a worker, and return its future."""

    def nthreads(self) -> Mapping[str, int]:
        """The number of threads of each worker, by its address."""


@dataclasses.dataclass(frozen=True)
class Execution:
    """Where the current job runs, and its checkpoint if it has one."""

    device: Any = None
    executor: Any = None
    checkpoint: Checkpoint | None = None
    notice: CompilingNotice = dataclasses.field(default_factory=CompilingNotice)

    @property
    def scale(self) -> int:
        """The factor by which to multiply the usual number of dates per chunk."""
        return self._worker[0]

    @property
    def concurrency(self) -> int:
        """How many calls keep a cluster or the devices busy: one to run and one to follow."""
        if self.executor is not None:
            return 2 * max(sum(self.executor.nthreads().values()), 1)
        return 2 * self._worker[1] if self.scale > 1 else self._worker[1]

    @property
    def _worker(self) -> tuple[int, int]:
        return _capacity(self.device) if self.executor is None else self._remote_worker

    @functools.cached_property
    def _remote_worker(self) -> tuple[int, int]:
        """One worker speaks for all. One with less memory splits the chunks that it cannot hold."""
        return self.on_a_worker(_capacity, self.device)

    @functools.cached_property
    def _sharers(self) -> int:
        """The most workers on one machine."""
        hosts = collections.Counter(
            address.rpartition(":")[0] for address in self.executor.nthreads()
        )
        return max(hosts.values(), default=1)

    def on_a_worker(self, function: Callable[..., Any], *args: Any) -> Any:
        """The result of a function, from the cluster."""
        # The partial hides the arguments from Dask, which would mistake their tuples for tasks.
        task = functools.partial(devices.as_one_of, self._sharers, function, *args)
        return self.executor.submit(task, pure=False).result()


def _capacity(device: Any) -> tuple[int, int]:
    """The scale of the chunks that suits this process's devices, and the number of devices."""
    found = devices.find(device)
    return devices.scale(found), len(found)


_NO_JOB = Execution()
_CURRENT = contextvars.ContextVar("execution", default=_NO_JOB)
current = _CURRENT.get


@contextlib.contextmanager
def running(
    device: Any = None,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    data: Any = None,
    options: Any = None,
    progress: bool | None = None,
) -> Iterator[None]:
    """Run the block's batched calls with this device, executor and checkpoint.

    A setting that is None is inherited from the enclosing job. `data` and `options` identify the
    job, so that the checkpoint folder of another job is refused. `progress` is the verb's option.
    """
    if executor is not None and not (hasattr(executor, "submit") and hasattr(executor, "nthreads")):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a dask.distributed.Client."
        )
    keep_compiled_code()
    outer = current()
    device = outer.device if device is None else device
    executor = executor or outer.executor
    # On a cluster, each worker looks the device up for itself.
    local = devices.find(device)[0] if device is not None and executor is None else None
    store = outer.checkpoint if checkpoint is None else Checkpoint(checkpoint, data, options)
    notice = CompilingNotice(progress) if outer is _NO_JOB else outer.notice
    token = _CURRENT.set(Execution(device, executor, store, notice))
    try:
        default = local or jax.config.jax_default_device  # type: ignore[attr-defined]
        with jax.default_device(default), one_blas_thread():
            yield
    finally:
        _CURRENT.reset(token)


@functools.cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the last job to end restores the user's setting."""
    global _jobs
    with _lock:
        if not _jobs:
            for library in _libraries():
                _limit.callback(library.set_num_threads, library.get_num_threads())
                library.set_num_threads(1)
        _jobs += 1
    try:
        yield
    finally:
        with _lock:
            _jobs -= 1
            if not _jobs:
                _limit.close()
