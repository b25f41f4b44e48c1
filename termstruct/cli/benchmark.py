"""Checking the default devices against the CPU, and timing both, with no reference data."""

import contextlib
import multiprocessing
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from itertools import product
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple

import jax
import numpy as np

from termstruct.cli.benchmark_jobs import Job
from termstruct.errors import TermstructWarning
from termstruct.runtime.devices import as_one_of
from termstruct.runtime.programs import programs_held
from termstruct.runtime.threads import cores, map_threads

_MOST_WORKERS = 8  # Each holds some of the card's memory.
_IN_A_ROW = 5  # jobs, so that workers seldom wait for each other, and still hold the code to time
_MOST_REFUSED = 0.01  # of a job's rates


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
def workers() -> Iterator[list[Executor]]:
    """Processes that can trace side by side, as threads cannot, and be stopped while compiling."""
    try:
        yield [_worker() for _ in range(min(cores(), _MOST_WORKERS))]
    finally:
        for child in multiprocessing.active_children():
            child.kill()


def _worker() -> Executor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _begin_work)


def _begin_work() -> None:
    warnings.simplefilter("ignore", TermstructWarning)
    threading.Thread(target=_end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _end_with(parent: BaseProcess) -> None:
    """If the command is killed, its workers must not go on holding the card."""
    parent.join()
    signal.raise_signal(signal.SIGTERM)


def trials(jobs: Sequence[Job], pools: list[Executor], seconds: float) -> Iterator[DeviceTrial]:
    """Every job at its smallest size, and then each at its others.

    The workers check a few jobs each, side by side. Then each job is timed alone, with all the
    cores. If the time runs out, those that were checked come untimed, and a `TimeoutError` names
    the jobs that were running.
    """
    end, late = time.monotonic() + seconds, list[str]()
    # A job keeps to one worker, which has any code that its sizes share.
    homes = {job.name: i % len(pools) for i, job in enumerate(jobs)}

    def attempt(step: Callable, trial: DeviceTrial) -> DeviceTrial | None:
        """A step of a trial, if there is time. A worker that dies is replaced."""
        if late:
            return None
        home, task = homes[trial.job.name], partial(as_one_of, len(pools), _guarded, step, trial)
        try:
            return pools[home].submit(task).result(end - time.monotonic())
        except BrokenExecutor:
            pools[home] = _worker()
            return trial._replace(failure="its process died")
        except TimeoutError:
            late.append(trial.job.name)
            return None

    def groups(each: int) -> list[Sequence[Job]]:
        length = each * len(pools)
        return [jobs[start : start + length] for start in range(0, len(jobs), length)]

    with contextlib.ExitStack() as held:
        queues = [ThreadPoolExecutor(1) for _ in pools]
        for queue in queues:
            held.callback(queue.shutdown, wait=False, cancel_futures=True)
        for group, size in [*product(groups(_IN_A_ROW), [0]), *product(groups(1), [1, 2])]:
            futures = [
                queues[homes[job.name]].submit(attempt, _checked, DeviceTrial(job, job.sizes[size]))
                for job in group
            ]
            for trial in filter(None, [future.result() for future in futures]):
                yield trial if trial.failure else attempt(_timed, trial) or trial
            if late:
                raise TimeoutError(" and ".join(late))


def _guarded(step: Callable[[DeviceTrial], DeviceTrial], trial: DeviceTrial) -> DeviceTrial:
    try:
        return step(trial)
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
    # A model may refuse the odd date of thousands. That is no fault if it does so on every device.
    refused = np.isnan(found).all(axis=0)
    gaps = np.abs(found[0] - found[-1])[~refused | (refused.mean() > _MOST_REFUSED)]
    gap = float(1e4 * gaps.max())
    failure = "" if gap <= job.tolerance else f"the gap is over {job.tolerance:g} bp"
    return trial._replace(gap=gap, failure="a rate is missing" if np.isnan(gap) else failure)


def _timed(trial: DeviceTrial) -> DeviceTrial:
    data = trial.job.data(trial.size)

    def seconds(device: Any) -> float:
        held, began = programs_held(), time.perf_counter()
        _rates(trial.job, data, device)
        # Small calls go to the devices in turn, so a second run may still compile.
        return time.perf_counter() - began if programs_held() <= held else seconds(device)

    return trial._replace(seconds=tuple(map(seconds, compared_devices())))
