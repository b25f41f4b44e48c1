"""Keeping BLAS to one thread while a job runs.

A job already gives each core its own dates, and its matrices are small. BLAS's threads then only
compete with the job's for the cores, which makes a Gaussian process three times as slow.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401 (JAX uses SciPy's LAPACK, which must be loaded to be found.)
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_limit = contextlib.ExitStack()
_jobs = 0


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
