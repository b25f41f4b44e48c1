"""Checking the default devices against the CPU, and timing both, with no reference data."""

import contextlib
import multiprocessing
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, wait
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from termstruct.cli.benchmark_jobs import Job
from termstruct.errors import TermstructWarning
from termstruct.runtime.threads import cores, map_threads

_MOST_WORKERS = 8  # Each holds some of the card's memory.


class DeviceTrial(NamedTuple):
    """A job at one size.

    Attributes:
        seconds: The time of a warm call on the CPU, and then on any other default devices.
        gap: The largest difference between their rates, in basis points.
        failure: Why the trial failed, or "" if it passed.
    """

    job: Job
    size: int
    seconds: tuple[float, ...] = ()
    gap: float = np.nan
    failure: str = ""


@contextlib.contextmanager
def workers() -> Iterator[Sequence[Executor]]:
    """Processes that can trace side by side, as threads cannot, and be stopped while compiling."""
    spawn = multiprocessing.get_context("spawn")
    quiet = partial(warnings.simplefilter, "ignore", TermstructWarning)
    count = min(cores(), _MOST_WORKERS)
    try:
        yield [ProcessPoolExecutor(1, spawn, quiet) for _ in range(count)]
    finally:
        for child in multiprocessing.active_children():
            child.kill()


def trials(jobs: Sequence[Job], pools: Sequence[Executor], seconds: float) -> Iterator[DeviceTrial]:
    """Every job at its smallest size, and then each at its others, until the time runs out.

    A job compiles on each worker. Then each is timed alone, with all the cores.
    """
    end = time.monotonic() + seconds
    groups = [jobs[start : start + len(pools)] for start in range(0, len(jobs), len(pools))]
    # A job keeps to one worker, which has any code that its sizes share.
    for group, step in [*product(groups, [0]), *product(groups, [1, 2])]:
        own = [(pool, DeviceTrial(x, x.sizes[step])) for pool, x in zip(pools, group, strict=False)]
        checks = [pool.submit(_guarded, _checked, trial) for pool, trial in own]
        if wait(checks, end - time.monotonic()).not_done:
            return
        for (pool, _), check in zip(own, checks, strict=True):
            timing = pool.submit(_guarded, _timed, check.result())
            if wait([timing], end - time.monotonic()).not_done:
                return
            yield timing.result()


def _guarded(step: Callable[[DeviceTrial], DeviceTrial], trial: DeviceTrial) -> DeviceTrial:
    try:
        return trial if trial.failure else step(trial)
    except Exception as error:  # One job's failure must not hide the others' results.
        return trial._replace(failure=f"{type(error).__name__}: {error}".splitlines()[0])


def compared_devices() -> list[Any]:
    """The CPU, and then None for the default devices, unless those are that CPU alone."""
    cpu = jax.local_devices(backend="cpu")[0]
    return [cpu] if jax.local_devices() == [cpu] else [cpu, None]


def _rates(job: Job, data: Any, device: Any) -> np.ndarray:
    with jax.default_device(device):  # for the reading of the result too
        return np.asarray(job.work(data, device=device), float)


def _checked(trial: DeviceTrial) -> DeviceTrial:
    job, data = trial.job, trial.job.data(trial.size)
    found = map_threads(lambda device: _rates(job, data, device), compared_devices())
    gap = float(1e4 * np.abs(found[0] - found[-1]).max())
    failure = "" if gap <= job.tolerance else f"the gap is over {job.tolerance:g} bp"
    return trial._replace(gap=gap, failure="a rate is missing" if np.isnan(gap) else failure)


def _timed(trial: DeviceTrial) -> DeviceTrial:
    data, seconds = trial.job.data(trial.size), []
    for device in compared_devices():
        began = time.perf_counter()
        _rates(trial.job, data, device)
        seconds.append(time.perf_counter() - began)
    return trial._replace(seconds=tuple(seconds))
