"""A parallel map over threads, with a progress bar."""

import contextlib
import contextvars
import importlib.util
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from termstruct.runtime.execution import current
from termstruct.runtime.notice import in_notebook, in_terminal

Item = TypeVar("Item")
Output = TypeVar("Output")
Carry = TypeVar("Carry")

_MAX_THREADS = 16  # each thread holds a chunk in memory
_MIN_ITEMS_FOR_BAR = 4  # shorter jobs show a progress bar only on request


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_threads(
    work: Callable[[Item], Output],
    items: Sequence[Item],
    *,
    title: str = "",
    progress: bool | None = False,
    threads: bool = True,
) -> list[Output]:
    """Return `work(item)` for each item, in order.

    Compiled code releases the GIL, so one thread per core keeps all cores busy. With
    `progress=None`, a bar is shown for longer jobs in a terminal or a notebook.
    """
    if len(items) == 1 and not progress:
        return [work(items[0])]
    workers = max(min(cores(), _MAX_THREADS), current().concurrency) if threads else 1
    # A new thread inherits neither the current job's settings nor JAX's default device.
    context = contextvars.copy_context()
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run_in_context(item: Item) -> Output:
        with jax.default_device(device):
            return context.copy().run(work, item)

    results = []
    with _bar(title, len(items), progress) as advance:
        pool = ThreadPoolExecutor(workers)
        try:
            mapper = pool.map if len(items) > 1 and workers > 1 else map
            for result in mapper(run_in_context, items):
                results.append(result)
                advance()
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C does not wait for the queue
    return results


def scan_threads(
    prepare: Callable[[Item], Any],
    advance: Callable[[Carry, Any], tuple[Carry, Any]],
    finish: Callable[[Item, Any, Any], Output],
    carry: Carry,
    items: Sequence[Item],
    **options: Any,
) -> tuple[Carry, list[Output]]:
    """Pass a carry through the items in order, while other threads prepare and finish them.

    `advance` takes what `prepare` gave. `finish` takes the item, that, and what `advance` gave.
    """
    carries: dict[int, Future] = {i: Future() for i in range(len(items) + 1)}
    carries[0].set_result(carry)

    def work(i: int) -> Output:
        following = carries[i + 1]
        try:
            prepared = prepare(items[i])
            carry, output = advance(carries[i].result(), prepared)
        except BaseException as error:
            following.set_exception(error)  # or the later items would wait for ever
            raise
        del carries[i]
        following.set_result(carry)
        return finish(items[i], prepared, output)

    outputs = map_threads(work, range(len(items)), **options)
    return carries[len(items)].result(), outputs


@contextlib.contextmanager
def _bar(title: str, total: int, wanted: bool | None) -> Iterator[Callable[[], None]]:
    if wanted is False or total < (1 if wanted else _MIN_ITEMS_FOR_BAR):
        yield lambda: None
        return
    widgets = in_notebook() and importlib.util.find_spec("ipywidgets") is not None
    if not (wanted or widgets or in_terminal()):
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True, force_jupyter=widgets)
    with Progress(console=console, transient=console.is_terminal or widgets) as bar:
        task = bar.add_task(title, total=total)
        yield lambda: bar.advance(task)
