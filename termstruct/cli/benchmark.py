"""Checking the default devices against one CPU, and timing both, with no reference data."""

import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from termstruct.cli.benchmark_jobs import Job
from termstruct.runtime.threads import map_threads

_AT_ONCE = 4  # jobs, whose compiled code a process can keep together


class Trial(NamedTuple):
    """A job at one size.

    Attributes:
        gap: The largest difference between the two devices' rates, in basis points.
        seconds: The time of a warm call on the CPU, and then on the default devices.
        failure: Why the trial failed, or "" if it passed.
    """

    job: Job
    size: int
    gap: float
    seconds: tuple[float, ...]
    failure: str


def trials(jobs: Sequence[Job]) -> Iterator[Trial]:
    """Every job at its smallest size, then at the next, and so on.

    A few jobs compile side by side. Then each is timed alone, with all the cores.
    """
    cpu = jax.local_devices(backend="cpu")[0]
    devices = [cpu] if jax.local_devices() == [cpu] else [cpu, None]
    for step, start in itertools.product(range(3), range(0, len(jobs), _AT_ONCE)):
        group = [
            (job, job.sizes[step], job.data(job.sizes[step]))
            for job in jobs[start : start + _AT_ONCE]
        ]
        calls = [(job, data, device) for job, _, data in group for device in devices]
        found = iter(map_threads(lambda call: _rates(*call), calls))
        for job, size, data in group:
            yield _trial(job, size, data, devices, [next(found) for _ in devices])


def _rates(job: Job, data: Any, device: Any) -> np.ndarray | Exception:
    try:
        with jax.default_device(device):  # for the reading of the result too
            return np.asarray(job.work(data, device=device), float)
    except Exception as error:  # One job's failure must not hide the others' results.
        return error


def _trial(job: Job, size: int, data: Any, devices: list[Any], found: list[Any]) -> Trial:
    for error in (x for x in found if isinstance(x, Exception)):
        return Trial(job, size, np.nan, (), f"{type(error).__name__}: {error}".splitlines()[0])
    gap, seconds = float(1e4 * np.abs(found[0] - found[-1]).max()), []
    for device in devices:
        began = time.perf_counter()
        _rates(job, data, device)
        seconds.append(time.perf_counter() - began)
    failure = "" if gap <= job.tolerance else f"the gap is over {job.tolerance:g} bp"
    return Trial(job, size, gap, tuple(seconds), "a rate is missing" if np.isnan(gap) else failure)
